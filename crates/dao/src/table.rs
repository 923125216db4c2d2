//! Reading and writing a user's table.

mod check;
mod dialect;
pub(crate) mod embedded;
pub(crate) mod field;
mod floors;
mod insert;
pub(crate) mod mapping;
pub(crate) mod probe;
mod returning;
pub(crate) mod shape;
mod source;
mod statements;
mod writer;

use std::fmt;
use std::sync::Arc;

use daytank_model::{Comparison, KeyFeed, Result, Row, RowSource, RowWriter};

pub(crate) use self::dialect::{Assignments, FLOORS, Floors, NewRow, WriteDialect};
use self::source::TableSource;
use self::statements::Statements;
use self::writer::TableWriter;
use crate::catalog::TableFacts;
use crate::change_log::{LogDialect, Plan, Topic};
use crate::connection::Link;
use crate::reads::Reads;
use crate::sql::Words;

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
    plan: Plan,
}

impl<R: Row> TableAccess<R> {
    pub(crate) fn plan(self) -> Plan {
        self.plan
    }
}

/// Checks a model against its table. `aside` is the link that the change log is read on.
pub(crate) fn open<R: Cached, DB: WriteDialect + LogDialect + Reads>(
    link: &Arc<Link<DB>>,
    aside: &Arc<Link<DB>>,
) -> Result<TableAccess<R>> {
    let shape = R::shape();
    let mapping = R::mappings().take::<R, DB>(shape.model)?;
    let filter = mapping.filter.as_ref().map(|filter| Words::of(filter.fragment())).transpose()?;
    let (name, model) = (mapping.table.clone(), shape.model);
    let (table, facts, comparisons, blind_spot) = link.read(move |conn| {
        let table = TableFacts::read::<DB>(conn, &name)?;
        let facts = check::columns::<DB>(&table, &R::shape())?;
        let comparisons = check::comparisons::<DB>(conn, &table, &R::shape(), &facts)?;
        let blind_spot = filter.as_ref().map(|filter| check::filter::<DB>(conn, model, filter));
        Ok((table, facts, comparisons, blind_spot.transpose()?.flatten()))
    })?;
    let names =
        |positions: Vec<usize>| positions.iter().map(|&at| facts[at].name.clone()).collect();
    let topic = Topic { table: table.identity.clone(), key: names(shape.key.to_vec()) };
    let mut narrowing = shape.narrowing();
    narrowing.retain(|&at| comparisons[at] == Comparison::Exact);
    let plan = Plan { topic, written: mapping.table.clone(), values: names(narrowing) };
    let statements = Arc::new(Statements::new(mapping, shape, table, facts, &comparisons));
    let topic = plan.topic.to_string();
    let source = Arc::new(TableSource::new(statements.clone(), link, aside, topic, blind_spot));
    Ok(TableAccess {
        identity: statements.table.identity.clone(),
        fingerprint: statements.fingerprint(),
        writer: Arc::new(TableWriter::new(statements, link, aside)),
        keys: source.clone(),
        source,
        plan,
    })
}

impl<R: Row> fmt::Debug for TableAccess<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TableAccess").field("identity", &self.identity).finish_non_exhaustive()
    }
}
