//! PostgreSQL.

mod catalog;
mod log;
mod query;
mod triggers;

use std::sync::Arc;
use std::time::Duration;

use daytank_model::{Cursor, Error, ErrorKind, FeedStatus, Result, Subscription};
use diesel::pg::Pg;
use diesel::query_builder::QueryFragment;
use diesel::{Connection, PgConnection as Conn, QueryResult};

use crate::change_log::{Topic, TriggerSql};
use crate::connection::Link;
use crate::database::{Backend, Database, Links, PoolConnection};
use crate::dialect::{Dialect, scalar_methods};
use crate::errors::without_password;
use crate::sql::{Sql, run_script};
use crate::table::facts::{ColumnFacts, TableFacts};
use crate::table::shape::Kind;

impl PoolConnection for Conn {
    type Dialect = Pg;

    fn database(link: Arc<Link<Pg>>) -> Database {
        Database { backend: Backend::Postgres(Links::new(link)) }
    }
}

impl Dialect for Pg {
    type Connection = Conn;

    const NAME: &'static str = "PostgreSQL";
    const EMBEDDED: bool = false;
    // Version checks and row locks rely on each statement seeing the latest commits.
    const BEGIN_WRITE: &'static str = "BEGIN ISOLATION LEVEL READ COMMITTED";
    const BEGIN_READ: &'static str = "BEGIN ISOLATION LEVEL READ COMMITTED READ ONLY";
    const FOR_UPDATE: &'static str = " FOR NO KEY UPDATE";

    scalar_methods!();

    fn connect(url: &str, timeout: Duration) -> Result<Conn> {
        Conn::establish(&with_limits(url, timeout)).map_err(|cause| {
            let cause = without_password(&cause.to_string(), url);
            Error::with_cause(ErrorKind::Unavailable, "cannot connect to PostgreSQL", cause)
        })
    }

    /// A statement that is only given up on here would keep waiting there, with its locks.
    fn begin_limited(begin: &str, limit: Duration) -> String {
        let millis = (limit.as_millis() * 9 / 10).clamp(1, i32::MAX as u128);
        format!("{begin}; SET LOCAL statement_timeout = {millis}")
    }

    fn quote(name: &str) -> String {
        format!("\"{}\"", name.replace('"', "\"\""))
    }

    fn can_store(text: &str) -> bool {
        !text.contains('\0')
    }

    fn describe(conn: &mut Conn, table: &str) -> Result<Option<TableFacts>> {
        catalog::describe(conn, table)
    }

    fn has_table(conn: &mut Conn, name: &str) -> Result<bool> {
        // Reading pg_class goes by the statement's snapshot, where a name lookup may lag behind.
        let sql = Sql::<Self>::new("SELECT 1::int8 FROM pg_class c JOIN pg_namespace n ")
            .text("ON n.oid = c.relnamespace WHERE n.nspname = ANY (current_schemas(false)) ")
            .text("AND c.relname = ");
        Ok(sql.bind(name).text("::name").first::<(i64,)>(conn)?.is_some())
    }

    fn holds(column: &ColumnFacts, kind: Kind) -> bool {
        catalog::holds(column, kind)
    }

    fn compares_oddly(
        conn: &mut Conn,
        table: &TableFacts,
        column: &ColumnFacts,
        kind: Kind,
    ) -> Result<Option<String>> {
        catalog::compares_oddly(conn, table, column, kind)
    }

    fn estimate_rows(conn: &mut Conn, table: &str) -> Result<Option<u64>> {
        let sql = Sql::<Self>::new("SELECT reltuples::int8 FROM pg_class WHERE oid = to_regclass(");
        let estimate = sql.bind(table).text(")").first::<(i64,)>(conn)?;
        Ok(estimate.and_then(|(rows,)| rows.try_into().ok()))
    }

    fn sent_values(query: &dyn QueryFragment<Self>) -> QueryResult<String> {
        query::sent_values(query)
    }

    fn tables_locked(conn: &mut Conn) -> Result<Vec<String>> {
        query::tables_locked(conn)
    }

    fn run_ddl(conn: &mut Conn, script: &str) -> Result<()> {
        // IF NOT EXISTS fails when two sessions run it at once. The number spells "daytank".
        const QUIET_TURN: &str = "SELECT pg_advisory_xact_lock(x'64617974616e6b'::int8); \
            SET LOCAL client_min_messages = warning";
        run_script(conn, QUIET_TURN)?;
        run_script(conn, script)
    }

    fn trigger_sql(conn: &mut Conn, topic: &Topic) -> Result<TriggerSql> {
        triggers::trigger_sql(conn, topic)
    }

    fn poll(conn: &mut Conn, subscriptions: &[Subscription]) -> Result<Vec<FeedStatus>> {
        log::poll(conn, subscriptions)
    }

    fn changed_keys(
        _topic: &Topic,
        key: &[ColumnFacts],
        span: (&Cursor, &Cursor),
        limit: i64,
    ) -> Option<Sql<Self>> {
        log::changed_keys(key, span, limit)
    }

    fn prune(conn: &mut Conn) -> Result<bool> {
        log::prune(conn)
    }
}

/// Adds the limits that the URL leaves out. A user's own statements cannot be moved to the
/// watchdog's thread, so only TCP can end their wait for a peer that has gone.
fn with_limits(url: &str, timeout: Duration) -> String {
    let limits = [
        ("connect_timeout", timeout.as_secs_f64().ceil() as u64),
        ("keepalives_idle", 15),
        ("keepalives_interval", 5),
        ("keepalives_count", 3),
        ("tcp_user_timeout", 30_000),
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
