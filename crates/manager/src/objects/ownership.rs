//! Who has a set, and until when its memory can be trusted.

mod holding;
mod log_cursor;
mod reservation;
mod tenure;

pub(super) use holding::{Ownership, Ticket};
pub(super) use tenure::random;
