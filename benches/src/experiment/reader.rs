//! One interface to a table under every strategy, Daytank's or not.

use std::borrow::Cow;
use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use daytank::{Daytank, DaytankBuilder, Rows, StatementKind, TableBuilder, TableCache};
use diesel::prelude::*;
use parking_lot::Mutex;

use super::Strategy;
use super::job::{Job, PATIENCE, timed};
use crate::connection::{AnyConnection, with_diesel};
use crate::data::{Model, PlainLoad, Position, positions};

/// An open database, which a process's tables share.
pub(super) struct Source {
    strategy: Strategy,
    link: Link,
}

enum Link {
    Diesel(Arc<Mutex<AnyConnection>>),
    Daytank(Daytank),
}

pub(super) enum Reader<R: Model> {
    Direct(Direct),
    Plain(PlainLoad<R>, Work),
    Cache(TableCache<R>),
}

/// Plain Diesel, with its statements counted as Daytank counts its own.
pub(super) struct Direct {
    connection: Arc<Mutex<AnyConnection>>,
    work: Mutex<Work>,
}

/// What a table has asked of the database so far.
#[derive(Clone, Copy, Default)]
pub(super) struct Work {
    pub(super) statements: u64,
    /// The statements that read by key or by account, as no preload does.
    pub(super) lookups: u64,
    /// The time in statements, which includes decoding their rows.
    pub(super) time: Duration,
}

/// Rows as each strategy hands them out, since copying them would be charged to it.
pub(super) enum Answer<'a, R> {
    Cached(Rows<R>),
    Plain(Cow<'a, [Arc<R>]>),
}

/// As many as Daytank binds, which every database accepts.
const KEYS_PER_STATEMENT: usize = 30_000;

impl Source {
    pub(super) fn open(job: &Job) -> Result<Self> {
        Self::open_with(job, job.builder())
    }

    pub(super) fn open_with(job: &Job, builder: DaytankBuilder) -> Result<Self> {
        let link = match job.strategy.loading() {
            Some(_) => Link::Daytank(builder.open()?),
            None => {
                let mut connection = AnyConnection::open(&job.url)?;
                // A connection's first statement reads the schema. Daytank pays for that in its
                // start, so plain Diesel should not pay for it in a read.
                if !job.experiment.design().fresh {
                    Position::find(&mut connection, 0)?;
                }
                Link::Diesel(Arc::new(Mutex::new(connection)))
            }
        };
        Ok(Self { strategy: job.strategy, link })
    }

    /// Returns as soon as the strategy lets a program read.
    pub(super) fn start<R: Model>(&self) -> Result<Reader<R>> {
        self.start_with(|table| table)
    }

    pub(super) fn start_with<R: Model>(
        &self,
        tune: impl FnOnce(TableBuilder<R>) -> TableBuilder<R>,
    ) -> Result<Reader<R>> {
        let connection = match &self.link {
            Link::Diesel(connection) => Arc::clone(connection),
            Link::Daytank(cache) => {
                let table = cache.table().loading(self.strategy.loading().unwrap_or_default());
                let is_warm = self.strategy == Strategy::WarmRestart;
                let table = if is_warm { table.snapshots() } else { table };
                return Ok(Reader::Cache(tune(table).build()?));
            }
        };
        let direct = Direct { connection, work: Mutex::default() };
        if self.strategy == Strategy::NoCache {
            return Ok(Reader::Direct(direct));
        }
        Ok(Reader::Plain(PlainLoad::of(direct.run(0, R::load)?), direct.work.into_inner()))
    }
}

impl<R: Model> Reader<R> {
    pub(super) fn get(&self, key: i64) -> Result<Arc<R>> {
        let row = match self {
            Self::Direct(direct) => direct.run(1, |it| R::find(it, key))?.map(Arc::new),
            Self::Plain(table, _) => table.by_id.get(&key).cloned(),
            Self::Cache(table) => table.get(&key)?,
        };
        row.with_context(|| format!("row {key} of {} was not found", R::TABLE))
    }

