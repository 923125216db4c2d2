use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Weak};
use std::time::Duration;

use daytank_memory_cache::{Account, Adaptive, Tier, TierSettings, janitor};
use daytank_model::{
    Error, ErrorKind, Moment, RemovalCause, Result, Row, Selection, StatementKind, TableStats,
};

use super::guard::Ticket;
use super::settings::Settings;
use super::state::State;
use super::{KeyListener, Loading, TableParts};
use crate::coherence::{Group, Lease};
use crate::manager::Shared;
use crate::meter::Meter;
use crate::sync::RwLock;

/// Rows with their keys, in key order, with no key twice.
pub(super) type Keyed<R> = Vec<(<R as Row>::Key, Arc<R>)>;

/// One table cache. Its methods are spread over this module's files by job.
pub(super) struct Engine<R: Row> {
    pub(super) rows: Tier<R::Key, Arc<R>>,
    pub(super) lease: Lease,
    pub(super) meter: Meter,
    pub(super) name: String,
    pub(super) parts: TableParts<R>,
    pub(super) settings: Settings<R>,
    pub(super) account: Option<Account>,
    /// How long absences and completeness last.
    pub(super) knowledge_life: Option<Duration>,
    pub(super) idles: bool,
    pub(super) expires: bool,
    pub(super) shared: Arc<Shared>,
    pub(super) group: Arc<Group>,
    pub(super) me: Weak<Self>,
    /// Whether the snapshot found at the start had to be set aside.
    pub(super) snapshot_failed: AtomicBool,
    /// Rows that the eviction listener has yet to hear of.
    pub(super) departed: parking_lot::Mutex<Vec<(Arc<R>, RemovalCause)>>,
    /// Hear of each change to memory, after it is made.
    pub(super) listeners: parking_lot::RwLock<Vec<Weak<dyn KeyListener<R::Key>>>>,
    /// Boxed to keep its lock word away from the fields that hits read.
    pub(super) state: Box<RwLock<State<R>>>,
}

/// A ticket that is given back on drop, even in a panic.
pub(super) struct Load<'e, R: Row> {
    pub(super) engine: &'e Engine<R>,
    pub(super) ticket: Ticket,
}

impl<R: Row> Engine<R> {
    pub(super) fn new(
        shared: Arc<Shared>,
        parts: TableParts<R>,
        settings: Settings<R>,
        mut tier: TierSettings,
    ) -> Arc<Self> {
        tier.clock = shared.clock.clone();
        if settings.budget.is_some() {
            tier.policy.get_or_insert_with(|| Box::new(Adaptive::default()));
        }
        let lease = match settings.loading {
            Loading::Off => Lease::never(shared.clock.clone()),
            _ => Lease::new(settings.max_staleness, shared.clock.clone()),
        };
        Arc::new_cyclic(|me: &Weak<Self>| Self {
            knowledge_life: tier.time_to_live.into_iter().chain(tier.time_to_idle).min(),
            idles: tier.time_to_idle.is_some(),
            expires: tier.time_to_live.is_some(),
            rows: Tier::new(tier),
            lease,
            meter: Meter::default(),
            name: parts.source.name().to_owned(),
            account: settings.budget.as_ref().map(|budget| budget.join(me.clone())),
            group: shared.registry.group(&parts.identity),
            state: Box::new(RwLock::new(State::new(settings.max_absent))),
            me: me.clone(),
            snapshot_failed: AtomicBool::new(false),
            departed: parking_lot::Mutex::default(),
            listeners: parking_lot::RwLock::default(),
            parts,
            settings,
            shared,
        })
    }

