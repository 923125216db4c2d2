//! The database that the experiments run on, which grows from each size to the next.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use daytank::Daytank;
use daytank_testkit::{Proxy, TestDatabase};
use tempfile::TempDir;

use super::Args;
use super::job::SNAPSHOTS;
use crate::benchmarks::restart::shut_down_and_change;
use crate::data::{self, Expected, Model, POSITIONS, Position, TABLES, Table, for_each_model};

pub(super) struct Stage {
    /// Leads through the proxy, if there is one. Preparations go around it.
    pub(super) url: String,
    _proxy: Option<Proxy>,
    pub(super) database: TestDatabase,
    folder: TempDir,
    rows: u32,
    needs: Needs,
}

/// What the chosen experiments need beyond the first table.
#[derive(Clone, Copy)]
pub(super) struct Needs {
    pub(super) every_table: bool,
    pub(super) snapshots: bool,
}

impl Stage {
    pub(super) fn new(args: &Args, rows: u32, needs: Needs) -> Result<Self> {
        let database = data::database(args.backend, needs.tables(), args.recipe(rows))?;
        let (_proxy, url) = args.network.lay(&database);
        let stage = Self { url, _proxy, database, folder: TempDir::new()?, rows, needs };
        stage.prepare().map(|()| stage)
    }

    /// Adds rows to the tables, unless they have this many.
    pub(super) fn grow(&mut self, args: &Args, rows: u32) -> Result<()> {
        if rows == self.rows {
            return Ok(());
        }
        if self.needs.snapshots {
            // The new rows would otherwise all go through the change log.
            let cache = Daytank::open(self.database.url())?;
            for_each_model!(|R| cache.remove_triggers::<R>()?);
        }
        data::grow(&self.database, self.needs.tables(), args.recipe(rows), self.rows)?;
        (self.folder, self.rows) = (TempDir::new()?, rows);
        self.prepare()
    }

    /// Holds the expected answers and the snapshots.
    pub(super) fn folder(&self) -> &Path {
        self.folder.path()
    }

    fn prepare(&self) -> Result<()> {
        let tables = self.needs.tables().len() as u64;
        let progress = crate::progress::bar("preparing", tables);
        if self.needs.snapshots {
            // All triggers come first, since a change to the schema can void a snapshot.
            let cache = Daytank::open(self.database.url())?;
            for_each_model!(|R| cache.install_triggers::<R>()?);
            // A snapshot lasts only as long as the change log, and a run can take hours.
            cache.set_log_retention(Duration::from_secs(30 * 24 * 3600))?;
        }
        if self.needs.every_table {
            for_each_model!(|R| self.prepare_table::<R>().map(|()| progress.inc(1))?);
        } else {
            self.prepare_table::<Position>()?;
        }
        data::flush(&self.database, self.needs.tables())
    }

    fn prepare_table<R: Model>(&self) -> Result<()> {
        let url = self.database.url();
        if self.needs.snapshots {
            shut_down_and_change::<R>(url, &self.folder().join(SNAPSHOTS))?;
        }
        Expected::of::<R>(url, self.rows)?.save(self.folder(), R::TABLE)
    }
}

impl Needs {
    fn tables(self) -> &'static [&'static Table] {
        if self.every_table { TABLES } else { &[&POSITIONS] }
    }
}
