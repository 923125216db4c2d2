//! The SQL that installs and removes a table's triggers.
//!
//! It looks the table and the log up when it runs, so one migration serves every tenant's schema.
//! `TRUNCATE` needs no trigger: it gives the table a new file, which every poll checks.

use daytank_model::Result;
use diesel::pg::Pg;

use super::connection::Conn;
use super::coverage::{Coverage, Family};
use super::function::Function;
use super::literal::literal;
use super::log_tables::{self, LogTables};
use crate::catalog::TableFacts;
use crate::change_log::{CHANGES, Condition, Plan, TriggerDialect, TriggerSql, marker};
use crate::table::WriteDialect;

/// The table, and its partitions or children.
const MEMBERS: &str = "ARRAY(WITH RECURSIVE tree(oid) AS (SELECT target UNION \
    SELECT inhrelid FROM pg_inherits JOIN tree ON inhparent = tree.oid) TABLE tree)";

/// Statement triggers will not do for rows that can be reached from outside the tree, and would fail a
/// write that reaches a foreign table. A tree may get one wherever there is a foreign server.
const BY_STATEMENT: &str = "NOT EXISTS (SELECT FROM pg_inherits WHERE inhrelid = ANY (members) \
    AND inhparent <> ALL (members)) AND NOT EXISTS (SELECT FROM pg_class WHERE oid = ANY (members) AND (relkind = 'f' \
    OR (relkind = 'p' OR oid <> target) AND EXISTS (SELECT FROM pg_foreign_server)))";

/// Each trigger that the tree should have. A partitioned table's row trigger always fires, since new
/// partitions copy it and get no others.
///
/// A reader of version 1 looks for one trigger on each table, which has the watch's name and always
/// fires. A table on its own has such a one, and in a tree that reader stops trusting its cache.
const WANTED: &str = "SELECT c.oid AS rel, c.relispartition AND c.oid <> target AND type = 29 AS is_copy, t.* \
    FROM pg_class c, LATERAL (SELECT by_statement AND members = ARRAY[target] AND relkind = 'r') AS is_(alone), \
    LATERAL (VALUES\n\
    (CASE WHEN alone THEN stem || '_row' ELSE watch END, 29, 'INSERT OR UPDATE OR DELETE', 'FOR EACH ROW', \
    CASE WHEN by_statement AND relkind = 'r' THEN 'R' ELSE 'A' END),\n\
    (CASE WHEN alone THEN watch ELSE stem || '_insert' END, 4, 'INSERT', 'REFERENCING NEW TABLE AS new_rows', 'A'),\n\
    (stem || '_delete', 8, 'DELETE', 'REFERENCING OLD TABLE AS old_rows', 'A'),\n\
    (stem || '_update', 16, 'UPDATE', 'REFERENCING OLD TABLE AS old_rows NEW TABLE AS new_rows', 'A')\n\
    ) AS t(name, type, events, level, mode) \
    WHERE c.oid = ANY (members) AND relkind <> 'f' AND (by_statement OR type = 29)";

impl TriggerDialect for Pg {
    fn condition(conn: &mut Conn, plan: &Plan, table: &TableFacts) -> Result<Condition> {
        let Some(log) = LogTables::read(conn)?.filter(|log| log.fault.is_none()) else {
            return Ok(Condition::Faulty);
        };
        let family = Family::read(conn, &table.identity, &log.home)?;
        Ok(match family.coverage(&plan.topic, &log.home) {
            None | Some(Coverage { gap: Some(_), .. }) => Condition::Faulty,
            Some(Coverage { values: Some(values), needs_cleaning: false, .. })
                if family.has_own(&plan.topic)
                    && (plan.values_with::<Pg>(&values, table) == values
                        || (plan.topic.key.is_empty() && plan.values.is_empty())) =>
            {
                Condition::Current
            }
            Some(_) => Condition::Outdated,
        })
    }

    fn trigger_sql(conn: &mut Conn, plan: &Plan, table: &TableFacts) -> Result<TriggerSql> {
        let down = block(plan, &drop_functions(plan));
        Ok(TriggerSql { up: up(conn, plan, table, false)?, down })
    }

    fn repair_sql(conn: &mut Conn, plan: &Plan, table: &TableFacts) -> Result<String> {
        up(conn, plan, table, true)
    }

