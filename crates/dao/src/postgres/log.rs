//! Following and pruning the log.

use std::collections::HashMap;
use std::sync::OnceLock;

use daytank_model::{Cursor, Error, ErrorKind, FeedStatus, Result};
use diesel::pg::Pg;
use xxhash_rust::xxh3::xxh3_64;

use super::connection::Conn;
use super::coverage::Family;
use super::cursor::{Position, Witness};
use super::fingerprint::{self, RUN};
use super::literal::array;
use super::log_tables::LogTables;
use crate::catalog::ColumnFacts;
use crate::change_log::{CHANGES, LOG, LogDialect, PRUNE_BATCH, Topic, without_log};
use crate::connection::{Driver, in_transaction};
use crate::sql::{Sql, is_in_transaction, run_script};

/// The state's row. An empty table stands for a log from which nothing has been deleted, and a dump
/// that is restored with triggers off adds a second row.
const STATE: &str = "(SELECT coalesce(sum(deletes), 0)::int8 AS deletes, \
    coalesce((array_agg(horizon ORDER BY horizon DESC))[1], '0') AS horizon, count(*) AS size \
    FROM __daytank_log_v1) AS state";

/// True if rows that the old snapshot could not see may have been deleted, or time has run backward.
const LOST: &str = "pg_snapshot_xmax(w.old) > pg_snapshot_xmax(w.new) OR \
    (state.deletes <> w.deletes AND pg_snapshot_xmin(w.old) <= state.horizon)";

const STAMP: &str = "(extract(epoch FROM stamp) * 1000000)::int8";

/// What was found under the fingerprints of the last poll.
#[derive(Debug, Default)]
pub(crate) struct Memory {
    log: Option<(Option<i64>, LogTables)>,
    topics: HashMap<String, (i64, Standing)>,
}

#[derive(Clone, Debug)]
enum Standing {
    /// Its changes are logged under this name, but for the blind spot, if there is one.
    Logged(String, Option<String>),
    Unlogged(FeedStatus),
}

/// The position that a topic has now, and whether its log is lost or has news since the old one.
struct Answer {
    position: Position,
    log: i64,
    is_lost: bool,
    has_news: bool,
}

impl LogDialect for Pg {
    type Memory = Memory;

    fn read_frozen<T>(
        conn: &mut Conn,
        table: &str,
        read: impl FnOnce(&mut Conn) -> Result<T>,
    ) -> Result<T> {
        // The read takes the locks, so nothing can change between it and the check.
        let rows = read(conn)?;
        fingerprint::check_not_replaced(conn, table).map(|()| rows)
    }

    fn poll(
        conn: &mut Conn,
        memory: &mut Memory,
        subscriptions: &[(Topic, Option<Cursor>)],
    ) -> Result<Vec<FeedStatus>> {
        // The fingerprint is read before and after the log is inspected, and so vouches for that.
        for _ in 0..3 {
            let found = memory.log.take().map_or_else(
                || LogTables::read(conn).map(|log| log.map(|log| (None, log))),
                |known| Ok(Some(known)),
            )?;
            let Some((known_print, log)) = found else {
                return subscriptions
                    .iter()
                    .map(|(topic, _)| without_log::<Pg>(conn, topic))
                    .collect();
            };
            if let Some(fault) = log.fault {
                return Ok(vec![FeedStatus::Broken(fault); subscriptions.len()]);
            }
            let mut from: Vec<_> =
                subscriptions.iter().map(|(_, at)| Position::parse(at.as_ref()?)).collect();
            let mut answers = ask(conn, &log, subscriptions, &from, None)?;
            let print = log_print(&answers);
            if print.is_none() || print != known_print {
                memory.topics.clear();
                memory.log = LogTables::read(conn)?.map(|log| (print, log));
                continue;
            }
            if resume(conn, &log, subscriptions, &mut from, &answers)? {
                answers = ask(conn, &log, subscriptions, &from, answers[0].position.run)?;
            }
            let mut statuses = Vec::new();
            for (((topic, _), from), answer) in subscriptions.iter().zip(from).zip(answers) {
                let standing = memory.standing(conn, &log, topic, answer.position.fingerprint)?;
                statuses.push(status(standing, from, answer));
            }
            memory.log = Some((print, log));
            return Ok(statuses);
        }
        Err(Error::new(ErrorKind::Timeout, "the change log's tables keep being altered"))
    }

