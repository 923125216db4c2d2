//! Following the log. A cursor is a [`Position`], with what that takes for granted.

use std::collections::hash_map::Entry;
use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use daytank_model::{Cursor, Error, ErrorKind, FeedStatus, Result};

use super::coverage::{self, Inspector, LogTables};
use super::definitions::{BEFORE_VALUES, decode};
use super::position::{Position, Step, Witness, sealed_head};
use super::state::{self, EPOCH, Server, State};
use super::table_ids::{TableIds, without_process};
use super::{Conn, Family, catalog, replication, two_phase};
use crate::catalog::ColumnFacts;
use crate::change_log::{CHANGES, LOG, LogDialect, Topic, blind};
use crate::errors::schema_error;
use crate::sql::Sql;

/// A reader that is more steps behind than this starts over, which is then the quicker way.
const MOST_STEPS: usize = 4;

/// So does one with more logged keys to read than this, since the server sorts those out on disk.
const MOST_KEYS: usize = 30_000;

struct Place {
    fingerprint: u64,
    /// The server's run, which a cursor of version 1 has in its fingerprint.
    run: Option<i64>,
    witness: Option<Witness>,
    epoch: i64,
    position: Position,
    watch: String,
}

/// Where a topic's changes come from.
struct Source {
    /// Its low half is of the table's ids alone.
    fingerprint: u64,
    /// The fingerprint that a cursor of version 1 has.
    old_fingerprint: u64,
    watch: String,
    blind_spot: Option<String>,
    defined_at: Option<i64>,
}

impl<DB: Family> LogDialect for DB {
    type Memory = ();

    /// A poll needs dirty reads.
    const POLLS_WHEN_FROZEN: bool = false;

    /// InnoDB itself refuses a table that was rebuilt or truncated since the moment.
    fn read_frozen<T>(
        conn: &mut Conn<DB>,
        table: &str,
        read: impl FnOnce(&mut Conn<DB>) -> Result<T>,
    ) -> Result<T> {
        let lock = format!(
            "/*M! SET STATEMENT lock_wait_timeout = 0 FOR */ \
             SELECT /*+ MAX_EXECUTION_TIME(200) */ 1 FROM {table} LIMIT 0"
        );
        Sql::<DB>::new(lock).unprepared().load::<(i64,)>(conn).and_then(|_| read(conn))
    }

    /// InnoDB gives no sign of a partition that was dropped or exchanged, or of a table swapped in.
    fn is_as_polled(conn: &mut Conn<DB>, table: &str, cursor: &Cursor) -> Result<bool> {
        let found = catalog::describe(conn, table)?;
        let Some((found, place)) = found.zip(Place::parse(cursor)) else { return Ok(false) };
        let ids = TableIds::read(conn, &[&found.file], found.facts.has_returning)?;
        Ok(place.fingerprint as u32 == ids.hash_of(&found.file))
    }

    fn poll(
        conn: &mut Conn<DB>,
        (): &mut (),
        subscriptions: &[(Topic, Option<Cursor>)],
    ) -> Result<Vec<FeedStatus>> {
        let server = Server::read(conn)?;
        let head = sealed_head(conn, server.tick)?;
        let sources = settled_sources(conn, subscriptions, &server)?;
        let (mut progress, mut places) = (HashMap::new(), Vec::new());
        for ((_, cursor), source) in subscriptions.iter().zip(&sources) {
            let mut place = cursor.as_ref().and_then(Place::parse);
            place.take_if(|place| !source.as_ref().is_ok_and(|source| place.is_of(source)));
            if let Some(from) = &place {
                if !from.holds_in(conn, &server)? {
                    place = None;
                } else if let Entry::Vacant(slot) = progress.entry(from.position.clone()) {
                    slot.insert(advance(conn, &from.position, head, &server)?);
                }
            }
            places.push(place);
        }

        // Read after the log, this tells of any row that was deleted before it could be seen.
        let Some(state) = State::read(conn, &server)? else {
            let broken = |(topic, _): &(Topic, _)| FeedStatus::Broken(topic.lacks_triggers());
            return Ok(subscriptions.iter().map(broken).collect());
        };
        let (mut fresh, mut witnesses, mut statuses) = (None, HashMap::new(), Vec::new());
        for (place, source) in places.into_iter().zip(sources) {
            let Source { fingerprint, watch, mut blind_spot, .. } = match source {
                Ok(source) => source,
                Err(status) => {
                    statuses.push(status);
                    continue;
                }
            };
            let place =
                place.filter(|at| at.epoch == state.epoch && at.position.floor() >= state.pruned);
            let reached =
                place.as_ref().and_then(|at| Some((at, progress.get(&at.position)?.as_ref()?)));
            let (status, position, witness): (fn(_) -> _, _, _) = match reached {
                Some((from, Step { to, watches, is_overtaken, .. })) => {
                    blind_spot = blind_spot.or(is_overtaken.then(|| two_phase::BLIND_SPOT.into()));
                    let witness = match witnesses.entry(from.position.clone()) {
                        _ if watches.is_empty() => from.witness,
                        Entry::Occupied(known) => *known.get(),
                        Entry::Vacant(slot) => {
                            *slot.insert(to.witness(conn, from.position.floor())?)
                        }
                    };
                    let has_news = watches.contains(&watch);
                    (
                        if has_news { FeedStatus::Changed } else { FeedStatus::Unchanged },
                        to.clone(),
                        witness,
                    )
                }
                None => {
                    let (position, witness) = match fresh.take() {
                        Some(known) => known,
                        None => {
                            let position = state.catch_up(conn, &server, head)?;
                            (position.clone(), position.witness(conn, 0)?)
                        }
                    };
                    fresh = Some((position.clone(), witness));
                    (FeedStatus::Restarted, position, witness)
                }
            };
            let (run, epoch) = (Some(server.run), state.epoch);
            let logged =
                status(Place { fingerprint, run, witness, epoch, position, watch }.cursor());
            statuses.push(
                blind_spot
                    .into_iter()
                    .fold(logged, |it, why| FeedStatus::Incomplete(Box::new(it), why)),
            );
        }
        Ok(statuses)
    }

