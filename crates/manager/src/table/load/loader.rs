//! Loads an index value or the whole table.

use std::sync::Arc;

use daytank_model::{KeyRange, Moment, Result, Row, Selection};

use super::keys::KeyLoader;
use crate::support::{SingleFlight, Workers};
use crate::table::restart::Snapshots;
use crate::table::rows::{Keyed, Rows, Scope};
use crate::table::source::{Ranges, Source, blames_a_row};
use crate::table::store::{Admit, DeferEvictions, Pass, Plan, RowStore, Ticket};

pub(crate) struct Loader<R: Row> {
    store: Arc<RowStore<R>>,
    source: Arc<Source<R>>,
    snapshots: Arc<Snapshots<R>>,
    keys: Arc<KeyLoader<R>>,
    loads: SingleFlight<Scope<R>, Rows<R>, Ticket>,
}

/// A pass on the caller's thread, which ends even if that panics.
struct Scan<'s, R: Row> {
    store: &'s RowStore<R>,
    pass: Pass,
    is_whole: bool,
}

impl<R: Row> Loader<R> {
    pub(crate) fn new(
        store: Arc<RowStore<R>>,
        source: Arc<Source<R>>,
        snapshots: Arc<Snapshots<R>>,
        workers: Arc<Workers>,
    ) -> Self {
        let keys =
            Arc::new(KeyLoader::new(store.clone(), source.clone(), snapshots.clone(), workers));
        Self { store, source, snapshots, keys, loads: SingleFlight::new() }
    }

    pub(crate) fn keys(&self) -> &KeyLoader<R> {
        &self.keys
    }

    /// Answers for a scope whose keys are known, and fetches the rows that memory lacks.
    pub(crate) fn complete(&self, scope: &Scope<R>, mut plan: Plan<R>) -> Result<Rows<R>> {
        if plan.is_hit() {
            return Ok(self.store.answer(scope, plan, Vec::new()));
        }
        match self.keys.fetch_missing(plan.take_missing(), scope) {
            // The dirty keys are fetched whatever their index values, and may hold a bad row.
            Err(error) if scope.is_some() && blames_a_row(&error) => self.query(scope),
            fetched => Ok(self.store.answer(scope, plan, fetched?)),
        }
    }

    /// Answers for any scope. Callers who find its keys unknown share one load.
    pub(crate) fn load(&self, scope: &Scope<R>) -> Result<Rows<R>> {
        let asked_at = self.store.next_ticket();
        loop {
            if let Some(plan) = self.store.plan(scope) {
                return self.complete(scope, plan);
            }
            let ticket = self.store.open_ticket();
            let mut leader = self.loads.leader(ticket.get());
            if let Err(other) = leader.lead(scope) {
                drop(ticket);
                // A load from before some change may lack a write that this caller has seen return.
                match other.wait() {
                    outcome if *other.tag() >= asked_at => return outcome,
                    _ => continue,
                }
            }
            let deferred = DeferEvictions::begin();
            // Another load may have ended since this caller looked.
            let outcome = leader.finish(match (self.store.plan(scope), scope) {
                (Some(plan), _) => self.complete(scope, plan),
                (None, Some(value)) => self.load_list(value, ticket.get()),
                (None, None) => self.load_table(),
            });
            drop((ticket, deferred));
            self.store.enforce_budget();
            return outcome;
        }
    }

    /// Loads an index value's rows for nobody in particular, so that only those which fit are kept.
    pub(crate) fn preload_list(&self, value: &R::IndexValue) -> Result<()> {
        self.store.end_doubts();
        if self.store.account().is_some() {
            let ticket = self.store.open_ticket();
            if let Some(keys) = self.list_keys(value, (ticket.get(), self.store.deadline()))? {
                return self.keys.fetch(&keys, Admit::IfRoom, |_| false).map(drop);
            }
        }
        self.load(&Some(value.clone())).map(drop)
    }

    /// Reads a range of a pass into memory, and says too whether the pass goes on.
    pub(crate) fn load_range(
        &self,
        pass: Pass,
        range: &KeyRange<R::Key>,
    ) -> Result<(Keyed<R>, bool)> {
        let ticket = self.store.open_ticket();
        Ok(self.store.fill_range(pass, ticket.get(), self.source.select(Selection::Range(range))?))
    }

    /// Reads a scope from the source, and leaves memory alone.
    pub(crate) fn query(&self, scope: &Scope<R>) -> Result<Rows<R>> {
        match scope {
            Some(value) => self.source.select(Selection::Index(value)).map(Rows::from_keyed),
            None => self.scan(|range| self.source.select(Selection::Range(range))),
        }
    }

    /// Reads one index value, and records that its list is complete.
    fn load_list(&self, value: &R::IndexValue, ticket: Ticket) -> Result<Rows<R>> {
        let (scope, read) = (Some(value.clone()), (ticket, self.store.deadline()));
        let fill = |rows: Keyed<R>, from_snapshot| {
            let keys = rows.iter().map(|(key, _)| key.clone()).collect();
            self.store.fill_list(read, (value, keys), rows, from_snapshot)
        };
        if let Some(stored) = self.snapshots.select(Selection::Index(value)) {
            fill(stored, true);
        }
        // Even without that list, the restore may have ended just now, and left the table complete.
        if let Some(plan) = self.store.plan(&scope) {
            return self.complete(&scope, plan);
        }
        if self.source.size().may_be_wide()
            && let Some(keys) = self.list_keys(value, read)?
        {
            return self.keys.fetch_missing(keys, &scope).map(Rows::from_keyed);
        }
        Ok(Rows::from_keyed(fill(self.source.select(Selection::Index(value))?, false)))
    }

    /// Completes a list without reading its rows, if the source can.
    fn list_keys(
        &self,
        value: &R::IndexValue,
        read: (Ticket, Moment),
    ) -> Result<Option<Vec<R::Key>>> {
        let fill =
            |keys: &Vec<_>| drop(self.store.fill_list(read, (value, keys.clone()), vec![], false));
        Ok(self.source.keys_by(value)?.inspect(fill))
    }

    /// Reads every row, and keeps them for as long as there is room. If all fit, the table is complete.
    fn load_table(&self) -> Result<Rows<R>> {
        // A reload may have started a preload since the caller looked, and that keeps its pass.
        let Some(pass) = self.store.begin_pass(true) else { return self.query(&None) };
        let (mut scan, mut keeping) = (Scan { store: &self.store, pass, is_whole: false }, true);
        let rows = self.scan(|range| {
            if !keeping {
                return self.source.select(Selection::Range(range));
            }
            let rows;
            (rows, keeping) = self.load_range(pass, range)?;
            Ok(rows)
        });
        scan.is_whole = keeping && rows.is_ok();
        drop(scan);
        rows
    }

    fn scan(&self, mut read: impl FnMut(&KeyRange<R::Key>) -> Result<Keyed<R>>) -> Result<Rows<R>> {
        let (mut ranges, mut rows) = (Ranges::new(), Vec::new());
        while let Some(range) = ranges.next(&self.source)? {
            rows.append(&mut read(&range)?);
        }
        Ok(Rows::from_keyed(rows))
    }
}

impl<R: Row> Drop for Scan<'_, R> {
    fn drop(&mut self) {
        self.store.end_pass(self.pass, self.is_whole);
    }
}
