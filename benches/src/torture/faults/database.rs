//! The faults of the database: outages and migrations.

use std::time::Duration;

use anyhow::{Result, ensure};
use daytank::Cached;
use fastrand::Rng;

use crate::torture::bank::{self, Account, KEYS};
use crate::torture::history::{Effect, Event, Intent, Outcome, Recorder, now};
use crate::torture::mechanism::Fault::{self, *};
use crate::torture::replica::Replica;
use crate::torture::site::Site;
use crate::torture::{persist, sleep};

pub(super) struct Striker<'a> {
    site: &'a Site,
    recorder: &'a Recorder,
    /// Below the stamps of every worker.
    last_stamp: i64,
}

pub(super) fn faults(site: &Site) -> Vec<Fault> {
    let outages: &[_] =
        if site.server.is_some() { &[RestartDatabase, CrashDatabase] } else { &[HoldWriteLock] };
    [outages, &[DropTriggers, AddAndDropColumn, RebuildTable]].concat()
}

impl<'a> Striker<'a> {
    pub(super) fn new(site: &'a Site, recorder: &'a Recorder) -> Self {
        Self { site, recorder, last_stamp: 1000 }
    }

    pub(super) fn strike(&mut self, fault: Fault, rng: &mut Rng, span: Duration) -> Result<String> {
        let site = self.site;
        match (fault, &site.server) {
            (DropTriggers, _) if rng.bool() => self.drop_triggers::<Account>(span)?,
            (DropTriggers, _) => self.drop_triggers::<Replica>(span)?,
            (AddAndDropColumn, _) => {
                let table = if rng.bool() { "accounts" } else { "replicas" };
                let alter = |change| {
                    persist(|| site.connect()?.execute(&format!("ALTER TABLE {table} {change}")))
                };
                alter("ADD COLUMN spare BIGINT NOT NULL DEFAULT 7")?;
                sleep(span)?;
                alter("DROP COLUMN spare")?;
            }
            (RebuildTable, _) => {
                persist(|| self.rebuild(rng))?;
                sleep(span / 4)?;
                persist(|| Ok(site.admin.install_triggers::<Account>()?))?;
            }
            (_, Some(server)) => {
                if fault == CrashDatabase {
                    server.kill()
                } else {
                    server.stop()
                }
                let start = now();
                sleep(span)?;
                self.recorder.record(Event::Outage { start, end: now() });
                server.resume();
            }
            (_, None) => {
                let mut connection = persist(|| site.connect())?;
                persist(|| connection.execute("BEGIN EXCLUSIVE"))?;
                sleep(span)?;
            }
        }
        Ok("the database".into())
    }

    fn drop_triggers<R: Cached>(&self, span: Duration) -> Result<()> {
        persist(|| Ok(self.site.admin.remove_triggers::<R>()?))?;
        sleep(span)?;
        persist(|| Ok(self.site.admin.install_triggers::<R>()?))
    }

    /// Makes the table anew, and changes rows before Daytank's triggers are back. A cache that
    /// overlooks the migration goes on giving the old rows.
    fn rebuild(&mut self, rng: &mut Rng) -> Result<()> {
        let mut connection = self.site.connect()?;
        if connection.backend().is_mysql_like() {
            // No transaction holds a change of schema here, so the table is not dropped.
            self.site.admin.remove_triggers::<Account>()?;
            connection.execute("ALTER TABLE accounts FORCE, ALGORITHM = COPY; BEGIN")?;
        } else {
            bank::begin_rebuilding(&mut connection)?;
        }
        self.last_stamp += 1;
        let (stamp, first) = (self.last_stamp, rng.i64(0..KEYS - 16));
        let effect = Effect::StoreExisting((first..first + 16).collect());
        let intent = Intent { call: "migration".into(), effect };
        let changed = connection.change(&format!(
            "UPDATE accounts SET previous = stamp, stamp = {stamp}, version = version + 1 \
             WHERE id >= {first} AND id < {first} + 16"
        ))?;
        ensure!(changed > 0, "the migration found no rows");
        self.recorder.record(Event::Began { stamp, at: now(), intent });
        connection.execute("COMMIT")?;
        let outcome = Outcome::Committed(Vec::new());
        self.recorder.record(Event::Ended { stamp, at: now(), outcome });
        Ok(())
    }
}
