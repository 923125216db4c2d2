//! The log's two tables: making them, and checking that nothing hides their rows.
//!
//! They are unlogged. That keeps them out of publications and of the write-ahead log, and makes a
//! crash or a failover show, since either leaves them empty. They have no unique key, so a dump of
//! the data can be restored on top of them.

use daytank_model::{Error, ErrorKind, Result};
use diesel::pg::Pg;

use super::connection::Conn;
use super::literal::literal;
use crate::change_log::{CHANGES, DEFAULT_RETENTION_MS, LOG};
use crate::errors::schema_error;
use crate::sql::Sql;

/// The log as the catalog has it.
#[derive(Clone, Debug)]
pub(super) struct LogTables {
    /// Its schema, quoted.
    pub(super) home: String,
    /// Whether it has the columns of version 2.
    pub(super) is_packed: bool,
    pub(super) is_unlogged: bool,
    /// What may hide its rows.
    pub(super) fault: Option<Error>,
}

const BOTH: &str = "(to_regclass('__daytank_changes_v1'), to_regclass('__daytank_log_v1'))";

const IS_PACKED: &str = "(SELECT count(*) = 3 FROM pg_attribute \
    WHERE attrelid = to_regclass('__daytank_changes_v1') AND attname IN ('keys', 'indexed', 'stamp'))";

fn has_row_security() -> String {
    format!("EXISTS (SELECT FROM pg_class WHERE oid IN {BOTH} AND row_security_active(oid))")
}

/// True if a rule or a trigger of somebody else's can drop or alter rows on their way in, if rows can
/// be deleted unnoticed, or if they would not carry their transaction's id.
fn is_tampered() -> String {
    format!(
        "(EXISTS (SELECT FROM pg_rewrite WHERE ev_class IN {BOTH}) \
         OR EXISTS (SELECT FROM pg_trigger WHERE tgrelid IN {BOTH} AND tgtype & 3 = 3 AND tgname <> 'single') \
         OR NOT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = to_regclass('{CHANGES}') \
           AND tgname = 'deleted' AND tgenabled IN ('A', 'O')) \
         OR NOT EXISTS (SELECT FROM pg_attrdef WHERE adrelid = to_regclass('{CHANGES}') AND adnum = 1 \
           AND pg_get_expr(adbin, adrelid) = 'pg_current_xact_id()'))"
    )
}

impl LogTables {
    /// `None` if there is no log.
    pub(super) fn read(conn: &mut Conn) -> Result<Option<Self>> {
        let sql = Sql::<Pg>::new(format!(
            "SELECT relnamespace::regnamespace::text, {IS_PACKED}::int::int8, \
               (relpersistence = 'u')::int::int8, {}::int::int8, {}::int::int8, \
               pg_is_in_recovery()::int::int8 \
             FROM pg_class WHERE oid = to_regclass('{CHANGES}') AND to_regclass('{LOG}') IS NOT NULL",
            has_row_security(),
            is_tampered(),
        ));
        let found: Option<(String, i64, i64, i64, i64, i64)> = sql.unprepared().first(conn)?;
        Ok(found.map(|(home, is_packed, is_unlogged, is_hidden, is_tampered, is_standby)| {
            let fault = if is_standby == 1 {
                let reason = "a standby cannot be watched, since its snapshots do not show which \
                              transactions are open: connect to the primary";
                Some(Error::new(ErrorKind::Configuration, reason))
            } else if is_hidden == 1 {
                Some(schema_error(format!(
                    "row security hides the change log from this role: as its owner, ALTER TABLE \
                     {home}.{CHANGES} DISABLE ROW LEVEL SECURITY, and the same for {home}.{LOG}"
                )))
            } else {
                (is_tampered == 1).then(|| {
                    schema_error(format!(
                        "the rules, triggers or defaults of {home}.{CHANGES} are not Daytank's, and may \
                         hide changes: call Daytank::install_triggers, which puts them right"
                    ))
                })
            };
            Self { home, is_packed: is_packed == 1, is_unlogged: is_unlogged == 1, fault }
        }))
    }
}