    fn uninstall_sql(_conn: &mut Conn) -> Result<String> {
        let own = |name: &str, schema: &str| {
            format!(
                "starts_with({name}, '__daytank_') AND {schema} IN \
                 (SELECT oid FROM pg_namespace WHERE nspname = ANY (current_schemas(false)))"
            )
        };
        let drop = format!(
            "FOR found_one IN SELECT format('DROP FUNCTION %s CASCADE', oid::regprocedure) AS step \
             FROM pg_proc WHERE {} UNION ALL \
             SELECT format('DROP %s %s', CASE relkind WHEN 'S' THEN 'SEQUENCE' ELSE 'TABLE' END, oid::regclass) \
             FROM pg_class WHERE relkind IN ('r', 'S') AND {} LOOP\n\
             EXECUTE found_one.step;\n\
             END LOOP;",
            own("proname", "pronamespace"),
            own("relname", "relnamespace"),
        );
        Ok(patiently("", &drop))
    }
}

/// What is right already is left alone unless `always`, since a change locks out writers and makes
/// caches reload.
fn up(conn: &mut Conn, plan: &Plan, table: &TableFacts, always: bool) -> Result<String> {
    let mut logged = Vec::new();
    if let Some(log) = LogTables::read(conn)?.filter(|_| !plan.topic.key.is_empty()) {
        let found =
            Family::read(conn, &table.identity, &log.home)?.coverage(&plan.topic, &log.home);
        logged = found.and_then(|found| found.values).unwrap_or_default();
    }
    let (key, values) = (&plan.topic.key, &plan.values_with::<Pg>(&logged, table));
    // No name has a NUL, so those mark where the block's variables go.
    let home = ("\0home\0", "\0replace(home, '''', '''''')\0");
    let source = Function { home, watch: "\0watch\0", key, values }.source();
    let piece =
        |(at, text): (usize, &str)| if at % 2 == 0 { literal(text) } else { text.to_owned() };
    let source = Vec::from_iter(source.split('\0').enumerate().map(piece)).join(" || ");

    // The function runs with its owner's rights, so a writer needs none on the log. The table's owner
    // needs it to add partitions. The last insert fails here, and not in somebody's write, if the
    // installer cannot write the log.
    let steps = format!(
        "IF target IS NULL THEN RAISE undefined_table USING MESSAGE = {missing}; END IF;\n\
         IF home IS NULL THEN RAISE 'the search path has no schema to hold the change log'; END IF;\n\
         {make_log}\n\
         source := {source};\n\
         IF {always} OR (SELECT prosrc FROM pg_proc WHERE oid = to_regprocedure(callee)) IS DISTINCT FROM source \
         OR EXISTS (SELECT rel, name, type, mode FROM ({WANTED}) AS wanted EXCEPT \
         SELECT tgrelid, tgname, tgtype, tgenabled::text FROM pg_trigger WHERE tgfoid = to_regprocedure(callee)) THEN\n\
         {drop}\n\
         EXECUTE format('CREATE FUNCTION %s RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER \
         SET search_path = pg_catalog, pg_temp SET DateStyle = ISO AS %L', callee, source);\n\
         EXECUTE format('REVOKE ALL ON FUNCTION %1$s FROM PUBLIC; GRANT EXECUTE ON FUNCTION %1$s TO %2$s', callee, \
         (SELECT relowner::regrole FROM pg_class WHERE oid = target));\n\
         FOR found_one IN SELECT * FROM ({WANTED}) AS wanted WHERE NOT is_copy LOOP\n\
         EXECUTE format('CREATE TRIGGER %I AFTER %s ON %s %s EXECUTE FUNCTION %s', found_one.name, \
         found_one.events, found_one.rel::regclass, found_one.level, callee);\n\
         END LOOP;\n\
         FOR found_one IN {WANTED} LOOP\n\
         EXECUTE format('ALTER TABLE ONLY %s ENABLE %s TRIGGER %I', found_one.rel::regclass, \
         CASE found_one.mode WHEN 'R' THEN 'REPLICA' ELSE 'ALWAYS' END, found_one.name);\n\
         END LOOP;\n\
         EXECUTE format($$INSERT INTO %s.{CHANGES} (watch) VALUES ('')$$, home);\n\
         END IF;",
        missing = literal(&format!("the table {} is not on the search path", plan.written)),
        make_log = log_tables::make_right(),
        drop = drop_functions(plan),
    );
    Ok(block(plan, &steps) + Pg::CREATE_FLOORS)
}