    pub(super) fn get_all(&self) -> Result<Answer<'_, R>> {
        Ok(match self {
            Self::Direct(direct) => Answer::of(direct.run(0, R::load)?),
            Self::Plain(table, _) => Answer::Plain(table.by_id.values().cloned().collect()),
            Self::Cache(table) => Answer::Cached(table.get_all()?),
        })
    }

    /// Waits for a preload that is running.
    pub(super) fn settle(&self) -> Result<()> {
        if let Self::Cache(table) = self {
            ensure!(table.wait_loaded(PATIENCE)?, "{} did not load in a day", R::TABLE);
        }
        Ok(())
    }

    /// Returns once every row is in memory, reading the table if no preload does.
    pub(super) fn fill(&self, job: &Job) -> Result<()> {
        self.settle()?;
        if let Self::Cache(table) = self {
            if matches!(job.strategy, Strategy::KeysFirst | Strategy::Lazy) {
                table.get_all()?;
            }
            let held = table.stats().rows_held;
            ensure!(held == u64::from(job.rows), "{} holds only {held} rows", R::TABLE);
        }
        Ok(())
    }

    pub(super) fn work(&self) -> Work {
        let stats = match self {
            Self::Direct(direct) => return *direct.work.lock(),
            Self::Plain(_, work) => return *work,
            Self::Cache(table) => table.stats(),
        };
        let lookups = [StatementKind::Key, StatementKind::Batch, StatementKind::Index];
        Work {
            statements: stats.statements_run(),
            lookups: lookups.map(|kind| stats.statements_of(kind)).iter().sum(),
            time: stats.statements.iter().map(|kind| kind.total).sum(),
        }
    }
}

impl Reader<Position> {
    pub(super) fn get_many(&self, keys: &[i64]) -> Result<Vec<Arc<Position>>> {
        match self {
            Self::Direct(direct) => {
                let mut found = Vec::with_capacity(keys.len());
                for keys in keys.chunks(KEYS_PER_STATEMENT) {
                    let query = positions::table.filter(positions::id.eq_any(keys));
                    let rows = direct.run(1, |any| Ok(with_diesel!(any, |it| query.load(it))?))?;
                    found.extend(rows.into_iter().map(Arc::new));
                }
                Ok(found)
            }
            Self::Plain(..) => keys.iter().map(|key| self.get(*key)).collect(),
            Self::Cache(table) => Ok(table.get_many(keys)?.into_iter().flatten().collect()),
        }
    }

    pub(super) fn get_by(&self, account: &str) -> Result<Answer<'_, Position>> {
        Ok(match self {
            Self::Direct(direct) => {
                let query = positions::table.filter(positions::account.eq(account));
                Answer::of(direct.run(1, |any| Ok(with_diesel!(any, |it| query.load(it))?))?)
            }
            Self::Plain(table, _) => {
                Answer::Plain(table.by_account.get(account).map(Cow::from).unwrap_or_default())
            }
            Self::Cache(table) => Answer::Cached(table.get_by(Position::BY_ACCOUNT, account)?),
        })
    }
}

impl Direct {
    fn run<T>(
        &self,
        lookups: u64,
        statement: impl FnOnce(&mut AnyConnection) -> Result<T>,
    ) -> Result<T> {
        let (outcome, time) = timed(|| statement(&mut self.connection.lock()))?;
        let mut work = self.work.lock();
        work.statements += 1;
        work.lookups += lookups;
        work.time += time;
        Ok(outcome)
    }
}

impl<R> Answer<'_, R> {
    fn of(rows: Vec<R>) -> Self {
        Self::Plain(rows.into_iter().map(Arc::new).collect())
    }
}

impl<R> Deref for Answer<'_, R> {
    type Target = [Arc<R>];

    fn deref(&self) -> &[Arc<R>] {
        match self {
            Self::Cached(rows) => rows,
            Self::Plain(rows) => rows,
        }
    }
}
