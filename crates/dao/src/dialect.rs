//! How a database spells SQL and carries values.
//!
//! Each of this crate's jobs has a trait of its own for what else differs between databases. The
//! backends' modules implement them, and nothing else asks which database it is talking to.

mod kind;
mod param;
mod syntax;

use daytank_model::Result;
use diesel::QueryResult;
use diesel::backend::Backend;
use diesel::connection::{AnsiTransactionManager, Connection, LoadConnection};
use diesel::deserialize::{self, FromSql};
use diesel::query_builder::QueryFragment;
use diesel::r2d2::R2D2Connection;
use diesel::row::Row;

pub(crate) use self::kind::Kind;
pub use self::param::Param;
pub(crate) use self::syntax::Syntax;

/// A database that Daytank supports.
pub trait Dialect: Backend<QueryBuilder: Default> + Default + Send + Sync + 'static {
    /// Diesel's connection to it.
    type Connection: Connection<Backend = Self, TransactionManager = AnsiTransactionManager>
        + LoadConnection
        + R2D2Connection
        + 'static;

    /// Its name in messages.
    const NAME: &'static str;
    /// What its SQL can say.
    const SYNTAX: Syntax = Syntax::USUAL;

    /// Quotes a name.
    fn quote(name: &str) -> String;

    /// Makes a connection fit for use after a statement on it may have failed.
    fn recover(_conn: &mut Self::Connection) {}

    /// Reads one value of a user's row. The raw value is large, and is lent to save moving it.
    #[inline(always)]
    fn read<ST: 'static, T: FromSql<ST, Self> + 'static>(
        raw: &mut Option<Self::RawValue<'_>>,
    ) -> deserialize::Result<T> {
        T::from_nullable_sql(raw.take())
    }

    /// Binds a `BIGINT`.
    fn bind_integer(value: i64) -> Param<Self>;
    /// Binds a `TEXT`.
    fn bind_text(value: String) -> Param<Self>;
    /// Binds bytes.
    fn bind_bytes(value: Vec<u8>) -> Param<Self>;
    /// Reads a `BIGINT`.
    fn read_integer(raw: Option<Self::RawValue<'_>>) -> deserialize::Result<i64>;
    /// Reads a `TEXT`.
    fn read_text(raw: Option<Self::RawValue<'_>>) -> deserialize::Result<String>;
    /// Reads bytes.
    fn read_bytes(raw: Option<Self::RawValue<'_>>) -> deserialize::Result<Vec<u8>>;

    /// A value, ready to be compared with a column of this type.
    fn operand(_type_name: &str, value: Param<Self>) -> Param<Self> {
        value
    }

    /// Whether a column can hold this text. One that cannot is never found in a lookup.
    fn can_store(_text: &str) -> bool {
        true
    }

    /// Whether a value in a result can be read as this kind. A migration may have changed the
    /// column's type since the model was checked against it.
    fn fits(_value: &Self::RawValue<'_>, _kind: Kind) -> bool {
        true
    }

    /// Runs a statement that was made for reading in bulk. It gives no rows on a connection that cannot.
    fn read_in_bulk<T: FromRow<Self> + 'static>(
        _conn: &mut Self::Connection,
        _statement: &str,
    ) -> Result<impl Iterator<Item = Result<T>>> {
        Ok(std::iter::empty())
    }

    /// The values that a query would send, as text that differs whenever they do.
    fn sent_values(query: &dyn QueryFragment<Self>) -> QueryResult<String>;
}

/// Something that a result row is read into.
pub trait FromRow<DB: Dialect>: Sized {
    /// Reads one row.
    fn from_row<'r>(row: &impl Row<'r, DB>) -> Result<Self>;
}

/// Implements the `bind_` and `read_` methods, which differ only in the types they resolve to.
macro_rules! scalar_methods {
    () => {
        $crate::dialect::scalar_methods!(bind_integer, read_integer, i64, BigInt);
        $crate::dialect::scalar_methods!(bind_text, read_text, String, Text);
        $crate::dialect::scalar_methods!(bind_bytes, read_bytes, Vec<u8>, Binary);
    };
    ($bind:ident, $read:ident, $rust:ty, $sql:ident) => {
        fn $bind(value: $rust) -> $crate::dialect::Param<Self> {
            $crate::dialect::Param::bound::<diesel::sql_types::$sql, _>(value)
        }

        fn $read(mut raw: Option<Self::RawValue<'_>>) -> diesel::deserialize::Result<$rust> {
            Self::read::<diesel::sql_types::$sql, _>(&mut raw)
        }
    };
}

pub(crate) use scalar_methods;
