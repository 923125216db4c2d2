//! The plain Diesel writes of a process that has a cache. Only `OwnWrites` tells the cache of them.

use anyhow::Result;
use daytank::OwnWrites;
use diesel::connection::Instrumentation;
use diesel::prelude::*;
use diesel::result::Error::RollbackTransaction;
use fastrand::Rng;
use parking_lot::Mutex;

use super::Worker;
use crate::connection::{AnyConnection, with_diesel};
use crate::torture::bank::accounts;
use crate::torture::history::{Effect, Outcome};
use crate::torture::mechanism::Mechanism;

pub(super) struct OwnDiesel<'w> {
    worker: &'w Worker,
    /// A connection comes back here unless it failed.
    idle: Mutex<Vec<AnyConnection>>,
}

impl<'w> OwnDiesel<'w> {
    pub(super) fn new(worker: &'w Worker) -> Self {
        Self { worker, idle: Mutex::default() }
    }

    /// Updates those of the keys that exist, in one statement that may be in a transaction.
    pub(super) fn write(&self, keys: &[i64], rng: &mut Rng) {
        let idle = self.idle.lock().pop();
        let Ok(mut connection) = idle.map_or_else(|| self.connect(), Ok) else { return };
        self.worker.write("Diesel", Effect::StoreExisting(keys.into()), |stamp| {
            let update = diesel::update(accounts::table.filter(accounts::id.eq_any(keys))).set((
                accounts::previous.eq(accounts::stamp),
                accounts::stamp.eq(stamp),
                accounts::version.eq(accounts::version + 1),
            ));
            let changed = with_diesel!(&mut connection, |connection| match rng.bool() {
                true => update.execute(connection),
                false => connection.transaction(|connection| {
                    let changed = update.execute(connection)?;
                    self.worker.linger(stamp, rng).then_some(changed).ok_or(RollbackTransaction)
                }),
            });
            let outcome = match changed {
                Ok(0) | Err(RollbackTransaction) => Outcome::Refused("nothing changed".into()),
                Ok(_) => {
                    self.worker.note(Mechanism::OwnDieselCommit, 1);
                    Outcome::Committed(Vec::new())
                }
                Err(error) => return Outcome::Unknown(error.to_string()),
            };
            self.idle.lock().push(connection);
            outcome
        });
    }

    fn connect(&self) -> Result<AnyConnection> {
        let mut connection = AnyConnection::open(&self.worker.plan.urls[0])?;
        let observer = OwnWrites::around(None::<Box<dyn Instrumentation>>);
        with_diesel!(&mut connection, |connection| connection.set_instrumentation(observer));
        Ok(connection)
    }
}
