//! What the database says of a table, and whether a model agrees with it.

use daytank_model::Result;

use super::shape::Shape;
use crate::dialect::Dialect;
use crate::errors::schema_error;

/// A table as the catalog has it.
#[derive(Clone, Debug)]
pub struct TableFacts {
    /// The full, quoted name.
    pub(crate) identity: String,
    /// The bare name.
    pub(crate) name: String,
    /// Whether row triggers can be put on it, which rules out views and foreign tables.
    pub(crate) watchable: bool,
    pub(crate) columns: Vec<ColumnFacts>,
}

/// A column as the catalog has it.
#[derive(Clone, Debug)]
pub struct ColumnFacts {
    pub(crate) name: String,
    pub(crate) type_name: String,
    pub(crate) nullable: bool,
    pub(crate) primary: bool,
    /// On SQLite, the default that `REPLACE` stores in place of a NULL.
    #[cfg_attr(not(feature = "sqlite"), allow(dead_code))]
    pub(crate) stand_in: Option<String>,
    /// On SQLite, whether it is computed from other columns.
    #[cfg_attr(not(feature = "sqlite"), allow(dead_code))]
    pub(crate) generated: bool,
}

impl TableFacts {
    pub(crate) fn read<DB: Dialect>(conn: &mut DB::Connection, table: &str) -> Result<Self> {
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

    /// The facts of each of the model's columns, once they are known to suit it.
    pub(crate) fn check<DB: Dialect>(
        &self,
        conn: &mut DB::Connection,
        shape: &Shape,
    ) -> Result<Vec<ColumnFacts>> {
        let table = &self.identity;
        let mut columns = Vec::new();
        for (position, column) in shape.columns.iter().enumerate() {
            let (name, facts) = (column.name, self.column::<DB>(column.name)?);
            if !DB::holds(facts, column.kind) {
                return Err(schema_error(format!(
                    "the column {name:?} of {table} has the type {}, but {} reads it as {}",
                    facts.type_name, shape.model, column.sql_type,
                )));
            }
            if shape.compared().any(|compared| compared == position)
                && let Some(reason) = DB::compares_oddly(conn, self, facts, column.kind)?
            {
                return Err(schema_error(format!(
                    "the column {name:?} of {table} cannot be in a cache key or index, because {} \
                     compares it differently from Rust: {reason}",
                    DB::NAME,
                )));
            }
            columns.push(facts.clone());
        }
        Ok(columns)
    }
}
