//! MariaDB.

mod catalog;
mod connect;
mod coverage;
mod log;
mod names;
mod position;
mod query;
mod state;
mod transaction;
mod triggers;

use std::sync::Arc;
use std::time::Duration;

use daytank_model::{Cursor, FeedStatus, Result, Subscription};
use diesel::connection::{CacheSize, Connection};
use diesel::mariadb::Mariadb;
use diesel::query_builder::QueryFragment;
use diesel::{MariadbConnection as Conn, QueryResult};

use crate::change_log::{Topic, TriggerSql};
use crate::connection::Link;
use crate::database::{Backend, Database, Links, PoolConnection};
use crate::dialect::{Dialect, Syntax, scalar_methods};
use crate::sql::Sql;
use crate::table::facts::{ColumnFacts, TableFacts};
use crate::table::shape::Kind;

impl PoolConnection for Conn {
    type Dialect = Mariadb;

    fn database(link: Arc<Link<Mariadb>>) -> Database {
        Database { backend: Backend::Mariadb(Links::new(link)) }
    }
}

impl Dialect for Mariadb {
    type Connection = Conn;

    const NAME: &'static str = "MariaDB";
    const EMBEDDED: bool = false;
    // Under the default, REPEATABLE READ, a conflict would read back the row as it used to be.
    const BEGIN_WRITE: &'static str = "SET TRANSACTION ISOLATION LEVEL READ COMMITTED";
    const BEGIN_READ: &'static str = "SET TRANSACTION ISOLATION LEVEL READ COMMITTED, READ ONLY";
    const FOR_UPDATE: &'static str = " FOR UPDATE";
    const SYNTAX: Syntax = Syntax {
        bigint: "SIGNED",
        bytes: "LONGBLOB",
        null_safe_equals: "<=>",
        default_values: "() VALUES ()",
        create_versions: "CREATE TABLE IF NOT EXISTS __daytank_versions_v1 (table_name \
            VARBINARY(1024) PRIMARY KEY, first_version BIGINT NOT NULL) ENGINE = InnoDB;",
        raise_version: "ON DUPLICATE KEY UPDATE \
            first_version = greatest(first_version, VALUES(first_version))",
        integer_booleans: true,
        case_blind_columns: true,
        searches_tuples: false,
        lists_tuples_in_subquery: false,
        update_returns: false,
        transactional_ddl: false,
    };

    scalar_methods!();

    fn connect(url: &str, timeout: Duration) -> Result<Conn> {
        connect::connect(url, timeout)
    }

    fn adopt(conn: &mut Conn, _size: u32, _timeout: Duration) -> Result<()> {
        connect::check(conn)
    }

    fn begin_limited(begin: &str, limit: Duration) -> String {
        transaction::begin(begin, limit)
    }

    fn commit(conn: &mut Conn) -> QueryResult<()> {
        transaction::commit(conn)
    }

    fn rollback(conn: &mut Conn) -> QueryResult<()> {
        transaction::rollback(conn)
    }

    /// libmariadb hangs when it runs a prepared statement again that once failed amid its rows.
    fn lend(conn: &mut Conn) {
        conn.set_prepared_statement_cache_size(CacheSize::Disabled);
    }

    fn recover(conn: &mut Conn) {
        conn.set_prepared_statement_cache_size(CacheSize::Disabled);
        conn.set_prepared_statement_cache_size(CacheSize::Unbounded);
    }

    fn quote(name: &str) -> String {
        format!("`{}`", name.replace('`', "``"))
    }

    fn unless_present(key: &str) -> String {
        // `INSERT IGNORE` would hide other errors. A plain insert that clashes takes a shared lock,
        // and two writers who then both want to update the row would deadlock.
        format!(" ON DUPLICATE KEY UPDATE {key} = IF(@daytank_clash := 1, {key}, {key})")
    }

    fn noting_clash<T>(
        conn: &mut Conn,
        insert: impl FnOnce(&mut Conn) -> Result<Vec<T>>,
    ) -> Result<Vec<T>> {
        Sql::<Self>::new("SET @daytank_clash = 0").execute(conn)?;
        let rows = insert(conn)?;
        let clash = Sql::<Self>::new("SELECT CAST(@daytank_clash AS SIGNED)").first(conn)?;
        Ok(if clash == Some((0_i64,)) { rows } else { Vec::new() })
    }

    fn describe(conn: &mut Conn, table: &str) -> Result<Option<TableFacts>> {
        Ok(catalog::describe(conn, table)?.map(|table| table.facts))
    }

    /// The catalog hides a table from a user with no rights on it, who must not take it for missing.
    fn has_table(conn: &mut Conn, name: &str) -> Result<bool> {
        let sql = Sql::<Self>::new("SELECT 1 FROM information_schema.tables ")
            .text("WHERE table_schema = database() AND table_name = ");
        if sql.bind(name).first::<(i64,)>(conn)?.is_some() {
            return Ok(true);
        }
        let probe = Sql::<Self>::new(format!("SELECT 1 FROM {name} LIMIT 0")).unprepared();
        match probe.first::<(i64,)>(conn) {
            Err(error) if error.to_string().contains("command denied") => Err(error),
            outcome => Ok(outcome.is_ok()),
        }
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
        catalog::estimate_rows(conn, table)
    }

    fn sent_values(query: &dyn QueryFragment<Self>) -> QueryResult<String> {
        let mut values = Default::default();
        query.collect_binds(&mut values, &mut (), &Mariadb)?;
        Ok(format!("{values:?}"))
    }

    fn tables_planned(conn: &mut Conn, query: &dyn QueryFragment<Self>) -> Result<Vec<String>> {
        query::tables_named(conn, query)
    }

    fn run_ddl(conn: &mut Conn, script: &str) -> Result<()> {
        transaction::run_ddl(conn, script)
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
        state::prune(conn)
    }
}
