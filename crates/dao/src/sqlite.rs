//! SQLite.

mod catalog;
mod connect;
mod index_sql;
mod log;
mod query;
mod triggers;
mod values;

use std::sync::Arc;
use std::time::Duration;

use daytank_model::{Cursor, FeedStatus, Result, Subscription};
use diesel::QueryResult;
use diesel::SqliteConnection as Conn;
use diesel::deserialize::{self, FromSql};
use diesel::query_builder::QueryFragment;
use diesel::sqlite::Sqlite;

use crate::change_log::{Topic, TriggerSql};
use crate::connection::Link;
use crate::database::{Backend, Database, Links, PoolConnection};
use crate::dialect::{Dialect, Syntax, scalar_methods};
use crate::sql::{Sql, run_script};
use crate::table::facts::{ColumnFacts, TableFacts};
use crate::table::shape::Kind;

impl PoolConnection for Conn {
    type Dialect = Sqlite;

    fn database(link: Arc<Link<Sqlite>>) -> Database {
        Database { backend: Backend::Sqlite(Links::new(link)) }
    }
}

impl Dialect for Sqlite {
    type Connection = Conn;

    const NAME: &'static str = "SQLite";
    const EMBEDDED: bool = true;
    // A deferred transaction that reads first cannot wait for the write lock later.
    const BEGIN_WRITE: &'static str = "BEGIN IMMEDIATE";
    const BEGIN_READ: &'static str = "BEGIN";
    const FOR_UPDATE: &'static str = "";
    const SYNTAX: Syntax =
        Syntax { integer_booleans: true, case_blind_columns: true, ..Syntax::USUAL };

    scalar_methods!();

    fn connect(url: &str, timeout: Duration) -> Result<Conn> {
        connect::connect(url, timeout)
    }

    fn adopt(conn: &mut Conn, size: u32, timeout: Duration) -> Result<()> {
        connect::adopt(conn, size, timeout)
    }

    /// Backticks, because SQLite takes an unknown name in double quotes for a string.
    fn quote(name: &str) -> String {
        format!("`{}`", name.replace('`', "``"))
    }

    #[inline(always)]
    fn read<ST: 'static, T: FromSql<ST, Self> + 'static>(
        raw: &mut Option<Self::RawValue<'_>>,
    ) -> deserialize::Result<T> {
        values::read(raw)
    }

    fn describe(conn: &mut Conn, table: &str) -> Result<Option<TableFacts>> {
        catalog::describe(conn, table)
    }

    fn has_table(conn: &mut Conn, name: &str) -> Result<bool> {
        let sql = Sql::<Self>::new("SELECT 1 FROM sqlite_master WHERE name = ").bind(name);
        Ok(sql.first::<(i64,)>(conn)?.is_some())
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
        let count = Sql::<Self>::new(format!("SELECT count(*) FROM {table}")).first(conn)?;
        Ok(count.map(|(count,): (i64,)| count as u64))
    }

    fn sent_values(query: &dyn QueryFragment<Self>) -> QueryResult<String> {
        query::sent_values(query)
    }

    fn tables_planned(conn: &mut Conn, query: &dyn QueryFragment<Self>) -> Result<Vec<String>> {
        query::tables_planned(conn, query)
    }

    fn run_ddl(conn: &mut Conn, script: &str) -> Result<()> {
        run_script(conn, script)
    }

    fn trigger_sql(conn: &mut Conn, topic: &Topic) -> Result<TriggerSql> {
        triggers::trigger_sql(conn, topic)
    }

    fn poll(conn: &mut Conn, subscriptions: &[Subscription]) -> Result<Vec<FeedStatus>> {
        log::poll(conn, subscriptions)
    }

    fn changed_keys(
        topic: &Topic,
        _key: &[ColumnFacts],
        span: (&Cursor, &Cursor),
        limit: i64,
    ) -> Option<Sql<Self>> {
        log::changed_keys(topic, span, limit)
    }

    fn prune(conn: &mut Conn) -> Result<bool> {
        log::prune(conn)
    }
}
