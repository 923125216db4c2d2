//! Keeps copies of both tables from a subscription's changes alone, and compares them with its views.

use std::collections::BTreeMap;
use std::time::Duration;

use daytank::{Change, Result, Row, View};
use fastrand::Rng;

use super::Worker;
use super::setup::{Source, Tables};
use super::views::{select_accounts, select_replicas};
use crate::torture::bank::Account;
use crate::torture::history::{Call, Origin, Promise, Read, Scope, now};
use crate::torture::mechanism::Mechanism;

const PATIENCE: Duration = Duration::from_millis(100);

pub(super) struct Subscriber<'w> {
    worker: &'w Worker,
    source: &'w Source,
    tables: &'w Tables,
}

/// A table's rows as the changes so far leave them, or `None` if it was in no view to start from.
#[derive(Default)]
struct Mirror(Option<BTreeMap<i64, Account>>);

impl<'w> Subscriber<'w> {
    pub(super) fn new(worker: &'w Worker, source: &'w Source, tables: &'w Tables) -> Self {
        Self { worker, source, tables }
    }

    /// Subscribes again after each failure, until the worker is told to stop.
    pub(super) fn run(&self, mut rng: Rng) {
        while !self.worker.is_calm() {
            if self.worker.attempt("changes", self.follow(&mut rng)).is_err() {
                std::thread::sleep(PATIENCE);
            }
        }
    }

    fn follow(&self, rng: &mut Rng) -> Result<()> {
        let (view, changes) = match self.source {
            Source::Database { daytank, .. } => daytank.changes(),
            Source::Servers(client) => client.changes(),
        }?;
        let mut mirrors = <[Mirror; 2]>::default();
        self.compare(&view, &mut mirrors, now());
        while !self.worker.is_calm() {
            if rng.u8(..100) == 0 {
                std::thread::sleep(Duration::from_secs(1));
            }
            let start = now();
            let Some(step) = changes.wait(PATIENCE)? else { continue };
            mirrors[0].apply(step.table(&self.tables.accounts), self.worker);
            mirrors[1].apply(step.table(&self.tables.replicas), self.worker);
            self.worker.note(Mechanism::Step, 1);
            self.compare(step.view(), &mut mirrors, start);
        }
        Ok(())
    }

    fn compare(&self, view: &View, mirrors: &mut [Mirror; 2], start: u64) {
        let rows = select_accounts(view, self.tables, &Scope::All).ok();
        let replicas = select_replicas(view, self.tables, &Scope::All).ok();
        mirrors[0].compare(rows.as_deref(), self.worker);
        mirrors[1].compare(replicas.as_deref(), self.worker);
        if let Some((rows, replicas)) = rows.zip(replicas) {
            let (call, scope, promise) = (Call::Step, Scope::All, Promise::LatestMoment);
            let origin = Origin::Step { replicas };
            self.worker.saw(Read { call, scope, origin, promise, start, end: now(), rows });
        }
    }
}

impl Mirror {
    fn apply<R: Row + Copy + Into<Account>>(
        &mut self,
        changes: Option<&[Change<R>]>,
        worker: &Worker,
    ) {
        let (Some(rows), Some(changes)) = (&mut self.0, changes) else { return self.0 = None };
        for change in changes {
            let [before, after] =
                [change.before(), change.after()].map(|row| row.map(|row| (**row).into()));
            let known = match (before, after) {
                (_, Some::<Account>(row)) => rows.insert(row.id, row),
                (Some(row), None) => rows.remove(&row.id),
                (None, None) => return worker.recorder.alarm("a change has no row".into()),
            };
            if known != before {
                worker
                    .recorder
                    .alarm(format!("a change from {before:?} to {after:?} follows {known:?}"));
            }
        }
    }

    /// Starts again from what the view has.
    fn compare(&mut self, viewed: Option<&[Account]>, worker: &Worker) {
        if let (Some(rows), Some(viewed)) = (&self.0, viewed)
            && !rows.values().eq(viewed)
        {
            worker
                .recorder
                .alarm(format!("changes lead to {rows:?}, and their view has {viewed:?}"));
        }
        self.0 = viewed.map(|rows| rows.iter().map(|row| (row.id, *row)).collect());
    }
}
