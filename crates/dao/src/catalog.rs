//! What the database says of a table.

use daytank_model::{Comparison, Result};
use diesel::query_builder::QueryFragment;

use crate::connection::Driver;
use crate::dialect::{Dialect, Kind};
use crate::errors::schema_error;

/// A database's catalog.
pub trait Catalog: Driver {
    /// What the catalog says of a table, given its quoted name, or `None` if there is none.
    fn describe(conn: &mut Self::Connection, table: &str) -> Result<Option<TableFacts>>;

    /// Whether one of Daytank's own tables exists.
    fn has_table(conn: &mut Self::Connection, name: &str) -> Result<bool>;

    /// Whether a column's values can be read as this kind.
    fn holds(column: &ColumnFacts, kind: Kind) -> bool;

    /// How the database compares this column's values, when they are read as this kind.
    fn comparison(
        conn: &mut Self::Connection,
        table: &TableFacts,
        column: &ColumnFacts,
        kind: Kind,
    ) -> Result<Comparison>;

    /// A column that tables have without declaring it.
    fn hidden_column(_name: &str) -> Option<ColumnFacts> {
        None
    }

    /// A `SELECT` of these columns, which ends in its `WHERE` clause, as a statement for
    /// [`Dialect::read_in_bulk`], if that would be quicker. The statement gives no rows once a column
    /// cannot be read as its kind.
    fn bulk_statement(
        _select: &dyn QueryFragment<Self>,
        _table: &TableFacts,
        _columns: &[(&str, Kind)],
    ) -> Option<String> {
        None
    }

    /// A cheap guess at a table's size.
    fn estimate_rows(conn: &mut Self::Connection, table: &str) -> Result<Option<u64>>;
}

/// A table as the catalog has it.
#[derive(Clone, Debug)]
pub struct TableFacts {
    /// The full, quoted name.
    pub(crate) identity: String,
    /// The bare name.
    pub(crate) name: String,
    /// A name for it that no temporary table, and no table earlier in the search path, can hide.
    pub(crate) target: String,
    /// Why no trigger can log its changes, as for a view, if none can.
    pub(crate) unwatchable: Option<String>,
    /// Why no model can be built on it, if none can.
    pub(crate) refusal: Option<String>,
    /// Whether its primary key is checked only at the end of a statement or transaction.
    pub(crate) defers_key: bool,
    /// Whether an `INSERT` or a `DELETE` can return its rows.
    pub(crate) has_returning: bool,
    /// Where they cannot, what each of these columns holds if an insert leaves it out.
    pub(crate) fillers: Vec<(String, Filler)>,
    pub(crate) columns: Vec<ColumnFacts>,
}

/// Where a column gets a value from.
#[derive(Clone, Debug)]
pub(crate) enum Filler {
    /// The table's counter.
    Serial,
    /// A default that is the same each time.
    Constant,
    /// A default with this expression.
    Expression(String),
}

/// A column as the catalog has it.
#[derive(Clone, Debug)]
pub struct ColumnFacts {
    pub(crate) name: String,
    pub(crate) type_name: String,
    pub(crate) nullable: bool,
    pub(crate) primary: bool,
    /// On SQLite, the default that `REPLACE` stores in place of a NULL.
    pub(crate) replace_default: Option<String>,
    /// Whether the database always gives it its value, and refuses any other.
    pub(crate) generated: bool,
}

impl TableFacts {
    pub(crate) fn read<DB: Catalog>(conn: &mut DB::Connection, table: &str) -> Result<Self> {
        DB::describe(conn, table)?
            .ok_or_else(|| schema_error(format!("the table {table} does not exist")))
    }

    pub(crate) fn column<DB: Dialect>(&self, name: &str) -> Result<&ColumnFacts> {
        let same = |column: &&ColumnFacts| {
            column.name == name
                || (DB::SYNTAX.case_blind_columns && column.name.eq_ignore_ascii_case(name))
        };
        self.columns.iter().find(same).ok_or_else(|| {
            schema_error(format!("the table {} has no column {name:?}", self.identity))
        })
    }
}
