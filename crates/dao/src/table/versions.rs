//! Keeps a row that is deleted and made again from repeating a version.
//!
//! One row for each table holds a floor above every version removed from it, and new rows start
//! there. A stale copy of the old row then conflicts with the new one.

use daytank_model::{Error, Result};

use super::facts::TableFacts;
use crate::dialect::Dialect;
use crate::sql::Sql;

const TABLE: &str = "__daytank_versions_v1";

pub(crate) const CREATE_VERSIONS: &str = "CREATE TABLE IF NOT EXISTS __daytank_versions_v1 \
    (table_name TEXT PRIMARY KEY, first_version BIGINT NOT NULL);";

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

    /// Records that a row has left the table with this version.
    pub(super) fn retire<DB: Dialect>(
        &self,
        conn: &mut DB::Connection,
        version: i64,
    ) -> Result<()> {
        let next = version.saturating_add(1);
        if self.floor::<DB>(conn)?.is_some_and(|floor| floor >= next) {
            return Ok(());
        }
        if !DB::has_table(conn, TABLE)? {
            DB::run_ddl(conn, CREATE_VERSIONS).map_err(|cause| {
                let message = format!("removing a versioned row needs this run: {CREATE_VERSIONS}");
                Error::with_cause(cause.kind(), message, cause)
            })?;
        }
        let sql = Sql::<DB>::new(format!("INSERT INTO {TABLE} VALUES (")).bind(&*self.table);
        let sql = sql.text(", ").bind(next).text(&format!(
            ") ON CONFLICT (table_name) DO UPDATE SET first_version = excluded.first_version \
             WHERE {TABLE}.first_version < excluded.first_version"
        ));
        sql.execute(conn).map(drop)
    }
}
