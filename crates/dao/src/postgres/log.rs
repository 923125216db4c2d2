//! Following and pruning the log.
//!
//! A cursor is a `pg_snapshot`, and the news are the rows that it could not see. A cursor on ids
//! would skip a transaction that took its id early and committed late.

use daytank_model::{Cursor, Error, ErrorKind, FeedStatus, Result, Subscription};
use diesel::PgConnection as Conn;
use diesel::pg::Pg;

use crate::change_log::{CHANGES, LOG, PRUNE_BATCH, Topic};
use crate::connection::in_transaction;
use crate::dialect::Dialect;
use crate::sql::{Sql, run_script};
use crate::table::facts::ColumnFacts;

/// Hashes what a cursor takes for granted: the server's run (a crash or a restore can take commits
/// back), the log's file, and the file, trigger and columns of the table and of each partition.
/// Recovery from one backend's crash shows only in the reset of the statistics.
/// It is NULL unless all of them have the trigger, and that writes to the log which is being read.
const FINGERPRINT: &str = "(\
    WITH RECURSIVE tree(oid) AS (SELECT w.rel UNION ALL \
      SELECT inhrelid FROM pg_inherits JOIN tree ON inhparent = tree.oid) \
    SELECT CASE WHEN bool_and(trigger IS NOT NULL) THEN hashtextextended(concat( \
      extract(epoch FROM pg_postmaster_start_time()), \
      extract(epoch FROM pg_stat_get_bgwriter_stat_reset_time()), log.oid, '/', log.relfilenode, \
      string_agg(concat_ws('/', oid, file, trigger), ' ' ORDER BY oid), \
      (SELECT string_agg(concat(attname, '/', atttypid, ARRAY(SELECT enumlabel FROM pg_enum \
         WHERE enumtypid = atttypid ORDER BY oid)), ' ' ORDER BY attnum) \
       FROM pg_attribute WHERE attrelid = w.rel AND attnum > 0)), 0) END \
    FROM (SELECT oid, (SELECT relfilenode FROM pg_class WHERE oid = tree.oid) AS file, \
      (SELECT concat_ws('/', t.oid, t.xmin, p.xmin) FROM pg_trigger t \
       JOIN pg_proc p ON p.oid = t.tgfoid AND p.pronamespace = log.relnamespace \
         AND strpos(p.prosrc, concat('INTO ', log.relnamespace::regnamespace, '.')) > 0 \
       WHERE t.tgrelid = tree.oid AND t.tgname = w.name AND t.tgenabled = 'A') AS trigger \
      FROM tree OFFSET 0) AS parts)";

struct Position<'a> {
    fingerprint: i64,
    deletes: i64,
    snapshot: &'a str,
    watch: &'a str,
}

