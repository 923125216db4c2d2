//! Whether a model agrees with what the database says of its table.

use daytank_model::{Comparison, Result};

use super::shape::Shape;
use crate::catalog::{Catalog, ColumnFacts, TableFacts};
use crate::errors::schema_error;
use crate::reads::{Inputs, Reads};
use crate::sql::Words;

/// The facts of each of the model's columns, once they are known to suit it.
pub(super) fn columns<DB: Catalog>(table: &TableFacts, shape: &Shape) -> Result<Vec<ColumnFacts>> {
    if let Some(refusal) = &table.refusal {
        return Err(schema_error(refusal.clone()));
    }
    let (identity, mut columns) = (&table.identity, Vec::new());
    for (at, column) in shape.columns.iter().enumerate() {
        let (name, declared) = (column.name, table.column::<DB>(column.name).cloned());
        // The log notices that hidden keys may have been renumbered, and knows of no other columns.
        let hidden = || DB::hidden_column(name).filter(|_| shape.key.contains(&at));
        let facts = declared.or_else(|error| hidden().ok_or(error))?;
        if !DB::holds(&facts, column.kind) {
            return Err(schema_error(format!(
                "the column {name:?} of {identity} has the type {}, but {} reads it as {}",
                facts.type_name, shape.model, column.sql_type,
            )));
        }
        columns.push(facts);
    }
    Ok(columns)
}

/// How the database compares each column that is in the key or an index. The rest count as exact.
pub(super) fn comparisons<DB: Catalog>(
    conn: &mut DB::Connection,
    table: &TableFacts,
    shape: &Shape,
    facts: &[ColumnFacts],
) -> Result<Vec<Comparison>> {
    let mut found = vec![Comparison::Exact; facts.len()];
    for at in shape.compared() {
        found[at] = DB::comparison(conn, table, &facts[at], shape.columns[at].kind)?;
    }
    Ok(found)
}

/// Why a row can start or stop passing a filter with no write to it, if it can.
pub(super) fn filter<DB: Reads>(
    conn: &mut DB::Connection,
    model: &str,
    filter: &Words,
) -> Result<Option<String>> {
    let mut inputs = Inputs::default();
    DB::find_blind_spots(conn, filter, &mut inputs)?;
    if filter.keyword(&["select", "table"]).is_some() {
        inputs.add_blind_spot("reads other rows".to_owned());
    }
    Ok(inputs.blind_spot(&format!("the filter of {model}")))
}