    fn changed_keys(
        key: &[ColumnFacts],
        (from, to): (&Cursor, &Cursor),
        limit: i64,
    ) -> Option<Sql<Pg>> {
        let (from, to) = (Position::parse(from)?, Position::parse(to)?);
        let cast =
            |(at, column): (usize, &ColumnFacts)| format!("key[{}]::{}", at + 1, column.type_name);
        let parts: Vec<_> = key.iter().enumerate().map(cast).collect();
        // The rows are limited before they are made distinct, so that a huge span costs no more.
        let most = limit.saturating_mul(4);
        let logged = if to.is_packed { unpacked(key.len()) } else { news("key") };
        Some(with_span(&from, &to, &to.watch)?.text(&format!(
            ", logged AS (SELECT key FROM w, LATERAL ({logged}) AS news LIMIT {most}) \
             SELECT {} FROM (SELECT NULL::text[] AS key FROM {} OR (SELECT count(*) FROM logged) = {most} \
             UNION ALL SELECT DISTINCT key FROM logged LIMIT {limit}) AS changed",
            parts.join(", "),
            span_is_lost(),
        )))
    }

    /// This plans the statement of [`ask`], and is the first round of a poll that knows nothing. The
    /// topic can be any, since only the log's fingerprint is kept.
    fn prepare(conn: &mut Conn) -> Result<Memory> {
        let mut memory = Memory::default();
        if let Some(log) = LogTables::read(conn)?.filter(|log| log.fault.is_none()) {
            let print = log_print(&ask(conn, &log, &[(Topic::parse(LOG), None)], &[None], None)?);
            memory.log = LogTables::read(conn)?.map(|log| (print, log));
        }
        Ok(memory)
    }

    /// The oldest open transaction is marked once each retention period, and what lay below the mark
    /// before goes, but for the newest row. Marks and rows from the future came with a dump of
    /// another server.
    fn prune(conn: &mut Conn) -> Result<bool> {
        const NEXT: &str = "pg_snapshot_xmax(pg_current_snapshot())";
        const OLDEST_OPEN: &str = "pg_snapshot_xmin(pg_current_snapshot())";
        let mark = format!(
            "UPDATE {LOG} SET prune_below = CASE WHEN greatest(mark, prune_below) > {NEXT} THEN '0' ELSE mark END, \
             mark = {OLDEST_OPEN}, marked_at = now() WHERE greatest(mark, prune_below) > {NEXT} \
             OR abs(extract(epoch FROM now() - marked_at)) * 1000 >= retention_ms"
        );
        run_script(conn, &mark)?;
        let delete = Sql::<Pg>::new(format!(
            "DELETE FROM {CHANGES} WHERE ctid = ANY (ARRAY((SELECT ctid FROM {CHANGES} \
             WHERE xid < (SELECT least(prune_below, {OLDEST_OPEN}, \
               (SELECT xid FROM {CHANGES} WHERE xid < {NEXT} ORDER BY xid DESC LIMIT 1)) \
               FROM {LOG} ORDER BY prune_below LIMIT 1) \
             ORDER BY xid LIMIT {PRUNE_BATCH}) UNION ALL (SELECT ctid FROM {CHANGES} \
             WHERE xid >= {NEXT} ORDER BY xid LIMIT {PRUNE_BATCH})))"
        ));
        Ok(delete.unprepared().execute(conn)? >= PRUNE_BATCH)
    }
}

impl Memory {
    /// A change between the fingerprint and the inspection gives the next poll another fingerprint.
    fn standing(
        &mut self,
        conn: &mut Conn,
        log: &LogTables,
        topic: &Topic,
        print: i64,
    ) -> Result<Standing> {
        let name = topic.to_string();
        if let Some((_, known)) = self.topics.get(&name).filter(|known| known.0 == print) {
            return Ok(known.clone());
        }
        let family = Family::read(conn, &topic.table, &log.home)?;
        let coverage = family.coverage(topic, &log.home).filter(|_| family.is_plain_table());
        let standing = match coverage.filter(|it| log.is_packed || it.values.is_none()) {
            Some(found) => Standing::Logged(found.watch, found.gap.or(family.blind_spot())),
            None => Standing::Unlogged(without_log::<Pg>(conn, topic)?),
        };
        self.topics.insert(name, (print, standing.clone()));
        Ok(standing)
    }
}

/// The log's fingerprint, or `None` on a standby.
fn log_print(answers: &[Answer]) -> Option<i64> {
    answers.first().filter(|first| first.position.run.is_some()).map(|first| first.log)
}