pub(super) fn poll(conn: &mut Conn, subscriptions: &[Subscription]) -> Result<Vec<FeedStatus>> {
    let known: Vec<_> = subscriptions
        .iter()
        .map(|each| (Topic::parse(&each.topic), each.cursor.as_ref().and_then(parse)))
        .collect();
    let sql = Sql::<Pg>::new(format!(
        "SELECT CASE WHEN NOT pg_is_in_recovery() THEN w.new::text END, state.deletes, \
           w.name::text, {FINGERPRINT}, \
           ({LOST})::int::int8, EXISTS ({})::int::int8 \
         FROM (SELECT asked.*, pg_current_snapshot() AS new, (SELECT tgname FROM pg_trigger \
             WHERE tgrelid = asked.rel AND starts_with(tgname::text, asked.prefix) \
             AND tgenabled = 'A' ORDER BY tgname LIMIT 1) AS name \
           FROM (VALUES ",
        news("1"),
    ));
    let sql = sql.list(", ", known.iter().enumerate(), |sql, (at, (topic, from))| {
        let (snapshot, deletes) = from.as_ref().map_or(("", 0), |at| (at.snapshot, at.deletes));
        let sql = sql.text(&format!("({at}, to_regclass(")).bind(&*topic.table).text(")::oid, ");
        let sql = sql.bind(topic.trigger_prefix()).text(", nullif(").bind(snapshot);
        sql.text(", '')::pg_snapshot, ").bind(deletes).text(")")
    });
    let sql = sql.text(&format!(
        ") AS asked(at, rel, prefix, old, deletes) OFFSET 0) AS w \
         JOIN pg_class log ON log.oid = to_regclass('{CHANGES}') \
         LEFT JOIN (SELECT * FROM {LOG} LIMIT 1) AS state ON true ORDER BY w.at"
    ));
    type Answer = (Option<String>, Option<i64>, Option<String>, Option<i64>, Option<i64>, i64);
    // The planner overrates this statement, and would compile it to machine code on every poll.
    let begin = format!(
        "{}; SET LOCAL jit = off; SET LOCAL plan_cache_mode = force_generic_plan",
        Pg::BEGIN_READ
    );
    let answers: Vec<Answer> = in_transaction::<Pg, _>(conn, &begin, |conn| sql.load(conn))?;
    if answers.iter().any(|answer| answer.0.is_none()) {
        let reason = "a standby cannot be watched, since its snapshots do not show which transactions \
                      are open: connect to the primary";
        return Ok(vec![
            FeedStatus::Broken(Error::new(ErrorKind::Configuration, reason));
            known.len()
        ]);
    }
    let status = |(at, (topic, from)): (usize, &(Topic, Option<Position<'_>>))| {
        let Some((Some(snapshot), Some(deletes), Some(watch), Some(fingerprint), lost, changed)) =
            answers.get(at)
        else {
            return topic.unwatched();
        };
        let cursor = Cursor::new(format!("postgres1 {fingerprint} {deletes} {snapshot} {watch}"));
        match from {
            // A cursor may come from a client, which must not choose another table's log with it.
            Some(from)
                if from.fingerprint == *fingerprint && from.watch == watch && *lost == Some(0) =>
            {
                if *changed == 0 {
                    FeedStatus::Unchanged(cursor)
                } else {
                    FeedStatus::Changed(cursor)
                }
            }
            _ => FeedStatus::Restarted(cursor),
        }
    };
    Ok(known.iter().enumerate().map(status).collect())
}

/// True if rows that the old snapshot could not see may have been deleted, or time has run backward.
const LOST: &str = "pg_snapshot_xmax(w.old) > pg_snapshot_xmax(w.new) OR \
    (state.deletes <> w.deletes AND pg_snapshot_xmin(w.old) <= state.horizon)";

/// Selects the log rows of transactions that committed between the snapshots `w.old` and `w.new`:
/// those that began since, and those that were open then.
fn news(columns: &str) -> String {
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

pub(super) fn changed_keys(
    key: &[ColumnFacts],
    (from, to): (&Cursor, &Cursor),
    limit: i64,
) -> Option<Sql<Pg>> {
    let (from, to) = (parse(from)?, parse(to)?);
    let cast =
        |(at, column): (usize, &ColumnFacts)| format!("key[{}]::{}", at + 1, column.type_name);
    let parts: Vec<_> = key.iter().enumerate().map(cast).collect();
    let sql = Sql::new("WITH w AS (SELECT ").bind(from.snapshot).text("::pg_snapshot AS old, ");
    let sql = sql.bind(to.snapshot).text("::pg_snapshot AS new, ").bind(from.deletes);
    // The rows are limited before they are made distinct, so that a huge span costs no more.
    let most = limit.saturating_mul(4);
    Some(sql.text(" AS deletes, ").bind(from.watch).text(&format!(
        " AS name), logged AS (SELECT key FROM w, LATERAL ({}) AS news LIMIT {most}) \
         SELECT {} FROM (SELECT NULL::text[] AS key FROM w, {LOG} AS state \
         WHERE {LOST} OR (SELECT count(*) FROM logged) = {most} \
         UNION ALL SELECT DISTINCT key FROM logged LIMIT {limit}) AS changed",
        news("key"),
        parts.join(", "),
    )))
}

/// The oldest open transaction is marked once each retention period, and what lay below the mark
/// before goes. Rows from the future came with a dump of another server.
pub(super) fn prune(conn: &mut Conn) -> Result<bool> {
    run_script(
        conn,
        &format!(
            "UPDATE {LOG} SET prune_below = mark, mark = pg_snapshot_xmin(pg_current_snapshot()), \
             marked_at = now() WHERE extract(epoch FROM now() - marked_at) * 1000 >= retention_ms"
        ),
    )?;
    let delete = Sql::<Pg>::new(format!(
        "DELETE FROM {CHANGES} WHERE ctid = ANY (ARRAY((SELECT ctid FROM {CHANGES} \
         WHERE xid < (SELECT least(prune_below, pg_snapshot_xmin(pg_current_snapshot())) FROM {LOG}) \
         ORDER BY xid LIMIT {PRUNE_BATCH}) UNION ALL (SELECT ctid FROM {CHANGES} \
         WHERE xid >= pg_snapshot_xmax(pg_current_snapshot()) ORDER BY xid LIMIT {PRUNE_BATCH})))"
    ));
    Ok(delete.unprepared().execute(conn)? >= PRUNE_BATCH)
}

fn parse(cursor: &Cursor) -> Option<Position<'_>> {
    let mut words = cursor.as_str().strip_prefix("postgres1 ")?.splitn(4, ' ');
    Some(Position {
        fingerprint: words.next()?.parse().ok()?,
        deletes: words.next()?.parse().ok()?,
        snapshot: words.next()?,
        watch: words.next()?,
    })
}
