//! SQL that sums up the catalog's rows on which a reader of the log relies.
//!
//! It goes by each row's `xmin`, the transaction that last wrote it. So any `ALTER` or `GRANT` shows,
//! whatever its form, and even if it has been undone by the next poll.

use daytank_model::{Error, ErrorKind, Result};
use diesel::pg::Pg;

use super::connection::Conn;
use crate::sql::Sql;

/// Defines `tree`, the table `w.rel` with its partitions or children, and `family`, which adds each
/// table through which a statement can reach those.
pub(super) const FAMILY: &str = "\
    tree(oid) AS (SELECT w.rel UNION SELECT inhrelid FROM pg_inherits JOIN tree ON inhparent = tree.oid), \
    family(oid) AS (SELECT oid FROM tree UNION \
      SELECT inhparent FROM pg_inherits JOIN family ON inhrelid = family.oid)";

/// Tells one run of the server from another. Recovery after one backend's crash starts no new
/// postmaster, but replays the write-ahead log. It is NULL on a standby.
pub(super) const RUN: &str = "CASE WHEN NOT pg_is_in_recovery() THEN hashtextextended(concat(\
    extract(epoch FROM pg_postmaster_start_time()), '/', pg_last_wal_replay_lsn()), 0) END";

/// The prepared transactions that are older than the log's state, whose id is the second of its making
/// since 2020. They have outlived a crash, and their rows in the log have not.
pub(super) const SURVIVORS: &str = "hashtextextended(ARRAY(SELECT transaction::text FROM pg_prepared_xacts \
    WHERE database = current_database() AND prepared <= ALL (SELECT timestamptz '2020-01-01 00:00+0' \
    + id * interval '1 s' FROM __daytank_log_v1) ORDER BY 1)::text, 0)";

/// The table `w.rel`: its family's files and triggers, its columns and their types, and what this
/// role may see of it. `TRUNCATE` gives a table a new file.
pub(super) fn of_table() -> String {
    format!(
        "(WITH RECURSIVE {FAMILY}, \
         types(oid) AS (SELECT atttypid FROM pg_attribute WHERE attrelid = w.rel AND atttypid >= 16384 \
           UNION SELECT part FROM types, LATERAL (SELECT refobjid FROM pg_depend \
               WHERE classid = 'pg_type'::regclass AND objid = types.oid AND refclassid = classid \
             UNION ALL SELECT atttypid FROM pg_attribute \
               WHERE attrelid = (SELECT typrelid FROM pg_type WHERE oid = types.oid)) AS parts(part) \
           WHERE part >= 16384) \
         SELECT hashtextextended(concat(row_security_active(w.rel), pg_table_is_visible(w.rel), \
           has_table_privilege(w.rel, 'SELECT'), has_any_column_privilege(w.rel, 'SELECT'), {columns}, \
           ARRAY(SELECT d.xmin FROM pg_attrdef d JOIN pg_attribute ON attrelid = adrelid AND attnum = adnum \
             WHERE adrelid = w.rel AND attgenerated <> '' ORDER BY adnum), \
           ARRAY(SELECT {member} FROM family ORDER BY oid), \
           ARRAY(SELECT concat(ARRAY(SELECT xmin FROM pg_enum WHERE enumtypid = types.oid ORDER BY oid), \
             {attributes}) FROM types ORDER BY oid)), 0))",
        columns = columns("w.rel"),
        member = relation("family.oid", "starts_with(t.tgname, '__daytank_')"),
        attributes = columns("(SELECT typrelid FROM pg_type WHERE oid = types.oid)"),
    )
}

/// The log's two tables, with all that could hide their rows, and the database that they are in.
pub(super) fn of_log(tables: [&str; 2]) -> String {
    let table = |name: &str| {
        let oid = format!("to_regclass('{name}')::oid");
        format!(
            "{}, {}, row_security_active({oid}), \
             ARRAY(SELECT xmin FROM pg_rewrite WHERE ev_class = {oid} ORDER BY oid), \
             ARRAY(SELECT xmin FROM pg_attrdef WHERE adrelid = {oid} ORDER BY adnum), \
             (SELECT relnamespace::regnamespace FROM pg_class WHERE oid = {oid})",
            relation(&oid, "true"),
            columns(&oid),
        )
    };
    format!(
        "hashtextextended(concat((SELECT oid FROM pg_database WHERE datname = current_database()), {}), 0)",
        tables.map(table).join(", ")
    )
}

fn relation(oid: &str, of_triggers: &str) -> String {
    format!(
        "concat((SELECT concat_ws('/', c.oid, c.xmin, c.relfilenode) FROM pg_class c WHERE c.oid = {oid}), \
         ARRAY(SELECT xmin FROM pg_inherits WHERE inhrelid = {oid} ORDER BY inhseqno), \
         ARRAY(SELECT concat_ws('/', t.oid, t.xmin, (SELECT xmin FROM pg_proc p WHERE p.oid = t.tgfoid)) \
           FROM pg_trigger t WHERE t.tgrelid = {oid} AND {of_triggers} ORDER BY t.tgname))"
    )
}

fn columns(oid: &str) -> String {
    format!(
        "ARRAY(SELECT xmin FROM pg_attribute WHERE attrelid = {oid} AND attnum > 0 ORDER BY attnum)"
    )
}

/// What a cursor of version 1 holds in place of all this, given the table `w.rel`, its trigger
/// `w.name`, and the log's row in `pg_class`.
pub(super) const VERSION_1: &str = "(\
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

/// Fails unless a repeatable read has just seen `table` as it was. A name and its partitions are
/// looked up as they are now, and a file that `TRUNCATE` or `ALTER` has made since looks empty.
pub(super) fn check_not_replaced(conn: &mut Conn, table: &str) -> Result<()> {
    let sql = Sql::<Pg>::new("WITH RECURSIVE w AS (SELECT to_regclass(").bind(table);
    let sql = sql.text(&format!(
        ")::oid AS rel), tree(oid) AS (SELECT rel FROM w UNION \
           SELECT inhrelid FROM pg_inherits JOIN tree ON inhparent = tree.oid) \
         SELECT count(*) FROM tree WHERE NOT EXISTS (SELECT FROM pg_class WHERE oid = tree.oid \
           AND relfilenode = coalesce(pg_relation_filenode(oid), 0) AND {SAME_NAME} OFFSET 0) \
         OR (SELECT array_agg(relid::oid ORDER BY relid::oid) FROM w, pg_partition_tree(rel)) \
           <> (SELECT array_agg(oid ORDER BY oid) FROM tree)"
    ));
    if sql.first(conn)? == Some((0_i64,)) {
        return Ok(());
    }
    Err(Error::new(ErrorKind::Timeout, format!("{table} is being replaced or rewritten")))
}

/// Whether the row of `pg_class` has the name that its table has now.
const SAME_NAME: &str = "oid = to_regclass(format('%s.%I', relnamespace::regnamespace, relname))";
