//! Reads a whole table on the caller's thread, one key range at a time.

use std::fmt;
use std::sync::Arc;

use daytank_model::{KeyRange, Result, Row, Selection, StatementKind};

use super::engine::{Engine, Keyed};
use super::{Rows, TableCache};

/// Every row of a table, with one chunk of them in memory at a time. It ends after an error.
pub struct RowIter<R: Row> {
    table: TableCache<R>,
    ranges: Ranges<R>,
    chunk: std::vec::IntoIter<Arc<R>>,
}

/// Cuts a table into key ranges, which together cover every key whatever changes meanwhile.
pub(super) struct Ranges<R: Row> {
    /// `None` after the last range.
    next_after: Option<Option<R::Key>>,
}

impl<R: Row> Ranges<R> {
    pub(super) fn new() -> Self {
        Self { next_after: Some(None) }
    }

    pub(super) fn next(&mut self, engine: &Engine<R>) -> Result<Option<KeyRange<R::Key>>> {
        let Some(after) = self.next_after.take() else { return Ok(None) };
        let through = engine.split(after.as_ref(), engine.settings.chunk_rows)?;
        self.next_after = through.clone().map(Some);
        Ok(Some(KeyRange { after, through }))
    }
}

impl<R: Row> Engine<R> {
    pub(super) fn split(&self, after: Option<&R::Key>, rows: usize) -> Result<Option<R::Key>> {
        self.meter.timed(StatementKind::Split, || self.parts.source.split(after, rows))
    }

    /// Reads every row, and leaves memory alone.
    pub(super) fn scan_table(&self) -> Result<Rows<R>> {
        self.collect(|range| self.select(Selection::Range(range)))
    }

    /// Reads every row, and keeps them for as long as there is room. If all fit, the table is complete.
    pub(super) fn load_table(&self) -> Result<Rows<R>> {
        let mut state = self.state.write();
        // A reload may have started a preload since the caller looked, and that keeps its pass.
        let pass = self.running_sweep(&state).is_none().then(|| self.begin_pass(&mut state));
        drop(state);
        let Some(pass) = pass else { return self.scan_table() };
        let mut keeping = true;
        let rows = self.collect(|range| {
            if !keeping {
                return self.select(Selection::Range(range));
            }
            let (rows, kept) = self.load_range(pass, range)?;
            keeping = kept.is_none();
            Ok(rows)
        });
        self.end_pass(pass, keeping && rows.is_ok());
        rows
    }

    fn collect(
        &self,
        mut read: impl FnMut(&KeyRange<R::Key>) -> Result<Keyed<R>>,
    ) -> Result<Rows<R>> {
        let (mut ranges, mut rows) = (Ranges::new(), Vec::new());
        while let Some(range) = ranges.next(self)? {
            rows.append(&mut read(&range)?);
        }
        Ok(Rows::from_keyed(rows))
    }
}

impl<R: Row> RowIter<R> {
    pub(super) fn new(table: TableCache<R>) -> Self {
        let engine = &table.engine;
        let held = engine.lease.is_live().then(|| engine.recall_set(&None)).flatten();
        if held.is_some() { &engine.meter.hits } else { &engine.meter.misses }.add(1);
        let ranges = Ranges { next_after: held.is_none().then_some(None) };
        Self { table, ranges, chunk: held.map_or_else(Vec::new, |rows| rows.to_vec()).into_iter() }
    }

    fn advance(&mut self) -> Result<Option<Arc<R>>> {
        let engine = &self.table.engine;
        while self.chunk.len() == 0 {
            let Some(range) = self.ranges.next(engine)? else { break };
            let rows = engine.select(Selection::Range(&range))?;
            self.chunk = Vec::from_iter(rows.into_iter().map(|(_, row)| row)).into_iter();
        }
        Ok(self.chunk.next())
    }
}

impl<R: Row> Iterator for RowIter<R> {
    type Item = Result<Arc<R>>;

    fn next(&mut self) -> Option<Self::Item> {
        self.advance().inspect_err(|_| self.ranges.next_after = None).transpose()
    }
}

impl<R: Row> fmt::Debug for RowIter<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RowIter").field("table", &self.table).finish_non_exhaustive()
    }
}
