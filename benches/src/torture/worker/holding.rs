//! Whether a worker's table is wholly held, and so owes its readers one moment.

use daytank::{Cached, Result, TableCache};
use parking_lot::Mutex;
use std::time::Duration;

pub(super) struct Holding {
    /// Whether the settings let the table be wholly held at all.
    is_possible: bool,
    state: Mutex<State>,
    /// Keeps a `clear` and a `reload` from overlapping, after which nobody could say which won.
    turn: Mutex<()>,
}

/// Tells a span in which the table was wholly held from every other such span.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Span(u64);

#[derive(Default)]
struct State {
    span: Span,
    phase: Phase,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Phase {
    #[default]
    Loading,
    Whole,
    Cleared,
}

impl Holding {
    pub(super) fn new(is_possible: bool) -> Self {
        Self { is_possible, state: Mutex::default(), turn: Mutex::default() }
    }

    /// `None` unless the table is wholly held now.
    pub(super) fn span<R: Cached>(&self, table: &TableCache<R>) -> Option<Span> {
        let mut state = self.state.lock();
        if self.is_possible
            && state.phase == Phase::Loading
            && table.wait_loaded(Duration::ZERO).unwrap_or(false)
        {
            state.phase = Phase::Whole;
        }
        (state.phase == Phase::Whole).then_some(state.span)
    }

    pub(super) fn needs_reload(&self) -> bool {
        self.is_possible && self.state.lock().phase == Phase::Cleared
    }

    pub(super) fn clear<R: Cached>(&self, table: &TableCache<R>) {
        let _turn = self.turn.lock();
        let mut state = self.state.lock();
        *state = State { span: Span(state.span.0 + 1), phase: Phase::Cleared };
        drop(state);
        table.clear();
    }

    /// A table that was wholly held goes on owing one moment while it reloads.
    pub(super) fn reload<R: Cached>(&self, table: &TableCache<R>) -> Result<()> {
        let _turn = self.turn.lock();
        table.reload()?;
        let mut state = self.state.lock();
        if state.phase == Phase::Cleared {
            state.phase = Phase::Loading;
        }
        Ok(())
    }
}
