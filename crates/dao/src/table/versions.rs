//! Keeps a row that is deleted and made again from repeating a version.
//!
//! One row for each table holds a floor above every version removed from it, and new rows start
//! there. A stale copy of the old row then conflicts with the new one.

use std::sync::Arc;

use daytank_model::{Error, Result};

use super::facts::TableFacts;
use crate::connection::Link;
use crate::dialect::Dialect;
use crate::sql::Sql;

const TABLE: &str = "__daytank_versions_v1";

#[derive(Clone)]
pub(super) struct Versions {
    table: String,
}

impl Versions {
    pub(super) fn new(table: &TableFacts) -> Self {
        Self { table: table.identity.clone() }
    }

    /// The lowest version that a new row may have.
    pub(super) fn floor<DB: Dialect>(&self, conn: &mut DB::Connection) -> Result<Option<i64>> {
        if !DB::has_table(conn, TABLE)? {
            return Ok(None);
        }
        let sql = Sql::<DB>::new(format!("SELECT first_version FROM {TABLE} WHERE table_name = "));
        let floor = sql.bind(&*self.table).first(conn)?;
        Ok(floor.map(|(floor,)| floor))
    }

    /// Records that a row has left the table with this version. `aside` has a second connection,
    /// for a database that cannot create the table inside a transaction.
    pub(super) fn retire<DB: Dialect>(
        &self,
        conn: &mut DB::Connection,
        aside: &Arc<Link<DB>>,
        version: i64,
    ) -> Result<()> {
        let next = version.saturating_add(1);
        if self.floor::<DB>(conn)?.is_some_and(|floor| floor >= next) {
            return Ok(());
        }
        if !DB::has_table(conn, TABLE)? {
            let script = DB::SYNTAX.create_versions;
            let create = move |conn: &mut DB::Connection| DB::run_ddl(conn, script);
            let created =
                if DB::SYNTAX.transactional_ddl { create(conn) } else { aside.read(create) };
            created.map_err(|cause| {
                let message = format!("removing a versioned row needs this run: {script}");
                Error::with_cause(cause.kind(), message, cause)
            })?;
        }
        let sql = Sql::<DB>::new(format!("INSERT INTO {TABLE} VALUES (")).bind(&*self.table);
        sql.text(", ").bind(next).text(") ").text(DB::SYNTAX.raise_version).execute(conn).map(drop)
    }
}
