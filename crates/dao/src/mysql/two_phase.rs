//! Other programs' two-phase commits.
//!
//! Since MySQL 8.0.29, `XA PREPARE` frees its connection, which can then commit other writes first.
//! A [`Position`](super::position::Position) cannot tell those from the prepared ones, so every table
//! is a blind spot until that transaction ends.

use daytank_model::Result;

use super::{Conn, Family};
use crate::sql::Sql;

pub(super) const BLIND_SPOT: &str = "an open transaction may be a prepared XA one, which its \
    connection's later commits have overtaken: xa_detach_on_prepare = OFF prevents that";

/// Tells whether open writers need a search of the log, which a server without such commits is spared.
#[derive(Clone, Copy)]
pub(super) struct TwoPhase {
    /// The lowest tick of this run, if the server frees connections in this way.
    first_tick: Option<i64>,
}

impl TwoPhase {
    /// For a reader that has no rows yet, and so can miss no commit.
    pub(super) const IGNORED: Self = Self { first_tick: None };

    pub(super) fn new(is_mariadb: bool, first_tick: i64) -> Self {
        Self { first_tick: (!is_mariadb).then_some(first_tick) }
    }

    /// `writers` are in order. Only a prepared transaction outlives a run.
    pub(super) fn may_have_prepared<'a, DB: Family>(
        self,
        conn: &mut Conn<DB>,
        mut writers: impl Iterator<Item = &'a i64>,
    ) -> Result<bool> {
        let Some((first_tick, &oldest)) = self.first_tick.zip(writers.next()) else {
            return Ok(false);
        };
        let mut shown = |what: &str| {
            let found =
                Sql::<DB>::new(format!("SHOW GLOBAL {what}")).first::<(String, String)>(conn);
            found.map(|row| row.unwrap_or_default().1)
        };
        Ok((oldest < first_tick || shown("STATUS LIKE 'Com_xa_prepare'")? != "0")
            && shown("VARIABLES LIKE 'xa_detach_on_prepare'")? == "ON")
    }
}
