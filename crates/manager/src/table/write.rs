//! A table's own writes. Memory changes only after the commit.

mod open_transaction;
mod pending;
mod writer;

pub(super) use open_transaction::OpenTransaction;
pub(super) use pending::{Applied, Change, PendingRows};
pub(super) use writer::{Writer, edited};
