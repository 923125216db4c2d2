//! Creates the store's tables, or brings them up to date.

use std::sync::Arc;

use daytank_migrations::HISTORY_TABLE;
use daytank_model::{Error, Result};

use super::dialect::StoreDialect;
use crate::connection::{Link, change_schema};
use crate::errors::schema_error;
use crate::sql::Sql;

pub(super) fn run<DB: StoreDialect>(link: &Arc<Link<DB>>) -> Result<()> {
    // Tables that are up to date need neither a lock nor the right to create any.
    if link.read(pending::<DB>)?.is_empty() {
        return Ok(());
    }
    let migrated = change_schema(link, |conn| {
        // This waits for any other process that is migrating, so the history is read after it.
        DB::in_turn(conn, |conn| {
            pending::<DB>(conn)?.iter().try_for_each(|script| {
                DB::run_ddl(conn, script)?;
                DB::check_new_tables(conn, script)
            })
        })
    });
    migrated.map_err(|cause| {
        Error::with_cause(cause.kind(), "cannot create the object store's tables", cause)
    })
}

fn pending<DB: StoreDialect>(conn: &mut DB::Connection) -> Result<&'static [&'static str]> {
    let (scripts, mut version) = (DB::migrations(conn)?, 0);
    if DB::has_table(conn, HISTORY_TABLE)? {
        let sql = Sql::<DB>::new(format!("SELECT coalesce(max(version), 0) FROM {HISTORY_TABLE}"));
        version = sql.first::<(i64,)>(conn)?.map_or(0, |(version,)| version);
    }
    usize::try_from(version).ok().and_then(|done| scripts.get(done..)).ok_or_else(|| {
        schema_error(format!(
            "the object store's tables have version {version}, and this Daytank knows only up to \
             {}: upgrade it",
            scripts.len()
        ))
    })
}