/// Drops the topic's function, that of version 1, and any that came along when a table was renamed.
/// A partition that was detached shares its function with the old parent, and loses only its triggers.
fn drop_functions(plan: &Plan) -> String {
    format!(
        "FOR found_one IN SELECT format('DROP TRIGGER %I ON %s', tgname, tgrelid::regclass) AS step \
         FROM pg_trigger t JOIN pg_proc p ON p.oid = tgfoid WHERE tgrelid = ANY (members) AND tgparentid = 0 \
         AND strpos(prosrc, '{key}') > 0 AND NOT EXISTS (SELECT FROM pg_inherits WHERE inhrelid = target) \
         AND EXISTS (SELECT FROM pg_trigger WHERE tgfoid = p.oid AND tgrelid <> ALL (members)) LOOP\n\
         EXECUTE found_one.step;\n\
         END LOOP;\n\
         FOR found_one IN SELECT oid::regprocedure AS name FROM pg_proc p \
         WHERE (proname IN (stem, watch) AND pronamespace = to_regnamespace(home)) \
         OR EXISTS (SELECT FROM pg_trigger WHERE tgfoid = p.oid AND tgrelid = target AND (tgname = watch OR \
         (strpos(prosrc, '{key}') > 0 AND NOT EXISTS (SELECT FROM pg_inherits WHERE inhrelid = target)))) LOOP\n\
         EXECUTE format('DROP FUNCTION %s CASCADE', found_one.name);\n\
         END LOOP;",
        key = marker("key", &plan.topic.key),
    )
}

/// Runs `steps` with variables that name the table, the log and the function.
///
/// On the table that it was made for, the watch has the name that version 1 gave it.
fn block(plan: &Plan, steps: &str) -> String {
    let variables = format!(
        "target oid := to_regclass({written});\n\
         members oid[] := {MEMBERS};\n\
         by_statement boolean := {BY_STATEMENT};\n\
         home text := coalesce((SELECT relnamespace::regnamespace::text FROM pg_class \
         WHERE oid = to_regclass('{CHANGES}')), quote_ident(current_schema()));\n\
         full_name text := coalesce((SELECT format('%s.%I', relnamespace::regnamespace, relname) FROM pg_class \
         WHERE oid = target), format('%s.%s', quote_ident(current_schema()), {bare}));\n\
         stem text := '__daytank_v2_' || left(encode(sha256(convert_to(full_name || '{key}', 'UTF8')), 'hex'), 16);\n\
         watch text := CASE full_name WHEN {identity} THEN '{watch}' ELSE stem END;\n\
         callee text := format('%s.%s()', home, stem);\n\
         source text;\n",
        written = literal(&plan.written),
        bare = literal(plan.topic.table.split_once('.').map_or("", |(_, name)| name)),
        key = marker("key", &plan.topic.key),
        identity = literal(&plan.topic.table),
        watch = plan.topic.watch(),
    );
    patiently(&variables, steps)
}

/// A lock that is waited for holds up everyone behind it. So the steps give up early, before the
/// server would look for a deadlock and pick a victim, and start again.
fn patiently(variables: &str, steps: &str) -> String {
    let body = format!(
        "\n#variable_conflict use_variable\nDECLARE\n{variables}found_one record;\n\
         old_limit text := current_setting('lock_timeout');\n\
         old_level text := current_setting('client_min_messages');\n\
         BEGIN\n\
         SET LOCAL lock_timeout = '400ms';\n\
         SET LOCAL client_min_messages = warning;\n\
         FOR attempt IN 1..20 LOOP\n\
         BEGIN\n{steps}\nEXIT;\n\
         EXCEPTION WHEN lock_not_available THEN\n\
         IF attempt = 20 THEN RAISE; END IF;\n\
         PERFORM pg_sleep(0.05);\n\
         END;\n\
         END LOOP;\n\
         PERFORM set_config('lock_timeout', old_limit, true), set_config('client_min_messages', old_level, true);\n\
         END\n"
    );
    format!("DO {};\n", literal(&body))
}
