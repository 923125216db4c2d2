//! MariaDB.

mod binds;
mod catalog;
mod connect;
mod coverage;
mod definitions;
mod log;
mod logged;
mod names;
mod position;
mod query;
mod state;
mod transaction;
mod triggers;

use daytank_model::Result;
use diesel::connection::{CacheSize, Connection};
use diesel::mariadb::Mariadb;
use diesel::query_builder::QueryFragment;
use diesel::{MariadbConnection as Conn, QueryResult};

use crate::catalog::{ColumnFacts, TableFacts};
use crate::dialect::{Dialect, Kind, Param, Syntax, scalar_methods};
use crate::sql::Sql;
use crate::table::WriteDialect;

impl Dialect for Mariadb {
    type Connection = Conn;

    const NAME: &'static str = "MariaDB";
    const SYNTAX: Syntax = Syntax {
        bigint: "SIGNED",
        bytes: "LONGBLOB",
        null_safe_equals: "<=>",
        default_values: "() VALUES ()",
        for_update: " FOR UPDATE",
        integer_booleans: true,
        case_blind_columns: true,
        searches_tuples: false,
        lists_tuples_in_subquery: false,
        update_returns: false,
        transactional_ddl: false,
        ..Syntax::USUAL
    };

    scalar_methods!();

    fn quote(name: &str) -> String {
        format!("`{}`", name.replace('`', "``"))
    }

    /// libmariadb hangs when it runs a prepared statement again that once failed amid its rows.
    fn recover(conn: &mut Conn) {
        conn.set_prepared_statement_cache_size(CacheSize::Disabled);
        conn.set_prepared_statement_cache_size(CacheSize::Unbounded);
    }

    fn sent_values(query: &dyn QueryFragment<Self>) -> QueryResult<String> {
        let mut values = Default::default();
        query.collect_binds(&mut values, &mut (), &Mariadb)?;
        Ok(format!("{values:?}"))
    }
}

impl WriteDialect for Mariadb {
    const CREATE_FLOORS: &'static str = "CREATE TABLE IF NOT EXISTS __daytank_versions_v1 (table_name \
        VARBINARY(1024) PRIMARY KEY, first_version BIGINT NOT NULL) ENGINE = InnoDB;\n";

    /// `INSERT IGNORE` would hide other errors. A plain insert that clashes takes a shared lock, and
    /// two writers who then both want to update the row would deadlock.
    fn unless_present(_table: &TableFacts, (key, _): (&[&str], bool)) -> Option<String> {
        let key = key.first()?;
        Some(format!(" ON DUPLICATE KEY UPDATE {key} = IF(@daytank_clash := 1, {key}, {key})"))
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

    fn is_exactly(sql: Sql<Self>, column: &ColumnFacts, _: Kind, value: Param<Self>) -> Sql<Self> {
        let name = Self::quote(&column.name);
        if catalog::kind_of(column) != Kind::Text {
            return sql.text(&format!("{name} <=> ")).bind(value);
        }
        let sql = sql.text(&format!("CAST(CONVERT({name} USING utf8mb4) AS BINARY) <=> CAST("));
        sql.bind(value).text(" AS BINARY)")
    }
}
