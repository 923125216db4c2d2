//! What the query cache and a database tell each other. None of this is for users.

use std::any::Any;
use std::sync::Arc;

use crate::{Cursor, Result};

/// One query, with its values. Its key is its statement, a NUL, and then those values.
pub trait QuerySource<T> {
    /// Runs it, and finds out what its statement reads. Filters are worked out only if it `narrows`.
    fn learn(&self, narrows: bool) -> Result<(Vec<T>, Arc<dyn QueryPlan>)>;

    /// Runs it as cheaply as its statement's plan allows, or gives `None` if that does not fit.
    fn run(&self, plan: &dyn QueryPlan) -> Result<Option<Vec<T>>>;

    /// The values that a topic's changes are logged with, if any are.
    fn value_feed(&self, topic: &str) -> Result<Option<Arc<dyn ValueFeed>>>;
}

/// What a statement reads, whatever values it is given.
pub trait QueryPlan: Any + Send + Sync {
    /// The topics of the change feed that its results have to follow.
    fn topics(&self) -> &[String];

    /// For each topic, the rows that the query with this key depends on.
    fn filters(&self, key: &str) -> Vec<Filter>;

    /// When it will do for another query with the same statement.
    fn reuse(&self) -> Reuse;

    /// About the bytes that it takes.
    fn size(&self) -> usize;
}

/// How long a [`QueryPlan`] stays true.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reuse {
    /// It holds for one query alone.
    Never,
    /// It reads through views or functions, which can be redefined unseen.
    WithinBound,
    /// It holds until one of its tables is altered.
    UntilAltered,
}

/// Tells which values the changed rows of one table had, before and after.
///
/// A *tag* is a hash of a column and a value. Values that the database takes for equal share one.
pub trait ValueFeed: Send + Sync {
    /// Whether it has this column's values.
    fn logs(&self, column: &str) -> bool;

    /// The tags of the rows that changed between two cursors. `None` means that any row may have.
    fn changed_tags(&self, from: &Cursor, to: &Cursor) -> Result<Option<Vec<u64>>>;
}

/// The rows of one table that can affect a result.
#[derive(Clone, Debug)]
pub enum Filter {
    /// All of them. The reason is said of the column, if there is one.
    Whole(Option<Arc<str>>, &'static str),
    /// Those with one of these tags in this column.
    Among(Arc<str>, Vec<u64>),
    /// Those that pass any of these.
    Any(Vec<Filter>),
    /// Those that pass all of these.
    All(Vec<Filter>),
}

impl Filter {
    /// Leaves out the columns that are not logged. Then it is either `Whole`, or has none inside.
    pub fn within(self, logs: &dyn Fn(&str) -> bool) -> Self {
        let (parts, needs_all) = match self {
            Self::Among(column, _) if !logs(&column) => {
                return Self::Whole(Some(column), "is not logged by the table's triggers");
            }
            Self::Any(parts) => (parts, false),
            Self::All(parts) => (parts, true),
            plain => return plain,
        };
        let (mut narrow, mut whole) = (Vec::new(), None);
        for part in parts.into_iter().map(|part| part.within(logs)) {
            match part {
                // A reason that names a column says more.
                Self::Whole(Some(_), _) => whole = Some(part),
                Self::Whole(None, _) => whole = whole.or(Some(part)),
                part => narrow.push(part),
            }
        }
        match whole {
            Some(whole) if !needs_all || narrow.is_empty() => whole,
            _ if narrow.len() == 1 => narrow.remove(0),
            _ if !needs_all => Self::Any(narrow),
            _ if narrow.is_empty() => Self::Whole(None, "no condition ties a column to a value"),
            _ => Self::All(narrow),
        }
    }
}