/// PL/pgSQL that creates, upgrades or repairs the log in the schema `home`, if there is need. It uses
/// the variable `found_one`.
///
/// Writers lock their table and then the log. Taking the locks in that order avoids a deadlock.
pub(super) fn make_right() -> String {
    let (hidden, tampered, keeper) = (has_row_security(), is_tampered(), literal(&keeper()));
    let create = literal(&format!(
        "CREATE UNLOGGED TABLE IF NOT EXISTS %1$s.{CHANGES} (xid xid8 NOT NULL, watch text NOT NULL, key text[]);\n\
         CREATE UNLOGGED TABLE IF NOT EXISTS %1$s.{LOG} (id integer NOT NULL, retention_ms bigint NOT NULL, \
         prune_below xid8 NOT NULL, mark xid8 NOT NULL, marked_at timestamptz NOT NULL, \
         horizon xid8 NOT NULL, deletes bigint NOT NULL);\n\
         TRUNCATE %1$s.{CHANGES};\n\
         ALTER TABLE %1$s.{CHANGES} ADD IF NOT EXISTS keys text[], ADD IF NOT EXISTS indexed text[], \
         ADD IF NOT EXISTS stamp timestamptz, REPLICA IDENTITY FULL;\n\
         ALTER TABLE %1$s.{CHANGES} ALTER xid SET DEFAULT pg_current_xact_id(), ALTER stamp SET DEFAULT now(), \
         ALTER keys SET STORAGE EXTERNAL, ALTER indexed SET STORAGE EXTERNAL;\n\
         CREATE INDEX IF NOT EXISTS {CHANGES}_xid_idx ON %1$s.{CHANGES} (xid);\n\
         ALTER TABLE %1$s.{LOG} DROP CONSTRAINT IF EXISTS {LOG}_pkey, REPLICA IDENTITY FULL;\n\
         DROP FUNCTION IF EXISTS %1$s.{CHANGES}_deleted(), %1$s.{KEEPER}() CASCADE;\n\
         DROP TRIGGER IF EXISTS deleted ON %1$s.{CHANGES};\n\
         CREATE FUNCTION %1$s.{KEEPER}() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER \
         SET search_path = pg_catalog, pg_temp AS %2$L;\n\
         REVOKE ALL ON FUNCTION %1$s.{KEEPER}() FROM PUBLIC;\n\
         CREATE TRIGGER deleted AFTER DELETE ON %1$s.{CHANGES} REFERENCING OLD TABLE AS gone \
         EXECUTE FUNCTION %1$s.{KEEPER}();\n\
         ALTER TABLE %1$s.{CHANGES} ENABLE ALWAYS TRIGGER deleted;\n\
         CREATE TRIGGER single BEFORE INSERT OR DELETE ON %1$s.{LOG} FOR EACH ROW EXECUTE FUNCTION %1$s.{KEEPER}();\n\
         CREATE TRIGGER seed BEFORE UPDATE ON %1$s.{LOG} EXECUTE FUNCTION %1$s.{KEEPER}();\n\
         CREATE TRIGGER retention AFTER UPDATE OF retention_ms ON %1$s.{LOG} FOR EACH ROW \
         EXECUTE FUNCTION %1$s.{KEEPER}();\n\
         UPDATE %1$s.{LOG} SET retention_ms = retention_ms;"
    ));
    format!(
        "IF to_regclass('{LOG}') IS NULL OR NOT {IS_PACKED} OR {hidden} OR {tampered} THEN\n\
         FOR found_one IN SELECT DISTINCT tgrelid::regclass AS name FROM pg_trigger JOIN pg_proc p ON p.oid = tgfoid \
         WHERE starts_with(proname, '__daytank_v') AND pronamespace = home::regnamespace \
         AND has_table_privilege(tgrelid, 'UPDATE') \
         AND (SELECT relkind FROM pg_class WHERE oid = tgrelid) <> 'f' LOOP\n\
         EXECUTE format('LOCK TABLE ONLY %s IN SHARE MODE', found_one.name);\n\
         END LOOP;\n\
         FOR found_one IN SELECT format('DROP RULE %I ON %s', rulename, ev_class::regclass) AS fix \
         FROM pg_rewrite WHERE ev_class IN {BOTH} \
         UNION ALL SELECT format('DROP TRIGGER %I ON %s', tgname, tgrelid::regclass) \
         FROM pg_trigger WHERE tgrelid IN {BOTH} AND tgtype & 3 = 3 \
         UNION ALL SELECT format('ALTER TABLE %s NO FORCE ROW LEVEL SECURITY', oid::regclass) \
         FROM pg_class WHERE oid IN {BOTH} AND relforcerowsecurity LOOP\n\
         EXECUTE found_one.fix;\n\
         END LOOP;\n\
         EXECUTE format({create}, home, {keeper});\n\
         FOR found_one IN SELECT oid::regclass AS name FROM pg_class c WHERE oid IN {BOTH} AND relpersistence = 'p' \
         AND NOT EXISTS (SELECT FROM pg_publication_rel WHERE prrelid = c.oid) LOOP\n\
         EXECUTE format('ALTER TABLE %s SET UNLOGGED', found_one.name);\n\
         END LOOP;\n\
         END IF;"
    )
}