    fn changed_keys(
        key: &[ColumnFacts],
        (from, to): (&Cursor, &Cursor),
        limit: i64,
    ) -> Option<Sql<DB>> {
        let (from, to) = (Place::parse(from)?, Place::parse(to)?);
        if from.watch != to.watch {
            return None;
        }
        let parts: Vec<_> = key.iter().enumerate().map(|(at, column)| decode(at, column)).collect();
        let news = from.position.news(&to.position);
        let logged = |sql: Sql<DB>| {
            sql.text(&format!("FROM {CHANGES} WHERE {news} AND watch = ")).bind(&*from.watch)
        };
        let too_many = |sql: Sql<DB>| {
            logged(sql.text("(SELECT id ")).text(&format!(" LIMIT 1 OFFSET {MOST_KEYS})"))
        };
        let sql = too_many(Sql::new(format!(
            "SELECT {} FROM (SELECT NULL AS row_key FROM DUAL WHERE NOT EXISTS \
           (SELECT 1 FROM {LOG} WHERE {EPOCH} = {} AND pruned <= {}) OR ",
            parts.join(", "),
            from.epoch,
            from.position.floor(),
        )));
        let sql = logged(sql.text(&format!(" IS NOT NULL UNION ALL (SELECT DISTINCT substring_index(row_key, '{BEFORE_VALUES}', 1) "))).text(" AND ");
        Some(too_many(sql).text(&format!(" IS NULL LIMIT {limit})) AS changed")).unprepared())
    }

    fn prune(conn: &mut Conn<DB>) -> Result<bool> {
        state::prune(conn)
    }
}

/// Selects what was logged under a name between two cursors, with a NULL among it if the log has lost
/// part of that span.
pub(super) fn rows_between<DB: Family>(
    watch: &str,
    (from, to): (&Cursor, &Cursor),
    limit: usize,
) -> Option<Sql<DB>> {
    let (from, to) = (Place::parse(from)?, Place::parse(to)?);
    let sql = Sql::new(format!(
        "SELECT NULL FROM DUAL WHERE NOT EXISTS (SELECT 1 FROM {LOG} WHERE {EPOCH} = {} AND pruned <= {}) \
         UNION ALL (SELECT row_key FROM {CHANGES} WHERE {} AND watch = ",
        from.epoch,
        from.position.floor(),
        from.position.news(&to.position),
    ));
    let is_followed = from.watch == watch && to.watch == watch;
    is_followed.then(|| sql.bind(watch).text(&format!(" LIMIT {limit})")).unprepared())
}

/// A table's definition is dated to the second, and a column that is dropped and added again shows in
/// nothing else. So no cursor is given out until that second is over.
fn settled_sources<DB: Family>(
    conn: &mut Conn<DB>,
    subscriptions: &[(Topic, Option<Cursor>)],
    server: &Server,
) -> Result<Vec<Result<Source, FeedStatus>>> {
    let mut now_ms = server.now_ms;
    for _ in 0..3 {
        let found = sources(conn, subscriptions, server)?;
        // A file's time can lag behind the clock by a tick of the kernel's.
        let ends =
            found.iter().flatten().filter_map(|source| Some(source.defined_at? * 1000 + 1020));
        // A date that is far ahead was written before the clock was set back.
        let Some(wait) = ends.map(|end| end - now_ms).filter(|wait| (1..3000).contains(wait)).max()
        else {
            return Ok(found);
        };
        std::thread::sleep(Duration::from_millis(wait.min(1020) as u64));
        now_ms = Server::read(conn)?.now_ms;
    }
    Err(Error::new(ErrorKind::Timeout, "a watched table keeps being altered"))
}

