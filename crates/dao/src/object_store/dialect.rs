//! What the object store needs to know of each database, beyond its catalog.

use daytank_model::Result;

use crate::catalog::Catalog;
use crate::sql::Sql;

pub(crate) trait StoreDialect: Catalog {
    /// The scripts that create the store's tables.
    const MIGRATIONS: &'static [&'static str];

    /// Ends a `SELECT` whose rows nobody may delete until its transaction ends.
    const FOR_SHARE: &'static str;

    /// The length of an object's value.
    const VALUE_BYTES: &'static str = "length(value)";

    /// Ends an `INSERT` of objects, so that it replaces those that are there.
    const REPLACING: &'static str = " ON CONFLICT (set_name, object_key) DO UPDATE SET \
        accesses = excluded.accesses, used_at = excluded.used_at, \
        expires_at = excluded.expires_at, value = excluded.value";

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
    const MIGRATIONS: &'static [&'static str] = daytank_migrations::SQLITE;
    const FOR_SHARE: &'static str = "";
}

#[cfg(any(feature = "postgres", feature = "diesel-async"))]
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

/// MariaDB has no shared named lock, so rows stand in for those.
#[cfg(feature = "mariadb")]
impl StoreDialect for diesel::mariadb::Mariadb {
    const MIGRATIONS: &'static [&'static str] = daytank_migrations::MARIADB;
    const FOR_SHARE: &'static str = " LOCK IN SHARE MODE";
    const VALUE_BYTES: &'static str = "value_bytes";
    const REPLACING: &'static str = " ON DUPLICATE KEY UPDATE accesses = VALUES(accesses), \
        used_at = VALUES(used_at), expires_at = VALUES(expires_at), value = VALUES(value)";

    /// The server answers a statement that is too long by closing the connection.
    fn check_size(conn: &mut Self::Connection, bytes: usize) -> Result<()> {
        use daytank_model::{Error, ErrorKind};

        /// Room for the key and the rest of the statement.
        const OVERHEAD: usize = 4096;
        match Sql::<Self>::new("SELECT CAST(@@max_allowed_packet AS SIGNED)")
            .first::<(i64,)>(conn)?
        {
            Some((limit,)) if (bytes + OVERHEAD) as i64 > limit => Err(Error::new(
                ErrorKind::InvalidArgument,
                format!(
                    "a value of {bytes} bytes needs a max_allowed_packet above MariaDB's {limit}"
                ),
            )),
            _ => Ok(()),
        }
    }

    fn enter_writers(lock: i64) -> Vec<Sql<Self>> {
        let share =
            Sql::new("SELECT slot FROM __daytank_object_fences WHERE slot = ").bind(lock & 255);
        // The timeout has the server end a writer whose client is gone, which bounds the wait below.
        vec![Sql::new("SET idle_transaction_timeout = 20"), share.text(Self::FOR_SHARE)]
    }

    fn await_writers(lock: i64) -> Option<Sql<Self>> {
        Some(
            Sql::new("SELECT slot FROM __daytank_object_fences WHERE slot = ")
                .bind(lock & 255)
                .text(" FOR UPDATE"),
        )
    }
}
