//! What the object store needs to know of each database, beyond its catalog.

use daytank_model::Result;

use crate::catalog::Catalog;
use crate::sql::Sql;

pub(crate) trait StoreDialect: Catalog {
    /// Ends a `SELECT` whose rows nobody may delete until its transaction ends.
    const FOR_SHARE: &'static str;

    /// The length of an object's value.
    const VALUE_BYTES: &'static str = "length(value)";

    /// Ends an `INSERT` of objects, so that it replaces those that are there.
    const REPLACING: &'static str = " ON CONFLICT (set_name, object_key) DO UPDATE SET \
        accesses = excluded.accesses, used_at = excluded.used_at, \
        expires_at = excluded.expires_at, value = excluded.value";

    /// The scripts that create the store's tables.
    fn migrations(conn: &mut Self::Connection) -> Result<&'static [&'static str]>;

    /// Fails if the server would not take a value of this size.
    fn check_size(_conn: &mut Self::Connection, _bytes: usize) -> Result<()> {
        Ok(())
    }

    /// The statements that mark a transaction as a writer under `lock`, where
    /// [`StoreDialect::join_writers`] cannot.
    fn enter_writers(_lock: i64) -> Vec<Sql<Self>> {
        Vec::new()
    }

    /// Adds columns to a `SELECT` that mark its transaction as a writer under `lock`, until it ends.
    fn join_writers(select: Sql<Self>, _lock: i64) -> Sql<Self> {
        select
    }

    /// Waits until the present writers under `lock` have ended.
    fn await_writers(_lock: i64) -> Option<Sql<Self>> {
        None
    }
}

/// A commit here is a call in this process, so none can still be on its way.
#[cfg(feature = "system-sqlite")]
impl StoreDialect for diesel::sqlite::Sqlite {
    const FOR_SHARE: &'static str = "";

    fn migrations(_conn: &mut Self::Connection) -> Result<&'static [&'static str]> {
        Ok(daytank_migrations::SQLITE)
    }
}

#[cfg(any(feature = "postgres", feature = "diesel-async"))]
impl StoreDialect for diesel::pg::Pg {
    const FOR_SHARE: &'static str = " FOR KEY SHARE";

    fn migrations(_conn: &mut Self::Connection) -> Result<&'static [&'static str]> {
        Ok(daytank_migrations::POSTGRES)
    }

    fn join_writers(select: Sql<Self>, lock: i64) -> Sql<Self> {
        // The timeout has the server end a writer whose client is gone, which bounds the wait below.
        let select =
            select.text(", set_config('idle_in_transaction_session_timeout', '20s', true)");
        select.text(", pg_advisory_xact_lock_shared(").bind(lock).text(")")
    }

    fn await_writers(lock: i64) -> Option<Sql<Self>> {
        Some(Sql::new("SELECT pg_advisory_xact_lock(").bind(lock).text(")"))
    }
}