fn status(standing: Standing, from: Option<Position>, answer: Answer) -> FeedStatus {
    let (watch, blind_spot) = match standing {
        Standing::Logged(watch, blind_spot) => (watch, blind_spot),
        Standing::Unlogged(status) => return status,
    };
    let to = Position { watch, ..answer.position };
    // A cursor may come from a client, which must not choose another table's log with it.
    let is_same =
        from.is_some_and(|from| from.fingerprint == to.fingerprint && from.watch == to.watch);
    let logged = match (is_same && !answer.is_lost, answer.has_news) {
        (true, false) => FeedStatus::Unchanged(to.cursor()),
        (true, true) => FeedStatus::Changed(to.cursor()),
        (false, _) => FeedStatus::Restarted(to.cursor()),
    };
    blind_spot.into_iter().fold(logged, |logged, why| FeedStatus::Incomplete(Box::new(logged), why))
}

/// Checks the cursors from version 1, and those from an earlier run of the server, and forgets each
/// that cannot be gone on from. Says whether any has to be asked about again.
fn resume(
    conn: &mut Conn,
    log: &LogTables,
    subscriptions: &[(Topic, Option<Cursor>)],
    from: &mut [Option<Position>],
    answers: &[Answer],
) -> Result<bool> {
    let mut asks_again = false;
    for (((topic, _), slot), Answer { position: now, .. }) in
        subscriptions.iter().zip(from).zip(answers)
    {
        let Some(old) = slot.as_mut().filter(|old| old.run != now.run) else { continue };
        let proof = match (old.run, old.witness.filter(|_| log.is_unlogged)) {
            (None, _) => {
                let sql = Sql::<Pg>::new("SELECT 1::int8 FROM (SELECT to_regclass(").bind(&*topic.table);
                let sql = sql.text(")::oid AS rel, ").bind(&*old.watch).text(&format!(
                    "::name AS name) AS w JOIN pg_class log ON log.oid = to_regclass('{CHANGES}') WHERE {} = ",
                    fingerprint::VERSION_1
                ));
                Some(sql.bind(std::mem::replace(&mut old.fingerprint, now.fingerprint)))
            }
            (_, witness) => witness.map(|Witness { xid, stamp }| {
                asks_again = true;
                Sql::new(format!("SELECT 1::int8 FROM {CHANGES} WHERE xid = '{xid}' AND {STAMP} = {stamp} LIMIT 1"))
            }),
        };
        if proof.map_or(Ok(None), |sql| sql.unprepared().first::<(i64,)>(conn))?.is_none() {
            *slot = None;
        }
    }
    Ok(asks_again)
}

/// Reads the log and the catalog in one snapshot. With `run`, cursors are taken as in that run.
///
/// The statement costs more to plan than to run. It is prepared under a hash of its text, in the
/// transaction that uses it, which is safe behind a pooler too.
fn ask(
    conn: &mut Conn,
    log: &LogTables,
    subscriptions: &[(Topic, Option<Cursor>)],
    from: &[Option<Position>],
    run: Option<i64>,
) -> Result<Vec<Answer>> {
    let (name, statement) = poll_statement(log);
    // The planner overrates the statement, and would compile it to machine code on every poll.
    const SETUP: &str = "SET LOCAL jit = off; SET LOCAL plan_cache_mode = force_generic_plan; \
        SET LOCAL enable_seqscan = off";
    let each = |part: &dyn Fn(&Position) -> Option<String>, absent: &str| {
        array(from.iter().map(|at| at.as_ref().and_then(part).unwrap_or(absent.to_owned())))
    };
    let execute = Sql::<Pg>::new(format!(
        "EXECUTE {name}({}, {}, {}, {})",
        array(subscriptions.iter().map(|(topic, _)| &topic.table)),
        each(&|at| Some(at.watch.clone()), ""),
        each(&|at| at.snapshot_in(run.or(at.run)), ""),
        each(&|at| Some(at.deletes.to_string()), "0"),
    ));
    type Row = (String, Option<i64>, i64, i64, Option<String>, i64, i64);
    let read = |conn: &mut Conn| {
        let known = format!("SELECT 1::int8 FROM pg_prepared_statements WHERE name = '{name}'");
        if Sql::<Pg>::new(known).unprepared().first::<(i64,)>(conn)?.is_none() {
            let prepare = format!("PREPARE {name}(text[], text[], text[], text[]) AS {statement}");
            run_script(conn, &prepare)?;
        }
        execute.unprepared().load::<Row>(conn)
    };
    let rows = if is_in_transaction::<Pg>(conn) {
        run_script(conn, SETUP).and_then(|()| read(conn))?
    } else {
        in_transaction::<Pg, _>(conn, &format!("{}; {SETUP}", Pg::BEGIN_READ), read)?
    };
    let answer = |(snapshot, now, log_print, deletes, witness, table_print, flags): Row| Answer {
        position: Position {
            fingerprint: table_print ^ log_print,
            run: now,
            witness: witness.as_deref().and_then(Witness::parse),
            is_packed: log.is_packed,
            deletes,
            snapshot,
            watch: String::new(),
        },
        log: log_print,
        is_lost: flags & 1 != 0 || run.is_some_and(|run| Some(run) != now),
        has_news: flags & 2 != 0,
    };
    Ok(rows.into_iter().map(answer).collect())
}

