//! `bench objects`: the object cache when most objects do not fit in memory.

#[cfg(feature = "foyer")]
mod foyer;
mod plain;

use std::hash::{BuildHasher, Hasher};
use std::time::Instant;

use anyhow::{Context, Result};
use daytank_dao::{ConnectionSettings, Database};
use daytank_manager::ObjectCache;
use daytank_testkit::Backend;

use crate::Options;
use crate::data::empty_database;
use crate::report::{Report, Target};
use crate::rounds::{ensure_agreement, in_turn, median};
use crate::zipf::Zipf;

const OBJECT_BYTES: usize = 1024;

/// The size of the workload.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// How many objects of 1 KiB there are. A tenth of their size is the memory budget.
    #[arg(long, default_value_t = 20_000, value_parser = clap::value_parser!(u64).range(100..))]
    objects: u64,
    /// How many calls are timed, after a quarter as many to warm up.
    #[arg(long, default_value_t = 20_000, value_parser = clap::value_parser!(u64).range(1..))]
    calls: u64,
}

struct Workload {
    keys: Vec<String>,
    /// A key's position, and whether the call is a put.
    calls: Vec<(usize, bool)>,
    warm_up: usize,
    budget: usize,
}

/// A cache that has been filled with every key's first object.
trait Side {
    fn get(&mut self, key: &str) -> Result<String>;
    fn put(&mut self, key: &str, object: String) -> Result<()>;
}

struct Sample {
    calls_per_second: f64,
    digest: u64,
}

pub(crate) fn run(args: &Args, options: &Options) -> Result<Report> {
    let (workload, backend) = (Workload::new(args), options.backend);
    let samples = in_turn(
        options.rounds,
        [
            ("Daytank", &mut || daytank(&workload, backend)),
            ("the plain LRU", &mut || plain::measure(&workload, backend)),
            #[cfg(feature = "foyer")]
            ("foyer", &mut || foyer::measure(&workload)),
        ],
    )?;
    // foyer may drop an object or serve an old one, so its answers are not compared.
    ensure_agreement(&samples[..2], |sample| sample.digest)?;

    let speeds = samples.map(|samples| median(&samples, |sample| sample.calls_per_second));
    let mut report = Report::new(format!(
        "{} objects of 1 KiB, a tenth in memory, Zipf keys, 10% puts, one thread, on {backend}",
        args.objects
    ));
    let names = ["Daytank", "LRU with a transaction a move", "foyer, on files and with no commit"];
    names.iter().zip(speeds).for_each(|(name, speed)| report.measurement(*name, speed, "calls/s"));
    let goal = speeds.get(2).map_or(f64::NAN, |foyer| foyer / speeds[1]);
    report.figure("spill_speedup", speeds[0] / speeds[1], Target::AtLeast { bar: 2.0, goal });
    Ok(report)
}

fn daytank(workload: &Workload, backend: Backend) -> Result<Sample> {
    let database = empty_database(backend)?;
    let store = Database::open(database.url(), ConnectionSettings::default())?.object_store()?;
    let open = |bytes| ObjectCache::builder("bench", store.clone()).max_memory(bytes).build();
    let filler = open(u64::MAX)?;
    workload.first_objects().try_for_each(|(key, object)| filler.put(key, &object))?;
    filler.close()?;
    workload.run(&mut open(workload.budget as u64)?)
}

impl Side for ObjectCache<String> {
    fn get(&mut self, key: &str) -> Result<String> {
        ObjectCache::get(self, key)?.context("an object was lost")
    }

    fn put(&mut self, key: &str, object: String) -> Result<()> {
        Ok(ObjectCache::put(self, key, &object)?)
    }
}

impl Workload {
    fn new(args: &Args) -> Self {
        let mut random = fastrand::Rng::with_seed(1);
        let zipf = Zipf::new(args.objects, &mut random);
        let warm_up = args.calls / 4;
        let call = |_| (zipf.draw(&mut random) as usize, random.u8(..10) == 0);
        Self {
            keys: (0..args.objects).map(|number| format!("object-{number}")).collect(),
            calls: (0..warm_up + args.calls).map(call).collect(),
            warm_up: warm_up as usize,
            budget: args.objects as usize * OBJECT_BYTES / 10,
        }
    }

    fn first_objects(&self) -> impl Iterator<Item = (&str, String)> {
        self.keys.iter().map(|key| (key.as_str(), object(key, 0)))
    }

    fn run(&self, side: &mut impl Side) -> Result<Sample> {
        let mut digest = foldhash::quality::FixedState::default().build_hasher();
        let mut started = Instant::now();
        for (step, &(key, is_put)) in self.calls.iter().enumerate() {
            if step == self.warm_up {
                started = Instant::now();
            }
            let key = &self.keys[key];
            if is_put {
                side.put(key, object(key, step + 1))?;
            } else {
                digest.write(side.get(key)?.as_bytes());
            }
        }
        let timed = (self.calls.len() - self.warm_up) as f64;
        Ok(Sample {
            calls_per_second: timed / started.elapsed().as_secs_f64(),
            digest: digest.finish(),
        })
    }
}

fn object(key: &str, version: usize) -> String {
    let stamp = format!("{key}@{version};");
    let mut object = stamp.repeat(OBJECT_BYTES.div_ceil(stamp.len()));
    object.truncate(OBJECT_BYTES);
    object
}
