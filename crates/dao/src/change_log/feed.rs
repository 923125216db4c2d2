use std::fmt;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use daytank_model::{
    ChangeFeed, Cursor, Error, ErrorKind, FeedStatus, Frozen, Result, Subscription,
};
use parking_lot::{Mutex, Once};

use super::dialect::{CHANGES, DEFAULT_RETENTION_MS, LOG, LogDialect};
use super::topic::{Topic, blind};
use crate::connection::{FrozenRead, Link};
use crate::sql::Sql;

/// A poll that takes longer than this has most likely lost its connection.
const POLL_TIMEOUT: Duration = Duration::from_secs(5);
const LONGEST_PAUSE_MS: i64 = 30_000;

/// The feed of one database's changes.
pub(crate) struct ChangeLog<DB: LogDialect> {
    link: Arc<Link<DB>>,
    main: Arc<Link<DB>>,
    /// Holds a frozen moment, where that cannot be on the link that polls.
    second: OnceLock<Arc<Link<DB>>>,
    /// Taken out for the length of a poll, and lost if that fails.
    memory: Arc<Mutex<DB::Memory>>,
    preparation: Once,
}

impl<DB: LogDialect> ChangeLog<DB> {
    pub(crate) fn new(main: &Arc<Link<DB>>) -> Self {
        let (second, memory, preparation) = Default::default();
        Self { link: main.aside(POLL_TIMEOUT), main: main.clone(), second, memory, preparation }
    }

    /// The link that the log is read on.
    pub(crate) fn link(&self) -> &Arc<Link<DB>> {
        &self.link
    }

    fn poll_tables(&self, asked: Vec<(Topic, Option<Cursor>)>) -> Result<Vec<FeedStatus>> {
        let asked = Arc::new(asked);
        let attempt = || {
            let (asked, shared) = (asked.clone(), self.memory.clone());
            self.link.read(move |conn| poll::<DB>(conn, &shared, &asked))
        };
        match attempt() {
            Err(error) if error.kind() == ErrorKind::Persistence => {}
            outcome => return outcome,
        }
        if self.link.read(has_log::<DB>)? {
            // What was remembered of the catalog may have been the cause.
            return attempt();
        }
        self.link.read(move |conn| {
            asked.iter().map(|(topic, _)| without_log::<DB>(conn, topic)).collect()
        })
    }
}

impl<DB: LogDialect> ChangeFeed for ChangeLog<DB> {
    fn poll(&self, subscriptions: &[Subscription]) -> Result<Vec<FeedStatus>> {
        statuses(subscriptions, |asked| self.poll_tables(asked))
    }

    fn freeze(&self, subscriptions: &[Subscription]) -> Result<Option<Frozen>> {
        let (reader, statuses) = if DB::POLLS_WHEN_FROZEN {
            let (mut reader, memory) = (FrozenRead::begin(&self.link)?, self.memory.clone());
            let poll = |asked: Vec<_>| reader.run(move |conn| poll::<DB>(conn, &memory, &asked));
            let statuses = statuses(subscriptions, poll)?;
            (reader, statuses)
        } else if self.main.has_room_for_two() {
            let link = self.second.get_or_init(|| self.link.aside(POLL_TIMEOUT));
            let reader = FrozenRead::begin(link).and_then(|reader| match self.link.has_spare() {
                true => Ok(reader),
                false => Err(Error::new(ErrorKind::Unavailable, "the poll needs the last one")),
            });
            // If a poll works, the pool is only full. That is no outage, and must end no lease.
            let mut reader = reader.or_else(|cause| {
                let message = "there is no second connection to read one moment on";
                self.poll(subscriptions).and(Err(Error::with_cause(
                    ErrorKind::Persistence,
                    message,
                    cause,
                )))
            })?;
            // The first read of any table fixes the moment.
            let first = Sql::<DB>::new(format!("SELECT max(retention_ms) FROM {LOG}"));
            reader.run(move |conn| first.first::<(Option<i64>,)>(conn))?;
            let statuses = self.poll(subscriptions)?;
            for (asked, status) in subscriptions.iter().zip(&statuses) {
                if let FeedStatus::Unchanged(to)
                | FeedStatus::Changed(to)
                | FeedStatus::Restarted(to) = status
                {
                    reader.note_polled(&asked.topic, to);
                }
            }
            (reader, statuses)
        } else {
            return Ok(None);
        };
        let reached = |it: &FeedStatus| it.followed_to().filter(|_| DB::POLLS_WHEN_FROZEN).cloned();
        let reached = statuses.iter().map(reached).collect();
        Ok(Some(Frozen { statuses, reached, reader: Box::new(reader) }))
    }

