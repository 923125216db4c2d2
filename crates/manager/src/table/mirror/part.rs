//! One table's part in a step of the follower.

use std::any::Any;
use std::sync::Arc;

use daytank_model::row_codec::RowCodec;
use daytank_model::{Cursor, FeedStatus, Result, Row};

use super::change::Change;
use super::state::MirrorState;
use super::version::Version;
use crate::coherence::{Draft, Part};
use crate::table::rows::{Rows, distinct};
use crate::table::source::Source;
use crate::table::store::{MAX_CHANGED_KEYS, OpenTicket, RowStore, Written};

/// Without a mirror, a step fetches this many rows at most. More are dropped, and later steps fetch
/// them in turn, so that the leases of other tables do not run out meanwhile.
const STEP_ROWS: usize = 10_000;

/// The next version, and the changes that lead to it.
type Successor<R> = (Arc<Version<R>>, Arc<Vec<Change<R>>>);

pub(super) struct TablePart<'m, R: Row> {
    state: &'m MirrorState<R>,
    store: &'m RowStore<R>,
    source: &'m Source<R>,
    codec: Option<&'m RowCodec<R>>,
    /// Told once the rows are shown.
    on_finish: Box<dyn Fn(bool) + 'm>,
    ticket: OpenTicket<'m, R>,
    learned: u64,
    epoch: u64,
    base: Option<Arc<Version<R>>>,
    /// Taken from the backlog, and given back unless the step is published.
    owed: Vec<R::Key>,
    dirty: Vec<R::Key>,
    fetched: Written<R>,
    next: Option<Successor<R>>,
    garbage: Vec<Rows<R>>,
}

impl<'m, R: Row> TablePart<'m, R> {
    /// With `sweeps`, it also fetches rows that the store has dropped. `on_finish` hears whether any
    /// row was fetched.
    pub(super) fn begin(
        (state, store, source): (&'m MirrorState<R>, &'m RowStore<R>, &'m Source<R>),
        codec: Option<&'m RowCodec<R>>,
        sweeps: bool,
        on_finish: Box<dyn Fn(bool) + 'm>,
    ) -> Self {
        // The base is read before the count, and that before the keys, so it is never ahead of them.
        let backlog = store.wholeness().backlog();
        let ((epoch, base), learned) = (state.base(), backlog.count());
        let owed = base.as_ref().map(|_| backlog.take_keys()).unwrap_or_default();
        let (ticket, dirty) =
            (store.open_ticket(), store.wholeness().dirty_keys(if sweeps { STEP_ROWS } else { 0 }));
        let (fetched, next, garbage) = Default::default();
        Self {
            state,
            store,
            source,
            codec,
            on_finish,
            ticket,
            learned,
            epoch,
            base,
            owed,
            dirty,
            fetched,
            next,
            garbage,
        }
    }

    /// Equal fields alone would not do: 1.0 equals 1.00.
    fn is_same(&self, old: &R, new: &R) -> bool {
        self.codec.is_some_and(|codec| {
            let pack = |row| codec.row.pack_all([row]).ok();
            !codec.fields.is_empty()
                && codec.fields.iter().all(|field| (field.same)(old, new))
                && pack(old).is_some_and(|old| Some(old) == pack(new))
        })
    }
}

impl<R: Row> Part for TablePart<'_, R> {
    fn fetch(&mut self, reader: &mut dyn Any, from: &Cursor, status: &FeedStatus) -> Result<bool> {
        let limit = if self.base.is_some() { MAX_CHANGED_KEYS } else { STEP_ROWS };
        let changed = match status {
            FeedStatus::Changed(to) => self.source.frozen_keys(reader, (from, to), limit)?,
            FeedStatus::ChangedKeys(_, keys) => {
                self.codec.and_then(|codec| codec.key.unpack_all(keys).collect::<Result<_>>().ok())
            }
            _ => Some(Vec::new()),
        };
        let Some(changed) = changed else { return Ok(false) };
        let keys = distinct([changed, self.owed.clone(), std::mem::take(&mut self.dirty)].concat());
        let rows = self.source.frozen_rows(reader, &keys)?;
        self.fetched = keys.into_iter().map(|key| (key, None)).collect();
        for (key, row) in rows {
            self.fetched.entry(key).and_modify(|slot| *slot = Some(row));
        }
        Ok(true)
    }

    fn prepare(&mut self) {
        let Some(base) = self.base.clone() else { return };
        let (mut fetched, mut changes) = (std::mem::take(&mut self.fetched), Vec::new());
        for (key, new) in &mut fetched {
            match (base.get(key), new) {
                (None, None) => {}
                (Some(old), Some(new)) if self.is_same(old, new) => *new = old.clone(),
                (old, new) => changes.push(Change::new(key.clone(), old.cloned(), new.clone())),
            }
        }
        self.fetched = fetched;
        self.next =
            (!changes.is_empty()).then(|| (Arc::new(base.with(&changes)), Arc::new(changes)));
    }

    fn hold_readers(&self) {
        if !self.fetched.is_empty() {
            self.state.settle(0);
        }
    }

    fn store(&self) {
        if !self.fetched.is_empty() {
            self.store.replace(self.ticket.get(), &self.fetched);
        }
    }

    fn publish(&mut self, draft: &mut Draft) {
        self.owed.clear();
        let is_void = self.state.base().0 != self.epoch;
        match (&self.base, &self.next) {
            (Some(base), Some((next, changes))) if !is_void => {
                self.garbage = next.inherit(base, changes);
                self.state.publish(draft, next.clone(), Some(changes.clone()));
            }
            (Some(_), None) if !is_void && self.state.published().is_some() => {}
            (Some(base), None) if !is_void => self.state.publish(draft, base.clone(), None),
            // A version that was begun during this step may lack these rows.
            _ if !self.fetched.is_empty() => {
                self.store.wholeness().backlog().add_keys(self.fetched.keys());
                self.state.withdraw(draft);
            }
            _ => {}
        }
    }

    fn finish(&self) {
        (self.on_finish)(!self.fetched.is_empty());
        self.state.settle(self.learned);
    }
}

impl<R: Row> Drop for TablePart<'_, R> {
    fn drop(&mut self) {
        self.store.wholeness().backlog().add_keys(&self.owed);
    }
}
