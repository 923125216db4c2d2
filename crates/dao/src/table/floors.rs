//! Keeps a row that is deleted and made again from repeating a version.
//!
//! Each table has a floor above every version removed from it, and new rows start there. A stale copy
//! of the old row then conflicts with the new one.
//!
//! The floor is the highest of several rows: one under the table's name, and more with a suffix. A
//! transaction raises whichever no other has locked, or adds one, so it never waits for another.

use std::sync::Arc;

use daytank_model::{Error, Result};

use super::dialect::{FLOORS, Floors, WriteDialect};
use crate::connection::{Link, change_schema};
use crate::sql::Sql;

#[derive(Clone)]
pub(super) struct VersionFloor {
    table: String,
}

impl VersionFloor {
    pub(super) fn new(identity: &str) -> Self {
        Self { table: identity.to_owned() }
    }

    /// The lowest version that a new row may have.
    pub(super) fn get<DB: WriteDialect>(&self, conn: &mut DB::Connection) -> Result<Option<i64>> {
        let floors = DB::floors(conn)?;
        let spare = if floors == Floors::Volatile { DB::spare_floor(conn)? } else { None };
        Ok(self.rows::<DB>(conn, floors)?.into_iter().map(|(_, floor)| floor).max().max(spare))
    }

    /// Records that a row has left the table with this version. `aside` has a second connection, on
    /// which the table's first row is made without holding anybody up.
    pub(super) fn retire<DB: WriteDialect>(
        &self,
        conn: &mut DB::Connection,
        aside: &Arc<Link<DB>>,
        version: i64,
    ) -> Result<()> {
        let (next, mut floors) = (version.saturating_add(1), DB::floors(conn)?);
        if floors == Floors::Missing && aside.is_test() && !DB::SYNTAX.transactional_ddl {
            // Making the table would commit the test transaction.
            return Ok(());
        }
        let mut rows = self.rows::<DB>(conn, floors)?;
        if rows.iter().any(|(_, floor)| *floor >= next) {
            return Ok(());
        }
        if rows.is_empty() {
            self.prepare(conn, aside, floors).map_err(|cause| {
                let message =
                    format!("removing a versioned row needs this run: {}", DB::CREATE_FLOORS);
                Error::with_cause(cause.kind(), message, cause)
            })?;
            floors = DB::floors(conn)?;
            rows = self.rows::<DB>(conn, floors)?;
        }
        if floors == Floors::Volatile {
            DB::raise_spare_floor(conn, next)?;
        }
        for (name, _) in rows {
            let row = |sql: Sql<DB>| sql.text(" WHERE table_name = ").bind(&*name);
            let lock = row(Sql::new(format!("SELECT first_version FROM {FLOORS}")));
            if DB::EMBEDDED || lock.text(" FOR UPDATE SKIP LOCKED").first::<(i64,)>(conn)?.is_some()
            {
                let raise =
                    row(Sql::new(format!("UPDATE {FLOORS} SET first_version = ")).bind(next));
                return raise.text(" AND first_version < ").bind(next).execute(conn).map(drop);
            }
        }
        insert::<DB>(conn, &format!("{}#{:016x}", self.table, fastrand::u64(..)), next)
    }

    /// Makes the table of floors, and if that takes no waiting, the row under the table's own name.
    fn prepare<DB: WriteDialect>(
        &self,
        conn: &mut DB::Connection,
        aside: &Arc<Link<DB>>,
        floors: Floors,
    ) -> Result<()> {
        let create = |conn: &mut DB::Connection| DB::run_ddl(conn, DB::CREATE_FLOORS);
        let goes_aside = !DB::EMBEDDED && (aside.has_spare() || !DB::SYNTAX.transactional_ddl);
        if floors == Floors::Missing {
            if goes_aside { change_schema(aside, create) } else { create(conn) }?;
        }
        let table = self.table.clone();
        if DB::EMBEDDED {
            insert::<DB>(conn, &table, 0)?;
        } else if aside.has_spare() {
            // Another process may have been first, and a row with a suffix does as well.
            let _ = aside.write(move |conn| insert::<DB>(conn, &table, 0));
        }
        Ok(())
    }

    fn rows<DB: WriteDialect>(
        &self,
        conn: &mut DB::Connection,
        floors: Floors,
    ) -> Result<Vec<(String, i64)>> {
        if floors == Floors::Missing {
            return Ok(Vec::new());
        }
        let prefix = format!("{}#", self.table);
        let sql = Sql::<DB>::new(format!("SELECT table_name, first_version FROM {FLOORS}"));
        let sql = sql.text(" WHERE table_name = ").bind(&*self.table);
        let sql = sql.text(" OR substr(table_name, 1, length(").bind(&*prefix).text(")) = ");
        sql.bind(prefix).text(" ORDER BY length(table_name)").load(conn)
    }
}

fn insert<DB: WriteDialect>(conn: &mut DB::Connection, name: &str, floor: i64) -> Result<()> {
    let sql = Sql::<DB>::new(format!("INSERT INTO {FLOORS} VALUES (")).bind(name);
    sql.text(", ").bind(floor).text(")").execute(conn).map(drop)
}