    /// Joins the caches that hear of changes, and only then loads anything.
    pub(super) fn start(self: &Arc<Self>) -> Result<()> {
        self.shared.registry.add(self.me.clone(), Some(&self.group));
        if self.account.is_some() || self.knowledge_life.is_some() {
            janitor::register(self.me.clone())?;
        }
        self.settings.max_staleness.inspect(|&bound| self.parts.source.allow_staleness(bound));
        if let Some(bound) = self.lease.max_staleness() {
            self.shared.follower.check(bound)?;
            if self.parts.keys.is_none() {
                let message = format!("the source of {:?} cannot be watched", self.name);
                return Err(Error::new(ErrorKind::Configuration, message));
            }
            if self.settings.snapshots.is_some() {
                self.open_snapshot();
            }
            self.shared.follower.follow(self.clone())?;
        }
        self.load_by_strategy()?;
        self.begin_snapshots()
    }

    pub(super) fn begin_load(&self) -> Load<'_, R> {
        let ticket = self.state.write().guard.issue();
        Load { engine: self, ticket }
    }

    /// The time, for knowledge that can run out. It stands still where none does, which is cheaper.
    pub(super) fn now(&self) -> Moment {
        self.knowledge_life.map_or(Moment::default(), |_| self.shared.clock.now())
    }

    /// When what is learned now runs out.
    pub(super) fn deadline(&self) -> Moment {
        self.knowledge_life.map_or(Moment::NEVER, |life| self.now().plus(life))
    }

    /// Reads from the source: in one statement, or in as few as a long list of keys allows.
    pub(super) fn select(&self, selection: Selection<'_, R>) -> Result<Keyed<R>> {
        let kind = match selection {
            Selection::Keys([_]) => StatementKind::Key,
            Selection::Keys(_) => StatementKind::Batch,
            Selection::Index(_) => StatementKind::Index,
            Selection::Range(_) => StatementKind::Range,
        };
        self.select_with(selection, |selection| {
            let rows = self.meter.timed(kind, || self.parts.source.rows(selection))?;
            self.meter.totals.rows_loaded.add(rows.len());
            Ok(rows)
        })
    }

    pub(super) fn select_with(
        &self,
        selection: Selection<'_, R>,
        mut statement: impl FnMut(Selection<'_, R>) -> Result<Vec<Arc<R>>>,
    ) -> Result<Keyed<R>> {
        let mut rows = Vec::new();
        let mut run = |selection| {
            statement(selection)
                .map(|found| rows.extend(found.into_iter().map(|row| (row.key(), row))))
        };
        match selection {
            Selection::Keys(keys) => {
                keys.chunks(self.parts.source.max_keys().max(1))
                    .map(Selection::Keys)
                    .try_for_each(run)?;
            }
            whole => run(whole)?,
        }
        self.sort_distinct(&mut rows)?;
        if let Selection::Index(value) = selection {
            rows.retain(|(_, row)| has_value(&**row, value));
        }
        Ok(rows)
    }

    pub(super) fn sort_distinct<T>(&self, keyed: &mut [(R::Key, T)]) -> Result<()> {
        keyed.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        match keyed.windows(2).find(|pair| pair[0].0 == pair[1].0) {
            Some(pair) => Err(Error::duplicate_key(&self.name, &pair[0].0)),
            None => Ok(()),
        }
    }

    pub(super) fn table_stats(&self) -> TableStats {
        let mut stats = self.meter.read(&self.name);
        stats.rows_held = self.rows.len() as u64;
        stats.budget_used = self.account.as_ref().map(Account::used);
        stats.lag = self.lease.lag();
        stats
    }
}

impl<R: Row> Drop for Load<'_, R> {
    fn drop(&mut self) {
        self.engine.state.write().guard.give_back(self.ticket);
    }
}

/// Whether some row is to blame for this error, so that a read of other rows could work.
pub(super) fn blames_a_row(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::DuplicateKey | ErrorKind::Schema)
}

pub(super) fn has_value<R: Row>(row: &R, value: &R::IndexValue) -> bool {
    row.index_values().any(|own| own == *value)
}

/// The row with this key among rows in key order.
pub(super) fn find<'a, R: Row>(rows: &'a Keyed<R>, key: &R::Key) -> Option<&'a Arc<R>> {
    rows.binary_search_by(|(own, _)| own.cmp(key)).ok().map(|at| &rows[at].1)
}
