use daytank_model::{Error, ErrorKind, Result};

use super::flavor::{either, is_mariadb};
use super::{Conn, Family};
use crate::object_store::StoreDialect;
use crate::sql::Sql;

/// There is no shared named lock, so rows stand in for those.
impl<DB: Family> StoreDialect for DB {
    const FOR_SHARE: &'static str = " LOCK IN SHARE MODE";
    const VALUE_BYTES: &'static str = "value_bytes";
    const REPLACING: &'static str = " ON DUPLICATE KEY UPDATE accesses = VALUES(accesses), \
        used_at = VALUES(used_at), expires_at = VALUES(expires_at), value = VALUES(value)";

    fn migrations(conn: &mut Conn<DB>) -> Result<&'static [&'static str]> {
        Ok(if is_mariadb(conn)? { daytank_migrations::MARIADB } else { daytank_migrations::MYSQL })
    }

    /// The server answers a statement that is too long by closing the connection.
    fn check_size(conn: &mut Conn<DB>, bytes: usize) -> Result<()> {
        /// Room for the key and the rest of the statement.
        const OVERHEAD: usize = 4096;
        match Sql::<Self>::new("SELECT CAST(@@max_allowed_packet AS SIGNED)")
            .first::<(i64,)>(conn)?
        {
            Some((limit,)) if (bytes + OVERHEAD) as i64 > limit => Err(Error::new(
                ErrorKind::InvalidArgument,
                format!(
                    "a value of {bytes} bytes needs a max_allowed_packet above the server's {limit}"
                ),
            )),
            _ => Ok(()),
        }
    }

    fn enter_writers(lock: i64) -> Vec<Sql<Self>> {
        let share =
            Sql::new("SELECT slot FROM __daytank_object_fences WHERE slot = ").bind(lock & 255);
        // The timeout has the server end a writer whose client is gone, which bounds the wait below.
        let timeout = format!("SET {} = 20", either("idle_transaction_timeout", "wait_timeout"));
        vec![Sql::new(timeout), share.text(Self::FOR_SHARE)]
    }

    fn await_writers(lock: i64) -> Option<Sql<Self>> {
        Some(
            Sql::new("SELECT slot FROM __daytank_object_fences WHERE slot = ")
                .bind(lock & 255)
                .text(" FOR UPDATE"),
        )
    }
}
