//! A table's reads from its database.

mod batch_size;
mod statements;

pub(super) use statements::{Ranges, Source, blames_a_row};