/// Each subscription's source, or how it stands without one.
fn sources<DB: Family>(
    conn: &mut Conn<DB>,
    subscriptions: &[(Topic, Option<Cursor>)],
    server: &Server,
) -> Result<Vec<Result<Source, FeedStatus>>> {
    let (mut inspector, log, mut covered) =
        (Inspector::default(), LogTables::read(conn)?, Vec::new());
    for (topic, _) in subscriptions {
        covered.push(finding(inspector.coverage(conn, topic))?.and_then(|coverage| {
            if let Some(reason) = coverage.blind_spot.clone().filter(|_| !coverage.takes_triggers())
            {
                return Err(blind(reason));
            }
            let watch = log.file().and_then(|_| coverage.watch(topic)).ok_or_else(|| {
                let message =
                    format!("{}. Seeing them takes the TRIGGER privilege", topic.lacks_triggers());
                FeedStatus::Broken(schema_error(message))
            })?;
            Ok((coverage, watch))
        }));
    }
    let mut tables: BTreeSet<_> =
        covered.iter().flatten().map(|(coverage, _)| coverage.file()).collect();
    tables.extend(log.file().filter(|_| !tables.is_empty()));
    let ids = finding(TableIds::read(conn, &Vec::from_iter(tables), server.is_mariadb()))?;
    let replicated = match &server.replicated {
        Some(position) => Some(position.clone()),
        None => replication::progress(conn, server.run)?,
    };
    let as_replica = replicated.is_none().then(|| replication::BLIND_SPOT.to_owned());
    let replicated = replicated.unwrap_or_default();
    let source = |(coverage, watch): (coverage::Coverage, String)| {
        let ids = ids.as_ref().map_err(FeedStatus::clone)?;
        let fingerprint = |context: String| {
            let found = coverage.fingerprint(&watch, ids, &context);
            found.ok_or_else(|| FeedStatus::Broken(without_process()))
        };
        let Server { run, place, .. } = server;
        let (log, expressions) = (log.fingerprint(ids), coverage.expressions());
        Ok(Source {
            fingerprint: fingerprint(format!("{place} {replicated} {log} {expressions:?}"))? << 32
                | u64::from(ids.hash_of(coverage.file())),
            old_fingerprint: fingerprint(format!("{run} {replicated}"))?,
            blind_spot: coverage.blind_spot.clone().or_else(|| as_replica.clone()),
            defined_at: coverage.defined_at(),
            watch,
        })
    };
    Ok(covered.into_iter().map(|found| found.and_then(source)).collect())
}

/// Sets an error that says what is wrong with a table apart from one that says a statement failed.
fn finding<T>(outcome: Result<T>) -> Result<Result<T, FeedStatus>> {
    match outcome {
        Err(error) if error.kind() != ErrorKind::Schema => Err(error),
        outcome => Ok(outcome.map_err(FeedStatus::Broken)),
    }
}

/// The whole way to the head as one step, unless it is too long.
fn advance<DB: Family>(
    conn: &mut Conn<DB>,
    from: &Position,
    head: i64,
    server: &Server,
) -> Result<Option<Step>> {
    let mut whole = from.step(conn, head, server.two_phase())?;
    for _ in 1..MOST_STEPS {
        if !whole.is_last {
            let mut next = whole.to.step(conn, head, server.two_phase())?;
            next.watches.append(&mut whole.watches);
            next.is_overtaken |= whole.is_overtaken;
            whole = next;
        }
    }
    Ok(whole.is_last.then_some(whole))
}

impl Place {
    fn is_of(&self, source: &Source) -> bool {
        let fingerprint =
            if self.run.is_some() { source.fingerprint } else { source.old_fingerprint };
        self.fingerprint == fingerprint && self.watch == source.watch
    }

    /// Whether this run of the server has every commit that the reader saw, and numbers its own higher.
    fn holds_in<DB: Family>(&self, conn: &mut Conn<DB>, server: &Server) -> Result<bool> {
        if self.run.is_none_or(|run| run == server.run) {
            return Ok(self.position.head <= server.tick);
        }
        let witness = self.witness.filter(|_| self.position.is_settled_below(server.first_tick));
        witness.map_or(Ok(false), |witness| witness.holds(conn))
    }

    fn cursor(&self) -> Cursor {
        let Self { fingerprint, epoch, position, watch, .. } = self;
        let witness = self.witness.map_or("-".to_owned(), |witness| witness.to_string());
        let run = self.run.unwrap_or_default();
        Cursor::new(format!("mariadb2 {fingerprint} {epoch} {position} {watch} {run} {witness}"))
    }

    fn parse(cursor: &Cursor) -> Option<Self> {
        let words: Vec<_> = cursor.as_str().split(' ').collect();
        let [version, fingerprint, epoch, position, watch, rest @ ..] = &words[..] else {
            return None;
        };
        let (run, witness) = match (*version, rest) {
            ("mariadb1", []) => (None, None),
            ("mariadb2", [run, witness]) => (Some(run.parse().ok()?), Witness::parse(witness)),
            _ => return None,
        };
        Some(Self {
            fingerprint: fingerprint.parse().ok()?,
            run,
            witness,
            epoch: epoch.parse().ok()?,
            position: Position::parse(position)?,
            watch: (*watch).to_owned(),
        })
    }
}
