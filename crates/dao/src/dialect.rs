//! What differs between databases. Each backend's module implements this, and nothing else in the
//! crate asks which database it is talking to.

mod syntax;

use std::time::Duration;

use daytank_model::{Cursor, FeedStatus, Result, Subscription};
use diesel::QueryResult;
use diesel::backend::Backend;
use diesel::connection::{AnsiTransactionManager, Connection, LoadConnection, TransactionManager};
use diesel::deserialize::{self, FromSql};
use diesel::query_builder::QueryFragment;
use diesel::r2d2::R2D2Connection;

pub(crate) use self::syntax::Syntax;
use crate::change_log::{Topic, TriggerSql};
use crate::sql::{Param, Sql};
use crate::table::facts::{ColumnFacts, TableFacts};
use crate::table::shape::Kind;

/// A database that Daytank supports.
pub trait Dialect: Backend<QueryBuilder: Default> + Default + Send + Sync + 'static {
    /// Diesel's connection to it.
    type Connection: Connection<Backend = Self, TransactionManager = AnsiTransactionManager>
        + LoadConnection
        + R2D2Connection
        + 'static;

    /// Its name in messages.
    const NAME: &'static str;
    /// Whether it is a library in this process, which cannot fall silent and has one writer.
    const EMBEDDED: bool;
    /// Starts a transaction that will write.
    const BEGIN_WRITE: &'static str;
    /// Starts a transaction that only reads.
    const BEGIN_READ: &'static str;
    /// Ends a `SELECT` that locks its rows.
    const FOR_UPDATE: &'static str;
    /// What its SQL can say.
    const SYNTAX: Syntax = Syntax::USUAL;

    /// `begin`, with a limit that the server itself puts on each statement of the transaction.
    fn begin_limited(begin: &str, _limit: Duration) -> String {
        begin.to_owned()
    }

    /// Commits a transaction that [`Dialect::begin_limited`] began.
    fn commit(conn: &mut Self::Connection) -> QueryResult<()> {
        AnsiTransactionManager::commit_transaction(conn)
    }

    /// Rolls such a transaction back.
    fn rollback(conn: &mut Self::Connection) -> QueryResult<()> {
        AnsiTransactionManager::rollback_transaction(conn)
    }

    /// Gets a connection ready for the user's own statements. `recover` follows.
    fn lend(_conn: &mut Self::Connection) {}

    /// Makes a connection fit for use after a statement on it may have failed.
    fn recover(_conn: &mut Self::Connection) {}

    /// Connects, and gets the connection ready for use.
    fn connect(url: &str, timeout: Duration) -> Result<Self::Connection>;

    /// Gets a connection from an application's pool of `size` ready for use.
    fn adopt(_conn: &mut Self::Connection, _size: u32, _timeout: Duration) -> Result<()> {
        Ok(())
    }

    /// Quotes a name.
    fn quote(name: &str) -> String;

    /// Ends an `INSERT` so that it changes nothing if it clashes with a row. `key` is the quoted name
    /// of one of the key's columns.
    fn unless_present(_key: &str) -> String {
        " ON CONFLICT DO NOTHING".to_owned()
    }

    /// Runs such an insert, and returns its rows, or none if it clashed.
    fn noting_clash<T>(
        conn: &mut Self::Connection,
        insert: impl FnOnce(&mut Self::Connection) -> Result<Vec<T>>,
    ) -> Result<Vec<T>> {
        insert(conn)
    }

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

    /// Whether a column can hold this text. One that cannot is never found in a lookup.
    fn can_store(_text: &str) -> bool {
        true
    }

    /// What the catalog says of a table, given its quoted name, or `None` if there is none.
    fn describe(conn: &mut Self::Connection, table: &str) -> Result<Option<TableFacts>>;

    /// Whether one of Daytank's own tables exists.
    fn has_table(conn: &mut Self::Connection, name: &str) -> Result<bool>;

    /// Whether a column's values can be read as this kind.
    fn holds(column: &ColumnFacts, kind: Kind) -> bool;

    /// Why the database would compare this column differently from Rust, if it would.
    fn compares_oddly(
        conn: &mut Self::Connection,
        table: &TableFacts,
        column: &ColumnFacts,
        kind: Kind,
    ) -> Result<Option<String>>;

    /// A cheap guess at a table's size.
    fn estimate_rows(conn: &mut Self::Connection, table: &str) -> Result<Option<u64>>;

    /// The values that a query would send, as text that differs whenever they do.
    fn sent_values(query: &dyn QueryFragment<Self>) -> QueryResult<String>;

    /// The tables that a query is about to read, where the database can tell beforehand.
    fn tables_planned(
        _conn: &mut Self::Connection,
        _query: &dyn QueryFragment<Self>,
    ) -> Result<Vec<String>> {
        Ok(Vec::new())
    }

    /// The tables that this transaction has read, where the database can tell afterwards.
    fn tables_locked(_conn: &mut Self::Connection) -> Result<Vec<String>> {
        Ok(Vec::new())
    }

    /// Runs a script that creates Daytank's own tables or triggers, safely against other processes
    /// that do the same. The caller has begun a transaction, where one can hold DDL.
    fn run_ddl(conn: &mut Self::Connection, script: &str) -> Result<()>;

    /// The SQL that starts and stops logging a topic's changes.
    fn trigger_sql(conn: &mut Self::Connection, topic: &Topic) -> Result<TriggerSql>;

    /// See [`daytank_model::ChangeFeed::poll`].
    fn poll(conn: &mut Self::Connection, subscriptions: &[Subscription])
    -> Result<Vec<FeedStatus>>;

    /// Selects up to `limit` distinct keys that changed between two cursors, with a row of NULLs
    /// among them if the log has lost part of that span.
    fn changed_keys(
        topic: &Topic,
        key: &[ColumnFacts],
        span: (&Cursor, &Cursor),
        limit: i64,
    ) -> Option<Sql<Self>>;

    /// Deletes a batch of log rows that are past their retention, and says whether more are left.
    fn prune(conn: &mut Self::Connection) -> Result<bool>;
}

/// Implements the `bind_` and `read_` methods, which differ only in the types they resolve to.
macro_rules! scalar_methods {
    () => {
        $crate::dialect::scalar_methods!(bind_integer, read_integer, i64, BigInt);
        $crate::dialect::scalar_methods!(bind_text, read_text, String, Text);
        $crate::dialect::scalar_methods!(bind_bytes, read_bytes, Vec<u8>, Binary);
    };
    ($bind:ident, $read:ident, $rust:ty, $sql:ident) => {
        fn $bind(value: $rust) -> $crate::sql::Param<Self> {
            $crate::table::field::bound::<diesel::sql_types::$sql, _, _>(value)
        }

        fn $read(mut raw: Option<Self::RawValue<'_>>) -> diesel::deserialize::Result<$rust> {
            Self::read::<diesel::sql_types::$sql, _>(&mut raw)
        }
    };
}

pub(crate) use scalar_methods;
