//! A worker process. It takes orders on its input, answers each on its output, and ends with its
//! input.

mod cache;
mod holding;
mod plain_sql;
mod reads;
mod setup;
mod subscriber;
mod table;
mod views;
mod writes;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use anyhow::Result;
use fastrand::Rng;

use self::cache::Cache;
use self::plain_sql::PlainWriter;
use super::bank::{BRANCHES, KEYS};
use super::history::{self, Effect, Event, Intent, Outcome, Read, Recorder, now};
use super::persist;
use super::plan::{Plan, Role};

/// Said once the cache is built. A server adds its port.
pub(super) const READY: &str = "ready";
/// Orders a worker to show that it can still write, and then to stop its threads.
pub(super) const CALM: &str = "calm";
/// Orders a worker to read everything.
pub(super) const AUDIT: &str = "audit";

const THREADS: u64 = 3;

/// The argument of a worker.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The worker's history, which so far holds only its plan.
    log: PathBuf,
}

/// What the threads of a worker share.
struct Worker {
    plan: Plan,
    recorder: Arc<Recorder>,
    next_stamp: AtomicI64,
    commits: AtomicU64,
    is_calm: AtomicBool,
}

impl Args {
    pub(crate) fn run(&self) -> Result<()> {
        let (plan, orders) = (history::read(&self.log)?.plan, listen());
        let recorder = Arc::new(Recorder::open(&self.log)?);
        // The cache outlives a panic on one of its own threads, which would then go unnoticed.
        let (witness, print) = (recorder.clone(), std::panic::take_hook());
        std::panic::set_hook(Box::new(move |panic| {
            print(panic);
            witness.alarm(panic.to_string());
        }));
        let next_stamp = AtomicI64::new(plan.number() as i64 * 100_000_000);
        let worker =
            Worker { plan, recorder, next_stamp, commits: 0.into(), is_calm: false.into() };
        let open = || persist(|| Cache::open(&worker));
        let cache = (worker.plan.role != Role::PlainSql).then(open).transpose()?;
        let port = cache.as_ref().and_then(Cache::port).map(|port| port.to_string());
        println!("{READY} {}", port.unwrap_or_default());

        worker.work(cache.as_ref(), &orders);
        println!("{CALM}");
        for _audit in orders {
            cache.iter().try_for_each(Cache::audit)?;
            println!("{AUDIT}");
        }
        Ok(())
    }
}

fn listen() -> Receiver<String> {
    let (sender, orders) = mpsc::channel();
    std::thread::spawn(move || {
        let _ =
            std::io::stdin().lines().map_while(Result::ok).try_for_each(|line| sender.send(line));
        std::process::exit(1);
    });
    orders
}

impl Worker {
    fn work(&self, cache: Option<&Cache<'_>>, orders: &Receiver<String>) {
        std::thread::scope(|scope| {
            for stream in 1..=THREADS {
                scope.spawn(move || self.repeat(cache, self.plan.rng(stream)));
            }
            if let Some(cache) = cache {
                scope.spawn(|| cache.subscribe(self.plan.rng(THREADS + 1)));
            }
            while orders.recv_timeout(Duration::from_millis(500)).is_err() {
                cache.into_iter().for_each(Cache::measure);
            }
            let enough = self.commits.load(Relaxed) + 2;
            while self.commits.load(Relaxed) < enough {
                std::thread::sleep(Duration::from_millis(20));
            }
            self.is_calm.store(true, Relaxed);
        });
    }

    fn repeat(&self, cache: Option<&Cache<'_>>, mut rng: Rng) {
        let mut plain = PlainWriter::new(self);
        // Every plain operation is a write, and one in eight of a cache's is.
        let longest_pause = self.plan.pause_ms * if cache.is_some() { 2000 } else { 12_000 };
        while !self.is_calm.load(Relaxed) {
            match cache {
                Some(cache) if rng.u8(..8) == 0 => cache.write_something(&mut rng),
                Some(cache) => cache.read_something(&mut rng),
                None => plain.write_something(&mut rng),
            }
            std::thread::sleep(Duration::from_micros(rng.u64(..=longest_pause)));
        }
    }

    fn saw(&self, read: Read) {
        self.recorder.record(Event::Read(read));
    }

    /// Records the failure of a call other than a write.
    fn attempt<T>(&self, call: &str, outcome: daytank::Result<T>) -> daytank::Result<T> {
        outcome.inspect_err(|error| {
            self.examine(call, error);
            let (call, error) = (call.into(), format!("{error:?}"));
            self.recorder.record(Event::Failed { at: now(), call, error });
        })
    }

    /// Raises an alarm for an error that no fault explains.
    fn examine(&self, call: &str, error: &daytank::Error) {
        use daytank::ErrorKind::*;
        if matches!(error.kind(), InvalidArgument | Encoding | DuplicateKey | Panicked) {
            self.recorder.alarm(format!("{call} failed with {error:?}"));
        }
    }

    /// Records a write around `run`, which is given its stamp.
    fn write(&self, call: &str, effect: Effect, run: impl FnOnce(i64) -> Outcome) {
        let (stamp, intent) =
            (self.next_stamp.fetch_add(1, Relaxed), Intent { call: call.into(), effect });
        self.recorder.record(Event::Began { stamp, at: now(), intent });
        let outcome = run(stamp);
        let at = now();
        self.commits.fetch_add(matches!(outcome, Outcome::Committed(_)).into(), Relaxed);
        self.recorder.record(Event::Ended { stamp, at, outcome });
    }

    /// Keeps a transaction open for a while, and says whether to commit it.
    fn linger(&self, stamp: i64, rng: &mut Rng) -> bool {
        std::thread::sleep(Duration::from_millis(300).mul_f64(rng.f64().powi(3)));
        let commits = rng.u8(..4) > 0;
        if commits {
            self.recorder.record(Event::Committing { stamp, at: now() });
        }
        commits
    }
}

/// Half of all operations go to three keys that every process agrees on, and that keep changing.
/// So races are common, and what one leaves behind is read before the next write covers it up.
fn some_key(rng: &mut Rng) -> i64 {
    let hot = (now() / 400_000_000) as i64 * 11 + rng.i64(0..3);
    if rng.bool() { hot % KEYS } else { rng.i64(0..KEYS) }
}

/// Up to this many keys, in ascending order.
fn some_keys(rng: &mut Rng, most: usize) -> Vec<i64> {
    let mut keys: Vec<_> = (0..most).map(|_| some_key(rng)).collect();
    keys.sort_unstable();
    keys.dedup();
    keys
}

/// The branch that a write moves its rows to, if it moves them.
fn some_move(rng: &mut Rng) -> Option<i64> {
    rng.bool().then(|| rng.i64(0..BRANCHES))
}
