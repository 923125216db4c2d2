use daytank_model::Result;

use super::names::quote;
use super::{Conn, Family, catalog, inserts};
use crate::catalog::{ColumnFacts, TableFacts};
use crate::dialect::{Kind, Param};
use crate::sql::Sql;
use crate::table::{Assignments, NewRow, WriteDialect};

impl<DB: Family> WriteDialect for DB {
    const CREATE_FLOORS: &'static str = "CREATE TABLE IF NOT EXISTS __daytank_versions_v1 (table_name \
        VARBINARY(1024) PRIMARY KEY, first_version BIGINT NOT NULL) ENGINE = InnoDB;\n";

    /// `INSERT IGNORE` would hide other errors. A plain insert that clashes takes a shared lock, and
    /// two writers who then both want to update the row would deadlock.
    fn unless_present(_table: &TableFacts, (key, _): (&[&str], bool)) -> Option<String> {
        let key = key.first()?;
        Some(format!(" ON DUPLICATE KEY UPDATE {key} = IF(@daytank_clash := 1, {key}, {key})"))
    }

    fn noting_clash<T>(
        conn: &mut Conn<DB>,
        insert: impl FnOnce(&mut Conn<DB>) -> Result<T>,
    ) -> Result<Option<T>> {
        Sql::<Self>::new("SET @daytank_clash = 0").execute(conn)?;
        let outcome = insert(conn)?;
        let clash = Sql::<Self>::new("SELECT CAST(@daytank_clash AS SIGNED)").first(conn)?;
        Ok((clash == Some((0_i64,))).then_some(outcome))
    }

    fn foresee(
        conn: &mut Conn<DB>,
        table: &TableFacts,
        key: &[ColumnFacts],
        values: &mut Assignments<Self>,
    ) -> Result<Option<NewRow<Self>>> {
        inserts::foresee(conn, table, key, values)
    }

    fn is_exactly(sql: Sql<Self>, column: &ColumnFacts, _: Kind, value: Param<Self>) -> Sql<Self> {
        let name = quote(&column.name);
        match catalog::kind_of(column) {
            Kind::Json => sql.text(&format!("{name} <=> CAST(")).bind(value).text(" AS JSON)"),
            Kind::Text => sql
                .text(&format!("CAST(CONVERT({name} USING utf8mb4) AS BINARY) <=> CAST("))
                .bind(value)
                .text(" AS BINARY)"),
            _ => sql.text(&format!("{name} <=> ")).bind(value),
        }
    }
}
