//! Connecting, and holding a shared connection to its settings.

use std::time::Duration;

use daytank_model::{Error, ErrorKind, Result};
use diesel::Connection;
use diesel::pg::Pg;

use super::connection::Conn;
use super::literal::ascii_literal;
use crate::connection::{Baseline, Driver};
use crate::errors::{schema_error, without_password};
use crate::sql::{Sql, run_script};

/// The settings that can change an answer, in the order to set them, and then each custom one that a
/// policy, view or function reads. The server keeps no list of those.
const SETTINGS: &str = r"
    SELECT name, current_setting(name, true) FROM (
      SELECT * FROM unnest(ARRAY['client_encoding', 'session_authorization', 'role', 'search_path',
        'row_security', 'TimeZone', 'DateStyle', 'IntervalStyle', 'extra_float_digits', 'bytea_output',
        'standard_conforming_strings', 'transform_null_equals', 'array_nulls', 'lc_numeric', 'lc_time',
        'lc_monetary', 'default_text_search_config', 'session_replication_role', 'gin_fuzzy_search_limit'
      ]) WITH ORDINALITY AS fixed(name, place)
      UNION
      SELECT (regexp_matches(source, $$current_setting\s*\(\s*'+(\w+(?:\.\w+)+)'$$, 'gi'))[1], NULL FROM (
        SELECT concat(qual, with_check) FROM pg_policies
        UNION ALL SELECT CASE prosrc WHEN '' THEN pg_get_functiondef(oid) ELSE prosrc END
          FROM pg_proc WHERE oid >= 16384
        UNION ALL SELECT pg_get_viewdef(ev_class) FROM pg_rewrite
          WHERE oid >= 16384 AND ev_action ~ ':funcid (2077|3294) '
      ) AS sources(source)
    ) AS settings ORDER BY place, name";

impl Driver for Pg {
    const EMBEDDED: bool = false;
    // Version checks and row locks rely on each statement seeing the latest commits.
    const BEGIN_WRITE: &'static str = "BEGIN ISOLATION LEVEL READ COMMITTED";
    const BEGIN_READ: &'static str = "BEGIN ISOLATION LEVEL READ COMMITTED READ ONLY";
    /// The follower must not queue behind a migration of one table.
    const BEGIN_FROZEN: &'static str =
        "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL lock_timeout = 50";

    fn connect(url: &str, timeout: Duration) -> Result<Conn> {
        Conn::establish(&with_limits(url, timeout)).map_err(|cause| {
            let cause = without_password(&cause.to_string(), url);
            Error::with_cause(ErrorKind::Unavailable, "cannot connect to PostgreSQL", cause)
        })
    }

    fn check_baseline(conn: &mut Conn) -> Result<()> {
        check_version(conn)
    }

    fn baseline(conn: &mut Conn) -> Result<Baseline> {
        let settings: Vec<(String, Option<String>)> =
            Sql::<Pg>::new(SETTINGS).unprepared().load(conn)?;
        let pin = |(name, value): &(String, Option<String>)| {
            let value = match value {
                // Unless it is listed, the schema of temporary tables comes first.
                Some(path) if name == "search_path" && !path.contains("pg_temp") => {
                    ascii_literal(format!("{path}, pg_temp").trim_start_matches([',', ' ']))
                }
                value => value.as_deref().map_or("NULL".to_owned(), ascii_literal),
            };
            let name = ascii_literal(name);
            format!(
                ", CASE WHEN current_setting({name}, true) IS DISTINCT FROM {value} \
                 THEN set_config({name}, {value}, true) END"
            )
        };
        // The first column fails on a connection that was left with uncommitted writes.
        Ok(Baseline::Transaction(format!(
            "SELECT CASE WHEN pg_current_xact_id_if_assigned() IS NOT NULL \
             THEN current_setting('a connection was left in a transaction') END{}",
            settings.iter().map(pin).collect::<String>()
        )))
    }

    /// A pooler keeps the client's start-up message to itself, and passes the name on with `SET`.
    fn baseline_behind_pooler(conn: &mut Conn, url: &str) -> Result<Option<Baseline>> {
        check_version(conn)?;
        let sql = "SELECT source, setting FROM pg_settings WHERE name = 'application_name'";
        let found: Option<(String, String)> = Sql::<Pg>::new(sql).unprepared().first(conn)?;
        let is_renamed =
            url.contains("application_name") || std::env::var_os("PGAPPNAME").is_some();
        if found
            .is_some_and(|(source, name)| source == "client" && (is_renamed || name == "daytank"))
        {
            return Ok(None);
        }
        Self::baseline(conn).map(Some)
    }

    fn settings_script(_conn: &mut Conn) -> Result<String> {
        const AS_CONNECTED: &str = "RESET ALL; RESET SESSION AUTHORIZATION; RESET ROLE; DISCARD TEMP; \
            SET TIME ZONE 'UTC'; SET client_encoding = 'UTF8'";
        Ok(AS_CONNECTED.to_owned())
    }

    fn is_read_only(conn: &mut Conn) -> Result<bool> {
        let sql = Sql::<Pg>::new("SELECT current_setting('transaction_read_only')").unprepared();
        Ok(sql.first::<(String,)>(conn)?.is_some_and(|(setting,)| setting == "on"))
    }

    /// A statement that is only given up on here would keep waiting there, with its locks.
    fn begin_script(begin: &str, baseline: Option<&str>, limit: Duration) -> String {
        let millis = (limit.as_millis() * 9 / 10).clamp(1, i32::MAX as u128);
        format!("{begin}; SET LOCAL statement_timeout = {millis}; {}", baseline.unwrap_or_default())
    }

    fn run_ddl(conn: &mut Conn, script: &str) -> Result<()> {
        // IF NOT EXISTS fails when two sessions run it at once. The number spells "daytank".
        const QUIET_TURN: &str = "SELECT pg_advisory_xact_lock(x'64617974616e6b'::int8); \
            SET LOCAL client_min_messages = warning";
        run_script(conn, QUIET_TURN)?;
        run_script(conn, script)
    }

    /// A subscriber stops at the first change to a table that it lacks.
    fn check_new_tables(conn: &mut Conn, script: &str) -> Result<()> {
        let sql = Sql::<Pg>::new(
            "SELECT pubname::text FROM pg_publication_tables WHERE starts_with(tablename, '__daytank_') \
             AND EXISTS (SELECT FROM pg_replication_slots WHERE database = current_database()) \
             AND strpos(",
        );
        match sql.bind(script).text(", tablename) > 0").unprepared().first::<(String,)>(conn)? {
            None => Ok(()),
            Some((publication,)) => Err(schema_error(format!(
                "the publication {publication:?} would take in Daytank's new tables, and stop each \
                 subscriber that lacks them. Run this on every subscriber, and then here: {script}"
            ))),
        }
    }
}

/// Adds the limits that the URL leaves out. A user's own statements cannot be moved to the
/// watchdog's thread, so only TCP can end their wait for a peer that has gone.
fn with_limits(url: &str, timeout: Duration) -> String {
    let seconds = timeout.as_secs_f64().ceil().to_string();
    let limits = [
        ("connect_timeout", &*seconds),
        ("keepalives_idle", "15"),
        ("keepalives_interval", "5"),
        ("keepalives_count", "3"),
        ("tcp_user_timeout", "30000"),
        ("fallback_application_name", "daytank"),
    ];
    let missing = limits.into_iter().filter(|(name, _)| !url.contains(name));
    missing.fold(url.to_owned(), |url, (name, value)| {
        let separator = match (url.contains("://"), url.contains('?')) {
            (false, _) => ' ',
            (true, false) => '?',
            (true, true) => '&',
        };
        format!("{url}{separator}{name}={value}")
    })
}

#[test]
fn limits_are_added_in_the_urls_own_form_and_replace_none() {
    let limited = |url| with_limits(url, Duration::from_millis(1500));
    assert!(
        limited("postgres://h/d").starts_with("postgres://h/d?connect_timeout=2&keepalives_idle=")
    );
    let pairs = limited("host=h keepalives_idle=1");
    assert!(pairs.starts_with("host=h keepalives_idle=1 connect_timeout=2 keepalives_interval="));
}

/// Version 13 brought the transaction ids of 64 bits that the log goes by.
fn check_version(conn: &mut Conn) -> Result<()> {
    let sql = "SELECT current_setting('server_version') WHERE current_setting('server_version_num')::int < 130000";
    Sql::<Pg>::new(sql).unprepared().first::<(String,)>(conn)?.map_or(Ok(()), |(version,)| {
        let message = format!("the server is PostgreSQL {version}, and Daytank needs 13 or later");
        Err(Error::new(ErrorKind::Configuration, message))
    })
}