/// The name and text of the statement of [`ask`], written once for each shape of the log.
fn poll_statement(log: &LogTables) -> &'static (String, String) {
    static WRITTEN: [[OnceLock<(String, String)>; 2]; 2] =
        [const { [const { OnceLock::new() }; 2] }; 2];
    WRITTEN[usize::from(log.is_packed)][usize::from(log.is_unlogged)]
        .get_or_init(|| write_poll(log))
}

fn write_poll(log: &LogTables) -> (String, String) {
    let witness = match log.is_packed && log.is_unlogged {
        true => format!(
            "(SELECT concat(xid, '@', {STAMP}) FROM {CHANGES} \
             WHERE xid < pg_snapshot_xmax(pg_current_snapshot()) ORDER BY xid DESC LIMIT 1)"
        ),
        false => "NULL::text".to_owned(),
    };
    // Version 1 cannot bring its state back, so without one no delete would be noticed.
    let statement = format!(
        "SELECT w.new::text, {RUN}, (SELECT {log_print}), state.deletes, {witness}, \
           {table_print} # (SELECT {survivors}), \
           (coalesce({LOST} OR {needs_state} AND state.size = 0, true)::int + 2 * EXISTS ({news})::int)::int8 \
         FROM (SELECT at, to_regclass(tab)::oid AS rel, name, nullif(old, '')::pg_snapshot AS old, \
             deletes::int8, pg_current_snapshot() AS new \
           FROM unnest($1, $2, $3, $4) WITH ORDINALITY AS asked(tab, name, old, deletes, at) OFFSET 0) AS w, \
           {STATE} ORDER BY w.at",
        log_print = fingerprint::of_log([CHANGES, LOG]),
        table_print = fingerprint::of_table(),
        survivors = if log.is_unlogged { fingerprint::SURVIVORS } else { "0" },
        needs_state = !log.is_packed,
        news = news("1"),
    );
    (format!("daytank_{:016x}", xxh3_64(statement.as_bytes())), statement)
}

/// Starts a statement by defining `w`: the span between two positions, and the name to read.
pub(super) fn with_span(from: &Position, to: &Position, watch: &str) -> Option<Sql<Pg>> {
    let sql = Sql::new("WITH w AS (SELECT ").bind(from.snapshot_in(to.run)?);
    let sql = sql.text("::pg_snapshot AS old, ").bind(&*to.snapshot).text("::pg_snapshot AS new, ");
    let sql = sql.bind(from.deletes).text(" AS deletes, ").bind(to.run?).text(" AS run, ");
    Some(sql.bind(watch).text(" AS name) "))
}

/// What follows `FROM` to give a row only if the log has lost part of the span `w`.
pub(super) fn span_is_lost() -> String {
    format!("w, {STATE} WHERE {LOST} OR w.run IS DISTINCT FROM {RUN}")
}

/// Selects the log rows of transactions that committed between the snapshots `w.old` and `w.new`:
/// those that began since, and those that were open then.
pub(super) fn news(columns: &str) -> String {
    let select = format!(
        "SELECT {columns} FROM {CHANGES} WHERE watch = w.name::text COLLATE \"default\" \
         AND pg_visible_in_snapshot(xid, w.new) AND"
    );
    format!(
        "{select} xid >= pg_snapshot_xmax(w.old) AND xid < pg_snapshot_xmax(w.new) UNION ALL \
         {select} xid = ANY (ARRAY(SELECT open FROM pg_snapshot_xip(w.old) AS open \
         WHERE pg_visible_in_snapshot(open, w.new)))"
    )
}

/// Like [`news`], with a row for each key. A statement's keys lie column after column in one array.
fn unpacked(columns: usize) -> String {
    let size = format!("cardinality(keys) / {columns}");
    let slice = |at: usize| format!("unnest(keys[{size} * {at} + 1 : {size} * {}])", at + 1);
    format!(
        "SELECT each.key FROM ({}) AS packed, LATERAL (SELECT packed.key WHERE keys IS NULL \
         UNION ALL SELECT ARRAY[{}]) AS each(key)",
        news("key, keys"),
        Vec::from_iter((0..columns).map(slice)).join(", "),
    )
}
