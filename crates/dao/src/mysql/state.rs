//! The server's run, the log's state, and pruning.
//!
//! The state holds a checkpoint: a recent [`Position`], from which a new reader finds the open
//! transactions without reading the whole log.

use std::time::Duration;

use daytank_model::{Error, ErrorKind, Result};
use xxhash_rust::xxh3::xxh3_64;

use super::flavor::either;
use super::position::{Position, TICK, last_id, sealed_head};
use super::two_phase::TwoPhase;
use super::{Conn, Family};
use crate::change_log::{CHANGES, LOG, PRUNE_BATCH};
use crate::connection::in_transaction;
use crate::sql::Sql;

/// Differs once rows have left the log other than by pruning, and is NULL without the keystone.
pub(super) const EPOCH: &str = "cuts + (SELECT CAST(bit_xor(writer) AS SIGNED) FROM __daytank_changes_v1 \
    WHERE id <= 0 HAVING count(*) > 0)";

const NOW_MS: &str = "CAST(@@timestamp * 1000 AS SIGNED)";

/// The waits before each try at naming a run. Together they exceed a second.
const NAMING_PAUSES_MS: [u64; 6] = [0, 250, 250, 250, 250, 250];

pub(super) struct Server {
    pub(super) tick: i64,
    pub(super) now_ms: i64,
    /// Tells this run from any other, since a crash or a restore can take commits back.
    pub(super) run: i64,
    /// The lowest tick of this run.
    pub(super) first_tick: i64,
    /// The host, port and database, which a restart leaves as they are.
    pub(super) place: String,
    /// How far MariaDB has replicated from others. Those commits are logged by another server's ticks.
    pub(super) replicated: Option<String>,
}

pub(super) struct State {
    pub(super) epoch: i64,
    /// Rows up to this id may be gone.
    pub(super) pruned: i64,
    checkpoint: Option<Position>,
}

impl Server {
    pub(super) fn read<DB: Family>(conn: &mut Conn<DB>) -> Result<Self> {
        let replicated = either("@@gtid_slave_pos", "CAST(NULL AS CHAR)");
        let sql = format!("SELECT {TICK}, CAST(@daytank_run AS CHAR), {replicated}, {NOW_MS}");
        let sql = Sql::<DB>::new(sql);
        let mut found: Option<(i64, Option<String>, Option<String>, i64)> = sql.first(conn)?;
        // A connection does not outlive the run, so the slower question is asked once.
        for pause in NAMING_PAUSES_MS {
            if matches!(found, Some((_, Some(_), ..))) {
                break;
            }
            std::thread::sleep(Duration::from_millis(pause));
            Sql::<DB>::new(name_run()).unprepared().execute(conn)?;
            found = sql.first(conn)?;
        }
        let Some((tick, Some(run), replicated, now_ms)) = found else {
            return Err(Error::new(
                ErrorKind::Persistence,
                "the server does not report its uptime",
            ));
        };
        let (started, place) = run.split_once(' ').unwrap_or_default();
        let (first_tick, place) = (started.parse::<i64>().unwrap_or(0) << 24, place.to_owned());
        let run = xxh3_64(run.as_bytes()) as i64;
        Ok(Self { tick, now_ms, run, first_tick, place, replicated })
    }

    pub(super) fn is_mariadb(&self) -> bool {
        self.replicated.is_some()
    }

    pub(super) fn two_phase(&self) -> TwoPhase {
        TwoPhase::new(self.is_mariadb(), self.first_tick)
    }
}

/// A run is known by the second in which it began, and its ticks count up from that second. Two
/// runs can begin in the same one, so a run has no name until it has outlived it. Stored cursors
/// hash the name, so its form must stay.
fn name_run() -> String {
    format!(
        "SET @daytank_run = (SELECT concat_ws(' ', unix_timestamp() - CAST(variable_value AS SIGNED), \
           hex(@@hostname), @@port, hex(database()), /*M! (SELECT hex(variable_value = 'ON') \
           FROM information_schema.global_variables WHERE variable_name = 'WSREP_ON'), */ '.') \
         FROM {} WHERE variable_name = 'UPTIME' AND variable_value <> '0')",
        either("information_schema.global_status", "performance_schema.global_status"),
    )
}

impl State {
    /// `None` if the state's row is gone.
    pub(super) fn read<DB: Family>(conn: &mut Conn<DB>, server: &Server) -> Result<Option<Self>> {
        let sql = Sql::<DB>::new(format!(
            "SELECT {EPOCH}, run, pruned, checkpoint FROM {LOG} ORDER BY id LIMIT 1"
        ));
        let mut found: Option<(Option<i64>, i64, i64, Option<String>)> = sql.first(conn)?;
        if matches!(found, Some((None, ..))) {
            Sql::<DB>::new(lay_keystone()).execute(conn)?;
            found = sql.first(conn)?;
        }
        let Some((Some(epoch), run, pruned, checkpoint)) = found else { return Ok(None) };
        // The ticks of another run may have no bearing on this one's.
        Ok(Some(if run == server.run {
            Self { epoch, pruned, checkpoint: checkpoint.as_deref().and_then(Position::parse) }
        } else {
            Self { epoch, pruned: 0, checkpoint: None }
        }))
    }

