//! PostgreSQL.

#[cfg(feature = "diesel-async")]
mod asynchronous;
mod binds;
mod catalog;
mod connection;
#[cfg(feature = "postgres")]
mod copy;
mod coverage;
mod cursor;
mod driver;
mod fingerprint;
mod function;
mod literal;
mod log;
mod log_tables;
mod logged;
mod query;
mod triggers;
mod writes;

use diesel::QueryResult;
use diesel::pg::{Pg, PgValue};
use diesel::query_builder::QueryFragment;

#[cfg(feature = "diesel-async")]
pub(crate) use self::asynchronous::lender;
#[cfg(feature = "diesel-async")]
pub use self::asynchronous::{AsyncPool, BlockingPg};
pub(crate) use self::connection::Conn;
use crate::dialect::{Dialect, Kind, Param, Syntax, scalar_methods};
use crate::sql::Sql;

impl Dialect for Pg {
    type Connection = Conn;

    const NAME: &'static str = "PostgreSQL";
    const SYNTAX: Syntax = Syntax {
        for_update: " FOR NO KEY UPDATE",
        plans_go_stale: true,
        untyped_results: true,
        ..Syntax::USUAL
    };

    scalar_methods!();

    fn quote(name: &str) -> String {
        format!("\"{}\"", name.replace('"', "\"\""))
    }

    /// Against text, `character` would lose its padding, and its index.
    fn operand(type_name: &str, value: Param<Self>) -> Param<Self> {
        if !catalog::is_padded(type_name) {
            return value;
        }
        Param::new(Sql::new("CAST(").bind(value).text(" AS bpchar)"))
    }

    fn can_store(text: &str) -> bool {
        !text.contains('\0')
    }

    fn fits(value: &PgValue<'_>, kind: Kind) -> bool {
        catalog::fits(value.get_oid().get(), kind)
    }

    #[cfg(feature = "postgres")]
    fn read_in_bulk<T: crate::dialect::FromRow<Self> + 'static>(
        conn: &mut Conn,
        statement: &str,
    ) -> daytank_model::Result<impl Iterator<Item = daytank_model::Result<T>>> {
        let rows = connection::with_libpq(conn).map(|conn| copy::rows(conn, statement));
        Ok(rows.transpose()?.into_iter().flatten())
    }

    fn sent_values(query: &dyn QueryFragment<Self>) -> QueryResult<String> {
        binds::sent_values(query)
    }
}