    fn maintain(&self) -> Result<Duration> {
        let pause = self.main.write(|conn| {
            if !has_log::<DB>(conn)? {
                return Ok(LONGEST_PAUSE_MS);
            }
            let more = DB::prune(conn)?;
            let sql = Sql::<DB>::new(format!("SELECT max(retention_ms) FROM {LOG}"));
            let retention = sql.first(conn)?.and_then(|(millis,): (Option<i64>,)| millis);
            Ok(if more { 0 } else { retention.unwrap_or(DEFAULT_RETENTION_MS) / 4 })
        })?;
        Ok(Duration::from_millis(pause.clamp(10, LONGEST_PAUSE_MS) as u64))
    }

    /// Only a connection of the log's own is sure to be the one that then polls.
    fn prepare(&self) {
        if DB::EMBEDDED || !self.link.owns_pool() {
            return;
        }
        self.preparation.call_once(|| {
            let (link, memory) = (self.link.clone(), self.memory.clone());
            let prepare = move |conn: &mut _| DB::prepare(conn).map(|it| *memory.lock() = it);
            // Whatever fails here, the poll does again and reports.
            let thread = std::thread::Builder::new().name("daytank-connect".into());
            let _ = thread.spawn(move || link.read(prepare));
        });
    }

    fn report_own_commits(&self, listener: std::sync::Weak<dyn daytank_model::CommitListener>) {
        crate::own_writes::listen(listener);
    }
}

/// Answers for the topics that have no table, and has `poll` answer for the rest.
fn statuses(
    subscriptions: &[Subscription],
    poll: impl FnOnce(Vec<(Topic, Option<Cursor>)>) -> Result<Vec<FeedStatus>>,
) -> Result<Vec<FeedStatus>> {
    let (mut known, mut asked) = (Vec::new(), Vec::new());
    for Subscription { topic, cursor, .. } in subscriptions {
        let topic = Topic::parse(topic);
        let status = topic.status_without_table();
        asked.extend(status.is_none().then(|| (topic, cursor.clone())));
        known.push(status);
    }
    let mut found = if asked.is_empty() { Vec::new() } else { poll(asked)? }.into_iter();
    Ok(known.into_iter().map_while(|status| status.or_else(|| found.next())).collect())
}

fn poll<DB: LogDialect>(
    conn: &mut DB::Connection,
    shared: &Mutex<DB::Memory>,
    asked: &[(Topic, Option<Cursor>)],
) -> Result<Vec<FeedStatus>> {
    let mut memory = std::mem::take(&mut *shared.lock());
    let statuses = DB::poll(conn, &mut memory, asked)?;
    *shared.lock() = memory;
    Ok(statuses)
}

pub(super) fn has_log<DB: LogDialect>(conn: &mut DB::Connection) -> Result<bool> {
    Ok(DB::has_table(conn, CHANGES)? && DB::has_table(conn, LOG)?)
}

/// How a topic stands in a database that has no log.
pub(crate) fn without_log<DB: LogDialect>(
    conn: &mut DB::Connection,
    topic: &Topic,
) -> Result<FeedStatus> {
    Ok(match DB::describe(conn, &topic.table)?.map(|table| table.unwatchable) {
        Some(Some(reason)) => blind(reason),
        Some(None) => FeedStatus::Broken(topic.lacks_triggers()),
        None => FeedStatus::Broken(topic.missing_table()),
    })
}

impl<DB: LogDialect> fmt::Debug for ChangeLog<DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ChangeLog").finish_non_exhaustive()
    }
}
