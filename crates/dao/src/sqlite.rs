//! SQLite.

mod binds;
mod catalog;
mod clashes;
mod connect;
mod index_sql;
mod log;
mod logged;
mod query;
mod schema;
mod triggers;
mod values;

use diesel::deserialize::{self, FromSql};
use diesel::query_builder::QueryFragment;
use diesel::sqlite::Sqlite;
use diesel::{QueryResult, SqliteConnection};

use crate::catalog::{ColumnFacts, TableFacts};
use crate::dialect::{Dialect, Kind, Param, Syntax, scalar_methods};
use crate::sql::Sql;
use crate::table::WriteDialect;

impl Dialect for Sqlite {
    type Connection = SqliteConnection;

    const NAME: &'static str = "SQLite";
    const SYNTAX: Syntax =
        Syntax { integer_booleans: true, case_blind_columns: true, ..Syntax::USUAL };

    scalar_methods!();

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

    fn sent_values(query: &dyn QueryFragment<Self>) -> QueryResult<String> {
        let mut values = Default::default();
        query.collect_binds(&mut values, &mut (), &Sqlite)?;
        Ok(format!("{values:?}"))
    }
}

impl WriteDialect for Sqlite {
    const CREATE_FLOORS: &'static str = "CREATE TABLE IF NOT EXISTS __daytank_versions_v1 \
        (table_name TEXT PRIMARY KEY, first_version BIGINT NOT NULL);\n";

    fn unless_present(_table: &TableFacts, _key: (&[&str], bool)) -> Option<String> {
        Some(" ON CONFLICT DO NOTHING".to_owned())
    }

    fn is_exactly(sql: Sql<Self>, column: &ColumnFacts, _: Kind, value: Param<Self>) -> Sql<Self> {
        sql.text(&format!("{} COLLATE BINARY IS ", Self::quote(&column.name))).bind(value)
    }
}