const KEEPER: &str = "__daytank_log_v2";

/// The function behind the log's own triggers.
///
/// It keeps the state at one row, and brings that back after a crash, with the retention that it noted
/// in the table's comment. Every delete from the log, by pruning or by hand, moves the horizon that
/// cursors are held to. Ids from the future came with a dump of another server, and do not count.
fn keeper() -> String {
    format!(
        "DECLARE state text := format('%I.{LOG}', TG_TABLE_SCHEMA); size int8;\n\
         changes text := format('%I.{CHANGES}', TG_TABLE_SCHEMA);\n\
         BEGIN\n\
         IF to_regclass(state) IS NULL THEN RETURN NULL; END IF;\n\
         EXECUTE 'SELECT count(*) FROM ' || state INTO size;\n\
         IF TG_NAME = 'single' THEN\n\
         IF TG_OP = 'INSERT' AND size = 0 THEN RETURN NEW; END IF;\n\
         IF TG_OP = 'DELETE' AND size > 1 THEN RETURN OLD; END IF;\n\
         RETURN NULL;\n\
         END IF;\n\
         IF size = 0 AND to_regclass(changes) IS NOT NULL THEN\n\
         EXECUTE format($$INSERT INTO %s VALUES ($1, $2, '0', '0', 'epoch', '0', 0)$$, state) \
         USING ceil(extract(epoch FROM clock_timestamp() - '2020-01-01 00:00+0'))::int, coalesce(\
         substring(obj_description(to_regclass(state), 'pg_class') FROM '^retention_ms=([0-9]{{1,18}})$')::int8, \
         {DEFAULT_RETENTION_MS});\n\
         EXECUTE format($$INSERT INTO %s (watch) VALUES ('')$$, changes);\n\
         END IF;\n\
         IF TG_NAME = 'retention' THEN\n\
         EXECUTE format('COMMENT ON TABLE %s IS %L', state, 'retention_ms=' || NEW.retention_ms);\n\
         ELSIF TG_NAME = 'deleted' THEN\n\
         EXECUTE format($$UPDATE %s SET deletes = deletes + 1, horizon = greatest(\
         CASE WHEN horizon <= $1 THEN horizon END, '0', \
         (SELECT xid FROM gone WHERE xid <= $1 ORDER BY xid DESC LIMIT 1)) WHERE EXISTS (SELECT FROM gone)$$, state) \
         USING greatest(pg_snapshot_xmax(pg_current_snapshot()), pg_current_xact_id());\n\
         END IF;\n\
         RETURN NULL;\n\
         END"
    )
}