    /// The position at the end of the log. Progress over a long way is saved, so that it is not lost
    /// to a timeout.
    pub(super) fn catch_up<DB: Family>(
        &self,
        conn: &mut Conn<DB>,
        server: &Server,
        head: i64,
    ) -> Result<Position> {
        let mut position = self.checkpoint.clone().unwrap_or_default();
        position.head = position.head.max(self.pruned);
        loop {
            let step = position.step(conn, head, TwoPhase::IGNORED)?;
            position = step.to;
            if step.is_last {
                return Ok(position);
            }
            // A reader may have no right to write.
            let _ = save(conn, server, &position);
        }
    }
}

/// A row with an id of 0 or less holds a number that differs once the log has been emptied. It also keeps InnoDB
/// from taking a write to an empty log for a bulk load, whose rows no other reader can see.
pub(super) fn lay_keystone() -> String {
    format!("INSERT IGNORE INTO {CHANGES} (id, writer, watch) VALUES (-{TICK}, {TICK}, 'keystone')")
}

/// The checkpoint's floor is marked once each retention period, and what lay below the mark before
/// goes. So nothing goes from the first row of an open transaction on.
pub(super) fn prune<DB: Family>(conn: &mut Conn<DB>) -> Result<bool> {
    match mark(conn).and_then(|pruned| delete(conn, pruned)) {
        // Another process is at it.
        Err(error) if error.kind() == ErrorKind::Timeout => Ok(false),
        outcome => outcome,
    }
}

fn mark<DB: Family>(conn: &mut Conn<DB>) -> Result<i64> {
    let server = Server::read(conn)?;
    let head = sealed_head(conn, server.tick)?;
    let Some(state) = State::read(conn, &server)? else { return Ok(0) };
    let position = state.catch_up(conn, &server, head)?;
    if state.checkpoint.as_ref() != Some(&position) {
        save(conn, &server, &position)?;
    }
    let sql = Sql::<DB>::new(format!("UPDATE {LOG} SET pruned = greatest(pruned, mark), mark = "));
    let due =
        format!(", marked_at_ms = {NOW_MS} WHERE abs({NOW_MS} - marked_at_ms) >= retention_ms");
    // A rolled-back id may lie above the head of a reader that has missed nothing.
    let sql = sql.bind(last_id(conn, position.floor())?).text(&due);
    without_waiting(conn, &format!("FROM {LOG}"), &sql)?;
    Ok(State::read(conn, &server)?.map_or(0, |state| state.pruned))
}

/// Rows are counted first, so that the delete stops short of the next one, which may be locked.
/// Rows far above the counter came with a dump of another server.
fn delete<DB: Family>(conn: &mut Conn<DB>, pruned: i64) -> Result<bool> {
    let future = Server::read(conn)?.tick + (1 << 24);
    let mut more = false;
    for (after, through) in [(0, pruned), (future, i64::MAX)] {
        let rows =
            format!("FROM {CHANGES} WHERE id > {after} AND id <= {through} ORDER BY id LIMIT");
        let sql =
            Sql::<DB>::new(format!("SELECT count(*) FROM (SELECT id {rows} {PRUNE_BATCH}) AS due"));
        if let Some((count @ 1..,)) = sql.unprepared().first::<(i64,)>(conn)? {
            let sql = Sql::<DB>::new(format!("DELETE {rows} {count}")).unprepared();
            more |= without_waiting(conn, &format!("{rows} {count}"), &sql)? >= PRUNE_BATCH;
        }
    }
    Ok(more)
}

fn save<DB: Family>(conn: &mut Conn<DB>, server: &Server, checkpoint: &Position) -> Result<()> {
    let sql = Sql::<DB>::new(format!("UPDATE {LOG} SET checkpoint = "));
    let sql = sql.bind(checkpoint.to_string()).text(", pruned = IF(run = ").bind(server.run);
    let sql = sql.text(", pruned, 0), mark = IF(run = ").bind(server.run);
    let sql = sql.text(", mark, 0), run = ").bind(server.run);
    without_waiting(conn, &format!("FROM {LOG}"), &sql).map(drop)
}

/// Runs a write to these rows, unless somebody has locked one: housekeeping gives way.
fn without_waiting<DB: Family>(conn: &mut Conn<DB>, rows: &str, write: &Sql<DB>) -> Result<usize> {
    // At this level no gap is locked, so no writer waits.
    const BEGIN: &str = "SET TRANSACTION ISOLATION LEVEL READ COMMITTED; START TRANSACTION";
    let lock = Sql::<DB>::new(format!("SELECT id {rows} FOR UPDATE NOWAIT")).unprepared();
    in_transaction::<DB, _>(conn, BEGIN, |conn| {
        lock.load::<(i64,)>(conn)?;
        write.execute(conn)
    })
}
