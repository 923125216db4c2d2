//! Reading and writing a user's table.

pub(crate) mod facts;
pub(crate) mod field;
pub(crate) mod mapping;
pub(crate) mod probe;
mod returning;
pub(crate) mod shape;
mod source;
mod statements;
mod versions;
mod writer;

use std::fmt;
use std::sync::Arc;

use daytank_model::{KeyFeed, Row, RowSource, RowWriter};

pub(crate) use source::TableSource;

/// A Diesel model whose table can be cached. Derive it.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be cached",
    note = "add `#[derive(daytank::Cached)]` to `{Self}`"
)]
pub trait Cached: Row {
    /// The table's name in the Diesel schema.
    const TABLE: &'static str;

    #[doc(hidden)]
    fn shape() -> shape::Shape;

    #[doc(hidden)]
    fn mappings() -> mapping::Mappings;
}

/// The ways into one table, for one model.
#[non_exhaustive]
pub struct TableAccess<R: Row> {
    /// The table's full, quoted name, which is the same for every model of it.
    pub identity: String,
    /// Describes the model's columns and filter. It differs when the same row would read differently.
    pub fingerprint: String,
    /// Reads rows.
    pub source: Arc<dyn RowSource<R>>,
    /// Writes rows.
    pub writer: Arc<dyn RowWriter<R>>,
    /// Reads changed keys from the change log.
    pub keys: Arc<dyn KeyFeed<R::Key>>,
}

impl<R: Row> fmt::Debug for TableAccess<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TableAccess").field("identity", &self.identity).finish_non_exhaustive()
    }
}
