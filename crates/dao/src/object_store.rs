//! The object store on a table.

mod control;
mod dialect;
mod fence;
mod migrate;
mod statements;

use std::sync::Arc;
use std::time::Duration;

use daytank_model::{
    ObjectChange, ObjectMeta, ObjectStore, ObjectSummary, Result, SetControl, StoreOrder,
    StoreUsage, StoredObject,
};

pub(crate) use self::dialect::StoreDialect;
use self::fence::Fence;
use crate::connection::{Link, Transaction};
use crate::dialect::FromRow;
use crate::sql::Sql;

/// How many objects a scan reads at a time. It holds no connection in between.
const PAGE: usize = 1000;

/// How long a poll waits for its answer. Reads that need a new lease wait with it.
const POLL_TIMEOUT: Duration = Duration::from_secs(5);

/// A statement, and the keys whose values it displaces.
type Step<'a, DB> = (Vec<&'a str>, Sql<DB>);

struct SqlStore<DB: StoreDialect> {
    link: Arc<Link<DB>>,
    /// Renews leases, which a busy pool must not hold up.
    polls: Arc<Link<DB>>,
    fence: Fence,
}

/// The object store in a database. Its tables are created if they are missing.
pub(crate) fn open<DB: StoreDialect>(link: &Arc<Link<DB>>) -> Result<Arc<dyn ObjectStore>> {
    migrate::run(link)?;
    let (link, polls) = (link.clone(), link.aside(POLL_TIMEOUT));
    Ok(Arc::new(SqlStore { link, polls, fence: Fence::default() }))
}

impl<DB: StoreDialect> ObjectStore for SqlStore<DB> {
    fn read(&self, set: &str, key: &str) -> Result<Option<StoredObject>> {
        let row = self.load(set, statements::read(set, key))?.pop();
        Ok(row.map(|(value, accesses, used_at, expires_at): (Option<Vec<u8>>, _, _, _)| {
            StoredObject::new(value.unwrap_or_default(), meta(accesses, used_at, expires_at))
        }))
    }

    fn write(&self, set: &str, changes: &[ObjectChange<'_>]) -> Result<StoreUsage> {
        self.check(changes)?;
        self.change(set, None, steps(set, changes)).map(Option::unwrap_or_default)
    }

    fn scan(&self, set: &str, visit: &mut dyn FnMut(ObjectSummary)) -> Result<()> {
        let mut after = None;
        loop {
            let page = self.summaries(set, statements::page(set, after.as_deref(), PAGE))?;
            after = page.get(PAGE - 1).map(|last| last.key.clone());
            page.into_iter().for_each(&mut *visit);
            if after.is_none() {
                return Ok(());
            }
        }
    }

    fn clear(&self, set: &str) -> Result<()> {
        self.change(set, None, [(Vec::new(), statements::clear(set))]).map(drop)
    }

    fn control(&self) -> Option<&dyn SetControl> {
        Some(self)
    }

    fn usage(&self, set: &str) -> Result<StoreUsage> {
        let (objects, bytes) = self.load(set, statements::usage(set))?.pop().unwrap_or_default();
        Ok(StoreUsage { objects: count(objects), bytes: count(bytes) })
    }

    fn first(&self, set: &str, order: StoreOrder, limit: usize) -> Result<Vec<ObjectSummary>> {
        self.summaries(set, statements::first(set, order, limit))
    }
}

impl<DB: StoreDialect> SqlStore<DB> {
    fn load<T: FromRow<DB> + Send + 'static>(&self, set: &str, sql: Sql<DB>) -> Result<Vec<T>> {
        self.fence.settle(&self.link, set)?;
        self.link.read(move |conn| sql.load(conn))
    }

    fn summaries(&self, set: &str, sql: Sql<DB>) -> Result<Vec<ObjectSummary>> {
        let summary = |(key, size, accesses, used_at, expires_at)| {
            ObjectSummary::new(key, count(size), meta(accesses, used_at, expires_at))
        };
        Ok(self.load(set, sql)?.into_iter().map(summary).collect())
    }

    /// Even a single statement gets a transaction: if it is given up on, it can then never commit.
    /// Gives `None` if the set is not in `term`.
    fn change<'a>(
        &self,
        set: &str,
        term: Option<u64>,
        steps: impl IntoIterator<Item = Step<'a, DB>>,
    ) -> Result<Option<StoreUsage>> {
        let mut transaction = self.begin(set)?;
        let displaced = apply(&mut transaction, set, term, steps)?;
        displaced.map(|displaced| self.commit(set, transaction).map(|()| displaced)).transpose()
    }

    fn begin(&self, set: &str) -> Result<Transaction<DB>> {
        self.fence.settle(&self.link, set)?;
        let mut transaction = Transaction::begin(&self.link)?;
        let entry = DB::enter_writers(fence::lock(set));
        if !entry.is_empty() {
            transaction
                .run(move |conn| entry.iter().try_for_each(|sql| sql.execute(conn).map(drop)))?;
        }
        Ok(transaction)
    }

    /// Refuses what is too large for any store, or for this server.
    fn check(&self, changes: &[ObjectChange<'_>]) -> Result<()> {
        changes.iter().try_for_each(ObjectChange::check_size)?;
        let size = |change: &ObjectChange<'_>| match change {
            ObjectChange::Put(_, value, _) => value.len(),
            _ => 0,
        };
        match changes.iter().map(size).max().filter(|&bytes| bytes > statements::GROUP_BYTES) {
            Some(bytes) => self.link.read(move |conn| DB::check_size(conn, bytes)),
            None => Ok(()),
        }
    }

    fn commit(&self, set: &str, transaction: Transaction<DB>) -> Result<()> {
        transaction.finish().inspect_err(|_| self.fence.doubt(set))
    }
}

fn steps<'a, DB: StoreDialect>(
    set: &'a str,
    changes: &[ObjectChange<'a>],
) -> impl Iterator<Item = Step<'a, DB>> + use<'a, DB> {
    statements::groups(changes).into_iter().map(move |group| statements::write(set, group))
}

/// Runs the steps, unless the set is not in `term`. That term then lasts until the transaction ends.
fn apply<'a, DB: StoreDialect>(
    transaction: &mut Transaction<DB>,
    set: &str,
    mut term: Option<u64>,
    steps: impl IntoIterator<Item = Step<'a, DB>>,
) -> Result<Option<StoreUsage>> {
    let mut displaced = StoreUsage::default();
    for (step, (keys, apply)) in steps.into_iter().enumerate() {
        let term = term.take();
        let measure = (step == 0 || !keys.is_empty())
            .then(|| statements::displaced::<DB>(set, &keys, term.is_some()));
        let usage = transaction.run(move |conn| {
            let row = measure.map_or(Ok(None), |sql| sql.first(conn))?;
            let (objects, bytes, found): (i64, i64, Option<i64>) = row.unwrap_or_default();
            if term.is_some() && found.map(count) != term {
                return Ok(None);
            }
            apply.execute(conn).map(|_| Some((objects, bytes)))
        })?;
        let Some((objects, bytes)) = usage else { return Ok(None) };
        displaced.objects += count(objects);
        displaced.bytes += count(bytes);
    }
    Ok(Some(displaced))
}

fn meta(accesses: i64, used_at: i64, expires_at: Option<i64>) -> ObjectMeta {
    ObjectMeta::new(count(accesses), count(used_at), expires_at.map(count))
}

/// Only a damaged row has a number below zero.
fn count(number: i64) -> u64 {
    number.try_into().unwrap_or(0)
}
