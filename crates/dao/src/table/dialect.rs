//! What differs between databases in writing a user's rows.

use daytank_model::Result;

use crate::catalog::{Catalog, ColumnFacts, TableFacts};
use crate::dialect::{Kind, Param};
use crate::sql::Sql;

/// The table of version floors.
pub(crate) const FLOORS: &str = "__daytank_versions_v1";

/// How the table of version floors stands.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Floors {
    Missing,
    Durable,
    /// A crash empties it, so a spare floor is kept beside it.
    Volatile,
}

/// The values of an insert, each with its column's name in the catalog.
pub(crate) type Assignments<DB> = Vec<(String, Param<DB>)>;

/// How to find a row once it has been inserted.
pub(crate) struct NewRow<DB> {
    pub(crate) condition: Param<DB>,
    /// Whether another row can meet the condition.
    pub(crate) may_exist: bool,
}

pub(crate) trait WriteDialect: Catalog {
    /// Creates the table of version floors, if it is missing.
    const CREATE_FLOORS: &'static str;

    /// Ends an `INSERT` so that it changes nothing if it clashes with a row, where that can be said.
    /// `key` has the quoted names of the cache key's columns, and says whether they are the primary key.
    fn unless_present(table: &TableFacts, key: (&[&str], bool)) -> Option<String>;

    /// Runs such an insert. It gives `None` for a clash, where the insert would still return a row.
    fn noting_clash<T>(
        conn: &mut Self::Connection,
        insert: impl FnOnce(&mut Self::Connection) -> Result<T>,
    ) -> Result<Option<T>> {
        insert(conn).map(Some)
    }

    /// Where an insert cannot return its row, tells how to find it, if anything does. That may take
    /// more `values`. `key` is the cache key.
    fn foresee(
        _conn: &mut Self::Connection,
        _table: &TableFacts,
        _key: &[ColumnFacts],
        _values: &mut Assignments<Self>,
    ) -> Result<Option<NewRow<Self>>> {
        Ok(None)
    }

    /// Appends the condition that a column holds this very value, whatever its collation.
    fn is_exactly(
        sql: Sql<Self>,
        column: &ColumnFacts,
        kind: Kind,
        value: Param<Self>,
    ) -> Sql<Self>;

    fn floors(conn: &mut Self::Connection) -> Result<Floors> {
        Ok(if Self::has_table(conn, FLOORS)? { Floors::Durable } else { Floors::Missing })
    }

    /// With [`Floors::Volatile`], a floor for all tables, if their own have been lost.
    fn spare_floor(_conn: &mut Self::Connection) -> Result<Option<i64>> {
        Ok(None)
    }

    /// With [`Floors::Volatile`], makes the spare floor at least this.
    fn raise_spare_floor(_conn: &mut Self::Connection, _floor: i64) -> Result<()> {
        Ok(())
    }
}
