//! One start, measured in a process of its own. The clock starts before it connects.

use std::hash::Hash;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use daytank::{Daytank, Loading};
use serde::{Deserialize, Serialize};

use crate::child;
use crate::connection::AnyConnection;
use crate::data::{self, Model, PlainLoad, Position, digest};

/// The reads of random keys that follow the start.
const LATER_READS: u32 = 2000;

#[derive(Debug, clap::Args)]
pub struct Args {
    side: Side,
    url: String,
    first_key: i64,
    accounts: u32,
    /// Watch the table.
    #[arg(long)]
    watch: bool,
    /// Start from the snapshot in this file, which also watches the table.
    #[arg(long)]
    snapshots: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Side {
    Find,
    Plain,
    Stream,
    Daytank,
}

#[derive(Deserialize, Serialize)]
pub(super) struct Sample {
    pub(super) first_get: Duration,
    pub(super) loaded: Duration,
    /// The rows that came from the database.
    pub(super) rows_loaded: u64,
    pub(super) peak_rss: u64,
    /// The mean time of a later read.
    pub(super) later_get: Duration,
    /// A digest of the first answer and the later ones.
    pub(super) answers: u64,
    /// A digest of every row and of every account's rows, if they were loaded.
    pub(super) table: Option<u64>,
}

impl Args {
    pub(crate) fn run(&self) -> Result<()> {
        child::answer(&match self.side {
            Side::Find => self.find()?,
            Side::Plain => self.plain(PlainLoad::run)?,
            Side::Stream => self.plain(PlainLoad::stream)?,
            Side::Daytank => self.daytank()?,
        })
    }

    fn find(&self) -> Result<Sample> {
        let start = Instant::now();
        let mut connection = AnyConnection::open(&self.url)?;
        let first = Position::find(&mut connection, self.first_key)?;
        let (loaded, peak_rss) = (start.elapsed(), child::peak_rss()?);
        let (later_get, answers) =
            self.read_on(first, |key| Position::find(&mut connection, key))?;
        Ok(Sample {
            first_get: loaded,
            loaded,
            rows_loaded: 1,
            peak_rss,
            later_get,
            answers,
            table: None,
        })
    }

    fn plain(&self, load: fn(&str) -> Result<PlainLoad>) -> Result<Sample> {
        let start = Instant::now();
        let maps = load(&self.url)?;
        let (loaded, peak_rss) = (start.elapsed(), child::peak_rss()?);
        let get = |key| maps.by_id.get(&key).map(Arc::clone);
        let (later_get, answers) = self.read_on(get(self.first_key), |key| Ok(get(key)))?;
        let table = Some(self.table_digest(digest(maps.by_id.values()), |account| {
            Ok(digest(maps.by_account.get(account).into_iter().flatten()))
        })?);
        let rows_loaded = maps.by_id.len() as u64;
        // The process is about to end, and freeing the rows one by one would only delay that.
        std::mem::forget(maps);
        Ok(Sample { first_get: loaded, loaded, rows_loaded, peak_rss, later_get, answers, table })
    }

    fn daytank(&self) -> Result<Sample> {
        let start = Instant::now();
        let builder = Daytank::builder().url(&self.url);
        let cache = match &self.snapshots {
            Some(file) => builder.snapshot_file(file).open()?.table::<Position>().snapshots(),
            None if self.watch => builder.open()?.table::<Position>().watch(),
            None => builder.open()?.table::<Position>(),
        };
        let cache = cache.loading(Loading::Background).build()?;
        let first = cache.get(&self.first_key)?;
        let first_get = start.elapsed();
        ensure!(cache.wait_loaded(Duration::from_secs(3600))?, "the table did not load in an hour");
        let (loaded, peak_rss) = (start.elapsed(), child::peak_rss()?);

        let (statements, rows_loaded) = (cache.stats().statements_run(), cache.stats().rows_loaded);
        let (later_get, answers) = self.read_on(first, |key| Ok(cache.get(&key)?))?;
        let table = Some(self.table_digest(digest(cache.get_all()?.iter()), |account| {
            Ok(digest(cache.get_by(Position::BY_ACCOUNT, account)?.iter()))
        })?);
        ensure!(cache.stats().statements_run() == statements, "a loaded table ran statements");
        std::mem::forget(cache);
        Ok(Sample { first_get, loaded, rows_loaded, peak_rss, later_get, answers, table })
    }

    /// Reads more keys. Gives the mean time of a read, and a digest of all the answers.
    fn read_on<T: Hash>(
        &self,
        first: Option<T>,
        mut get: impl FnMut(i64) -> Result<Option<T>>,
    ) -> Result<(Duration, u64)> {
        let mut answers = Vec::with_capacity(LATER_READS as usize + 1);
        answers.push(Some(first.context("the first key has no row")?));
        let (mut random, start) = (fastrand::Rng::with_seed(1), Instant::now());
        for _ in 0..LATER_READS {
            // The first key is the middle one.
            answers.push(get(random.i64(1..=(2 * self.first_key - 2).max(1)))?);
        }
        Ok((start.elapsed() / LATER_READS, digest([answers])))
    }

    fn table_digest(&self, all: u64, of_account: impl Fn(&str) -> Result<u64>) -> Result<u64> {
        let accounts = (0..self.accounts).map(|n| Ok((n, of_account(&data::account(n))?)));
        Ok(digest([(all, accounts.collect::<Result<Vec<_>>>()?)]))
    }
}
