//! A writer that knows nothing of Daytank, and only raises versions as every writer must.

use anyhow::{Result, ensure};
use fastrand::Rng;

use super::{Worker, some_keys, some_move};
use crate::connection::AnyConnection;
use crate::torture::bank::{BRANCHES, COLUMNS, GONE, belongs_to_sql};
use crate::torture::history::{Effect, Outcome};

pub(super) struct PlainWriter<'w> {
    worker: &'w Worker,
    /// Made when it is needed, and dropped after any failure, which also rolls back.
    connection: Option<AnyConnection>,
}

impl<'w> PlainWriter<'w> {
    pub(super) fn new(worker: &'w Worker) -> Self {
        Self { worker, connection: None }
    }

    /// Says whether the connection worked.
    pub(super) fn write_something(&mut self, rng: &mut Rng) -> bool {
        let connection = self.connection.take();
        let connection =
            connection.map_or_else(|| AnyConnection::open(&self.worker.plan.urls[0]), Ok);
        self.connection = connection.ok().and_then(|mut connection| {
            self.choose_and_write(&mut connection, rng).ok().map(|()| connection)
        });
        self.connection.is_some()
    }

    fn choose_and_write(&self, connection: &mut AnyConnection, rng: &mut Rng) -> Result<()> {
        let count = rng.usize(1..=2);
        let keys = some_keys(rng, count);
        let key = keys[0];
        let select = format!("SELECT coalesce(max(stamp), {GONE}) FROM accounts WHERE id = {key}");
        match connection.integer(&select)? {
            GONE if belongs_to_sql(key) => {
                let branch = rng.i64(0..BRANCHES);
                // No other life of the row reaches this version.
                self.write(connection, Effect::Store(vec![key]), 1, rng, |stamp| {
                    let version = stamp << 16;
                    format!(
                        "INSERT INTO accounts ({COLUMNS}) \
                         VALUES ({key}, {branch}, {stamp}, {GONE}, {version})"
                    )
                })
            }
            victim if belongs_to_sql(key) && rng.u8(..3) == 0 => {
                self.write(connection, Effect::Remove { key, victim }, 1, rng, |_| {
                    format!("DELETE FROM accounts WHERE id = {key} AND stamp = {victim}")
                })
            }
            _ => {
                let branch = some_move(rng).map_or("branch".into(), |branch| branch.to_string());
                let list = keys.iter().map(i64::to_string).collect::<Vec<_>>().join(", ");
                self.write(connection, Effect::Store(keys.clone()), keys.len(), rng, |stamp| {
                    format!(
                        "UPDATE accounts SET previous = stamp, stamp = {stamp}, branch = {branch}, \
                         version = version + 1 WHERE id IN ({list})"
                    )
                })
            }
        }
    }

    /// Runs a statement in a transaction, which commits late or rolls back. It fails if the
    /// connection did.
    fn write(
        &self,
        connection: &mut AnyConnection,
        effect: Effect,
        rows: usize,
        rng: &mut Rng,
        statement: impl FnOnce(i64) -> String,
    ) -> Result<()> {
        let mut is_sound = false;
        self.worker.write("SQL", effect, |stamp| {
            let changed =
                connection.execute("BEGIN").and_then(|()| connection.change(&statement(stamp)));
            match changed {
                Err(error) => Outcome::Refused(format!("{error:#}")),
                Ok(changed) if changed == rows && self.worker.linger(stamp, rng) => {
                    let ending = connection.execute("COMMIT");
                    is_sound = ending.is_ok();
                    let unknown = |error| Outcome::Unknown(format!("{error:#}"));
                    ending.map_or_else(unknown, |()| Outcome::Committed(Vec::new()))
                }
                Ok(_) => {
                    is_sound = connection.execute("ROLLBACK").is_ok();
                    Outcome::Refused("rolled back".into())
                }
            }
        });
        ensure!(is_sound, "the connection failed");
        Ok(())
    }
}
