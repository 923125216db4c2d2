//! What the object store needs to know of each database, beyond [`Dialect`].

use crate::dialect::Dialect;
use crate::sql::Sql;

pub(super) trait StoreDialect: Dialect {
    /// The scripts that create the store's tables.
    const MIGRATIONS: &'static [&'static str];

    /// Ends a `SELECT` whose rows nobody may delete until its transaction ends.
    const FOR_SHARE: &'static str;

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
#[cfg(feature = "sqlite")]
impl StoreDialect for diesel::sqlite::Sqlite {
    const MIGRATIONS: &'static [&'static str] = daytank_migrations::SQLITE;
    const FOR_SHARE: &'static str = "";
}

#[cfg(feature = "postgres")]
impl StoreDialect for diesel::pg::Pg {
    const MIGRATIONS: &'static [&'static str] = daytank_migrations::POSTGRES;
    const FOR_SHARE: &'static str = " FOR KEY SHARE";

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
