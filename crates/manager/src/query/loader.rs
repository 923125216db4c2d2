//! Runs the queries that miss, once for all who ask.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use daytank_model::{Filter, HeapSize, Moment, QuerySource, Result, Reuse, StatementKind};

use super::dependency::Dependencies;
use super::need::Need;
use super::plans::Plan;
use super::store::{Entry, Key, ResultStore};
use crate::coherence::{DOUBT, Watcher};
use crate::context::Context;
use crate::support::{SingleFlight, Total};

/// With no feed to tell of a change of schema, a statement is looked into again after this long.
const UNWATCHED_PLAN_LIFE: Duration = Duration::from_secs(1);

pub(super) struct Loader {
    context: Arc<Context>,
    store: Arc<ResultStore>,
    dependencies: Arc<Dependencies>,
    is_watched: bool,
    has_time_to_live: bool,
    /// Each is tagged with its number among the loads that have begun.
    loads: SingleFlight<Key, Arc<Entry>, u64>,
    loads_begun: AtomicU64,
    /// Until when a commit of unknown outcome, to any table, may still land.
    doubted_until: AtomicU64,
}

/// A run of a query that found out what it reads.
pub(super) struct Learnt<T> {
    pub(super) plan: Arc<Plan>,
    rows: Vec<T>,
    start: Start,
}

/// How things stood before a query ran.
#[derive(Clone, Copy)]
struct Start {
    began: Moment,
    clears: u64,
    ticket: u64,
}

impl Loader {
    pub(super) fn new(
        context: &Arc<Context>,
        store: &Arc<ResultStore>,
        dependencies: &Arc<Dependencies>,
        is_watched: bool,
        has_time_to_live: bool,
    ) -> Self {
        Self {
            context: context.clone(),
            store: store.clone(),
            dependencies: dependencies.clone(),
            is_watched,
            has_time_to_live,
            loads: SingleFlight::new(),
            loads_begun: AtomicU64::new(0),
            doubted_until: AtomicU64::new(0),
        }
    }

    /// Keeps nothing new for [`DOUBT`].
    pub(super) fn doubt(&self) {
        self.doubted_until.fetch_max(self.context.clock().now().plus(DOUBT).as_nanos(), SeqCst);
    }

    pub(super) fn load_once<T: HeapSize + Send + Sync + 'static>(
        &self,
        key: &Key,
        query: &dyn QuerySource<T>,
    ) -> Result<Arc<Entry>> {
        let too_early = self.loads_begun.load(SeqCst);
        let leader = loop {
            let mut leader = self.loads.leader(self.loads_begun.fetch_add(1, SeqCst) + 1);
            let Err(other) = leader.lead(key) else { break leader };
            // A query that began before this call did is good only if nothing has changed since.
            let entry = other.wait()?;
            if *other.tag() > too_early || self.store.is_current(&entry) {
                return Ok(entry);
            }
        };
        leader.finish(self.store.get(key).map_or_else(|| self.load(key, query), Ok))
    }

    /// Runs a query, and follows what it reads. The rows are older than the cursor of anything that
    /// was not followed before, so then it runs again.
    pub(super) fn learn<T>(&self, key: &str, query: &dyn QuerySource<T>) -> Result<Learnt<T>> {
        let mut is_rerun = false;
        loop {
            let (start, learn) = (self.start(), || query.learn(self.is_watched));
            let (rows, learnt) = self.store.meter().timed(StatementKind::Query, learn)?;
            self.store.meter().add(Total::RowsLoaded, rows.len());
            let (tables, mut any_new) = self.dependencies.of(learnt.topics())?;
            for (table, filter) in tables.iter().zip(learnt.filters(key)) {
                if !matches!(filter, Filter::Whole(..)) {
                    any_new |= table.follow_values(|| query.value_feed(table.topic()))?;
                }
            }
            if !any_new || std::mem::replace(&mut is_rerun, true) {
                let plan = Arc::new(Plan::new(learnt, tables, (start.ticket, start.began)));
                return Ok(Learnt { plan, rows, start });
            }
        }
    }

    fn load<T: HeapSize + Send + Sync + 'static>(
        &self,
        key: &Key,
        query: &dyn QuerySource<T>,
    ) -> Result<Arc<Entry>> {
        let statement = key.1.rsplit_once('\0').map_or(&*key.1, |(statement, _)| statement);
        let (start, known) = (self.start(), self.store.plan(statement));
        if let Some(plan) = known.as_ref().filter(|plan| self.trusts(plan, start)) {
            // Its values are followed first, so that a change to others cannot outdate it meanwhile.
            let (needs, run) = (plan.needs(&key.1), || query.run(plan.learnt()));
            let rows = self.store.meter().timed(StatementKind::Query, run);
            if let Some(rows) = rows.inspect_err(|_| self.store.forget_plan(statement))? {
                self.store.meter().add(Total::RowsLoaded, rows.len());
                return Ok(self.keep(key, rows, needs, start));
            }
        }
        let Learnt { plan, rows, start } = self.learn(&key.1, query)?;
        if self.may_reuse(&plan) {
            self.store.keep_plan(statement, plan.clone());
        }
        let is_other = |known: &Arc<Plan>| known.learnt().topics() != plan.learnt().topics();
        let is_of_statement = plan.learnt().reuse() != Reuse::Never;
        if !self.is_watched && is_of_statement && known.as_ref().is_some_and(is_other) {
            // Results that were loaded since the schema changed are under the wrong tables.
            self.store.forget_plans();
            self.store.clear();
        }
        Ok(self.keep(key, rows, plan.needs(&key.1), start))
    }

    fn start(&self) -> Start {
        let (began, clears) = (self.context.clock().now(), self.store.clears());
        Start { began, clears, ticket: self.context.registry().now() }
    }

    fn may_reuse(&self, plan: &Plan) -> bool {
        match plan.learnt().reuse() {
            Reuse::Never => false,
            // Its blind spot restarts it within the bound.
            Reuse::WithinBound => self.is_watched && !self.has_time_to_live,
            Reuse::UntilAltered => true,
        }
    }

    fn trusts(&self, plan: &Plan, start: Start) -> bool {
        let is_young = || start.began.since(plan.began()) < UNWATCHED_PLAN_LIFE;
        if self.is_watched { plan.is_unaltered() } else { is_young() }
    }

    fn keep<T: HeapSize + Send + Sync + 'static>(
        &self,
        key: &Key,
        rows: Vec<T>,
        needs: Box<[Need]>,
        Start { began, clears, ticket }: Start,
    ) -> Arc<Entry> {
        let doubted = began.as_nanos() < self.doubted_until.load(SeqCst)
            || needs.iter().any(|need| need.table().group().is_doubted(began));
        self.store.insert(key, rows, needs, (ticket, (!doubted).then_some(clears)))
    }
}
