//! The trigger that logs a table's changes.
//!
//! `TRUNCATE` needs none: it gives the table a new file, which every poll checks.

use daytank_model::Result;
use diesel::PgConnection as Conn;
use diesel::pg::Pg;

use crate::change_log::{CHANGES, DEFAULT_RETENTION_MS, LOG, Topic, TriggerSql};
use crate::dialect::Dialect;
use crate::errors::schema_error;
use crate::sql::Sql;
use crate::table::facts::ColumnFacts;

pub(super) fn trigger_sql(conn: &mut Conn, topic: &Topic) -> Result<TriggerSql> {
    let table = topic.watchable::<Pg>(conn)?;
    let key = topic.key.iter().map(|name| table.column::<Pg>(name)).collect::<Result<Vec<_>>>()?;
    let schema = Sql::<Pg>::new(format!(
        "SELECT coalesce((SELECT relnamespace::regnamespace::text FROM pg_class \
         WHERE oid = to_regclass('{CHANGES}')), quote_ident(current_schema()))"
    ));
    let Some((Some(schema),)) = schema.first::<(Option<String>,)>(conn)? else {
        return Err(schema_error("the search path has no schema to hold the change log".into()));
    };
    let (watch, on) = (topic.watch(), &table.identity);
    let function = format!("{schema}.{watch}");

    // It runs with its owner's rights, so a writer needs none on the log, and it fires in replica
    // sessions too. What is right already is left alone, since a change would lock out
    // writers and make caches reload. The table's owner needs the function to add partitions.
    let install = format!(
        "BEGIN\n\
         IF NOT EXISTS (SELECT FROM pg_trigger t JOIN pg_proc p ON p.oid = t.tgfoid \
         WHERE t.tgrelid = {relation} AND t.tgname = '{watch}' AND p.oid = {procedure} \
         AND p.prosrc = {body} AND t.tgenabled = 'A') \
         OR EXISTS (SELECT FROM pg_trigger WHERE tgfoid = {procedure} AND tgenabled <> 'A') THEN\n\
         SET LOCAL lock_timeout = '5s';\n\
         DROP TRIGGER IF EXISTS {watch} ON {on};\n\
         CREATE OR REPLACE FUNCTION {function}() RETURNS trigger LANGUAGE plpgsql \
         SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS {body};\n\
         REVOKE ALL ON FUNCTION {function}() FROM PUBLIC;\n\
         EXECUTE format('GRANT EXECUTE ON FUNCTION %s TO %s', {procedure}, \
         (SELECT relowner::regrole FROM pg_class WHERE oid = {relation}));\n\
         CREATE TRIGGER {watch} AFTER INSERT OR UPDATE OR DELETE ON {on} \
         FOR EACH ROW EXECUTE FUNCTION {function}();\n\
         ALTER TABLE {on} ENABLE ALWAYS TRIGGER {watch};\n\
         END IF;\n\
         END",
        relation = format_args!("{}::regclass", literal(on)),
        procedure = format_args!("to_regprocedure({})", literal(&format!("{function}()"))),
        body = literal(&body(&schema, &watch, &key)),
    );
    let create_versions = Pg::SYNTAX.create_versions;
    // The last insert fails here, and not in somebody's write, if the installer cannot write the log.
    let up = format!(
        "DO {};\n{create_versions}\nDO {};\nINSERT INTO {schema}.{CHANGES} (watch) VALUES ('');\n",
        literal(&create_log(&schema)),
        literal(&install),
    );
    Ok(TriggerSql { up, down: format!("DROP FUNCTION IF EXISTS {function}() CASCADE;\n") })
}

/// Every delete from the log, by pruning or by hand, moves the horizon that cursors are held to.
fn create_log(schema: &str) -> String {
    let note_delete = format!(
        "BEGIN\n\
         UPDATE {schema}.{LOG} SET deletes = deletes + 1, horizon = least(greatest(horizon, \
         (SELECT xid FROM gone ORDER BY xid DESC LIMIT 1)), pg_snapshot_xmax(pg_current_snapshot())) \
         WHERE EXISTS (SELECT FROM gone);\n\
         RETURN NULL;\n\
         END"
    );
    format!(
        "BEGIN\n\
         CREATE TABLE IF NOT EXISTS {schema}.{LOG} (id integer PRIMARY KEY, \
         retention_ms bigint NOT NULL, prune_below xid8 NOT NULL, mark xid8 NOT NULL, \
         marked_at timestamptz NOT NULL, horizon xid8 NOT NULL, deletes bigint NOT NULL);\n\
         INSERT INTO {schema}.{LOG} VALUES (1, {DEFAULT_RETENTION_MS}, '0', '0', 'epoch', '0', 0) \
         ON CONFLICT DO NOTHING;\n\
         IF to_regclass({}) IS NULL THEN\n\
         CREATE TABLE {schema}.{CHANGES} (xid xid8 NOT NULL DEFAULT pg_current_xact_id(), \
         watch text NOT NULL, key text[]);\n\
         CREATE INDEX ON {schema}.{CHANGES} (xid);\n\
         ALTER TABLE {schema}.{CHANGES} REPLICA IDENTITY FULL;\n\
         CREATE OR REPLACE FUNCTION {schema}.{CHANGES}_deleted() RETURNS trigger \
         LANGUAGE plpgsql AS {};\n\
         CREATE TRIGGER deleted AFTER DELETE ON {schema}.{CHANGES} REFERENCING OLD TABLE AS gone \
         FOR EACH STATEMENT EXECUTE FUNCTION {schema}.{CHANGES}_deleted();\n\
         END IF;\n\
         END",
        literal(&format!("{schema}.{CHANGES}")),
        literal(&note_delete),
    )
}

/// Neither a dropped log nor a renamed key column fails the write. The latter logs a NULL key,
/// which stands for every row.
fn body(schema: &str, watch: &str, key: &[&ColumnFacts]) -> String {
    let key_of = |row: &str| {
        let parts: Vec<_> = key.iter().map(|column| as_text(row, column)).collect();
        format!("ARRAY[{}]::text[]", parts.join(", "))
    };
    let insert = format!("INSERT INTO {schema}.{CHANGES} (watch, key) VALUES ('{watch}',");
    format!(
        "DECLARE old_key text[]; new_key text[];\n\
         BEGIN\n\
         IF to_regclass({}) IS NULL THEN RETURN NULL; END IF;\n\
         BEGIN\n\
         IF TG_OP <> 'INSERT' THEN old_key := {}; END IF;\n\
         IF TG_OP <> 'DELETE' THEN new_key := {}; END IF;\n\
         EXCEPTION WHEN OTHERS THEN old_key := NULL; new_key := NULL;\n\
         END;\n\
         {insert} coalesce(new_key, old_key));\n\
         IF old_key <> new_key THEN {insert} old_key); END IF;\n\
         RETURN NULL;\n\
         END",
        literal(&format!("{schema}.{CHANGES}")),
        key_of("OLD"),
        key_of("NEW"),
    )
}

/// JSON writes dates and times in one form, whatever the writer's `DateStyle`.
fn as_text(row: &str, column: &ColumnFacts) -> String {
    let value = format!("{row}.{}", Pg::quote(&column.name));
    if column.type_name == "date" || column.type_name.starts_with("timestamp") {
        format!("to_jsonb({value}) #>> '{{}}'")
    } else {
        format!("{value}::text")
    }
}

/// Quotes text with dollars, under a tag that it does not contain.
fn literal(text: &str) -> String {
    let mut tag = "$q".to_owned();
    while text.contains(&tag) {
        tag.push('q');
    }
    format!("{tag}${text}{tag}$")
}
