//! What the change log, and the writes of other caches, do to a table.

mod invalidator;

pub(super) use invalidator::Invalidator;
