//! Finds the tables that a query reads, in its compiled program.

use daytank_model::{Error, ErrorKind, Result};
use diesel::query_builder::{AstPass, Query, QueryFragment, QueryId};
use diesel::sql_types::Untyped;
use diesel::sqlite::Sqlite;
use diesel::{QueryResult, SqliteConnection as Conn};

use crate::dialect::Dialect;
use crate::sql::{Sql, rows};

struct Explain<'q>(&'q dyn QueryFragment<Sqlite>);

pub(super) fn sent_values(query: &dyn QueryFragment<Sqlite>) -> QueryResult<String> {
    let mut values = Default::default();
    query.collect_binds(&mut values, &mut (), &Sqlite)?;
    Ok(format!("{values:?}"))
}

/// The program opens every table and index that it may read, through views and subqueries too.
pub(super) fn tables_planned(
    conn: &mut Conn,
    query: &dyn QueryFragment<Sqlite>,
) -> Result<Vec<String>> {
    // This read comes first, so that the program is compiled against the current schema.
    let catalog =
        Sql::<Sqlite>::new("SELECT rootpage, tbl_name FROM sqlite_master WHERE rootpage > 0");
    let owners: Vec<(i64, String)> = catalog.load(conn)?;
    let refuse = |why| {
        Err(Error::new(ErrorKind::InvalidArgument, format!("the query cannot be cached: {why}")))
    };
    let mut tables = Vec::new();
    for step in rows::<Sqlite, (i64, String, i64, i64, i64)>(conn, Explain(query))? {
        let (_, opcode, _, page, database) = step?;
        match (&*opcode, owners.iter().find(|(root, _)| *root == page)) {
            ("Transaction", _) if page != 0 => return refuse("it writes"),
            ("VOpen", _) => {
                return refuse("it reads a virtual table, whose changes cannot be seen");
            }
            ("OpenRead" | "ReopenIdx", Some((_, table))) if database == 0 => {
                tables.push(Sqlite::quote(table))
            }
            ("OpenRead" | "ReopenIdx", _) => {
                return refuse("it reads the schema, or another database");
            }
            _ => {}
        }
    }
    tables.sort();
    tables.dedup();
    Ok(tables)
}

impl QueryFragment<Sqlite> for Explain<'_> {
    fn walk_ast<'b>(&'b self, mut out: AstPass<'_, 'b, Sqlite>) -> QueryResult<()> {
        out.unsafe_to_cache_prepared();
        out.push_sql("EXPLAIN ");
        self.0.walk_ast(out)
    }
}

impl Query for Explain<'_> {
    type SqlType = Untyped;
}

impl QueryId for Explain<'_> {
    type QueryId = ();
    const HAS_STATIC_QUERY_ID: bool = false;
}
