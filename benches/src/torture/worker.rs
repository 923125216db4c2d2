//! A worker process. It takes orders on its input, answers each on its output, and ends with its
//! input.

mod cache;
mod holding;
mod objects;
mod own_diesel;
mod plain_sql;
mod reads;
mod setup;
mod subscriber;
mod table;
mod views;
mod writes;

use std::collections::BTreeMap;
use std::fmt::Display;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use anyhow::Result;
use daytank::Health;
use fastrand::Rng;
use parking_lot::Mutex;

use self::cache::Cache;
use self::objects::Objects;
use self::plain_sql::PlainWriter;
use super::bank::{BRANCHES, KEYS, SLOW_ROW_PERIOD};
use super::history::{Effect, Event, Files, Intent, Outcome, Read, Recorder, Sight, now};
use super::mechanism::Mechanism;
use super::persist;
use super::plan::{Plan, Role};

/// Said once the cache is built. A server adds its port.
pub(super) const READY: &str = "ready";
/// Orders a worker to start its threads.
pub(super) const GO: &str = "go";
/// Orders a worker to show that it can still write, and then to stop its threads.
pub(super) const CALM: &str = "calm";
/// Orders a worker to read everything.
pub(super) const AUDIT: &str = "audit";

const THREADS: u64 = 3;
/// How many stamps each process has to itself.
const STAMPS: i64 = 100_000_000;

/// The argument of a worker.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The file with the worker's plan. Its history goes beside that.
    plan: PathBuf,
}

/// What the threads of a worker share.
struct Worker {
    plan: Plan,
    recorder: Arc<Recorder>,
    next_stamp: AtomicI64,
    commits: AtomicU64,
    is_calm: AtomicBool,
    mechanisms: Mutex<BTreeMap<Mechanism, u64>>,
}

impl Args {
    pub(crate) fn run(&self) -> Result<()> {
        let (files, orders) = (Files::beside(self.plan.clone()), listen());
        let (plan, recorder) = (files.plan()?, Arc::new(files.recorder()?));
        if plan.is_fast() {
            SLOW_ROW_PERIOD.store(1000, Relaxed);
        }
        // The cache outlives a panic on one of its own threads, which would then go unnoticed.
        let (witness, print) = (recorder.clone(), std::panic::take_hook());
        std::panic::set_hook(Box::new(move |panic| {
            print(panic);
            witness.alarm(panic.to_string());
        }));
        let worker = Worker {
            next_stamp: AtomicI64::new(plan.number() as i64 * STAMPS),
            plan,
            recorder,
            commits: 0.into(),
            is_calm: false.into(),
            mechanisms: Mutex::default(),
        };
        let open = || persist(|| Cache::open(&worker));
        let cache = (worker.plan.role != Role::PlainSql).then(open).transpose()?;
        let has_objects = matches!(worker.plan.role, Role::Direct | Role::Server);
        let objects = has_objects.then(|| persist(|| Objects::open(&worker))).transpose()?;
        let (cache, objects) = (cache.as_ref(), objects.as_ref());
        let port = cache.and_then(Cache::port).map(|port| port.to_string());
        println!("{READY} {}", port.unwrap_or_default());

        orders.recv()?;
        worker.work(cache, objects, &orders);
        println!("{CALM}");
        for _audit in orders {
            let outcome = cache.map_or(Ok(()), Cache::audit);
            let outcome = outcome.and_then(|()| objects.map_or(Ok(()), Objects::audit));
            worker.measure(cache, objects);
            outcome?;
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
    fn work(
        &self,
        cache: Option<&Cache<'_>>,
        objects: Option<&Objects<'_>>,
        orders: &Receiver<String>,
    ) {
        let rng = |stream| self.plan.rng(THREADS + stream);
        std::thread::scope(|scope| {
            for stream in 1..=THREADS {
                scope.spawn(move || self.repeat(cache, self.plan.rng(stream)));
            }
            if let Some(cache) = cache {
                scope.spawn(|| cache.subscribe(rng(1)));
                if self.plan.is_fast() {
                    scope.spawn(|| self.read_in_bursts(rng(2), |rng| cache.read_by_key(rng)));
                    scope.spawn(|| self.read_in_bursts(rng(3), |rng| cache.read_something(rng)));
                } else if self.plan.serves_stale {
                    // In an outage, its other threads are soon all waiting for the database.
                    scope.spawn(|| self.read_in_bursts(rng(2), |rng| cache.read_by_key(rng)));
                }
            }
            if let Some(objects) = objects {
                scope.spawn(|| objects.share(rng(4)));
                if self.plan.role == Role::Direct {
                    scope.spawn(|| objects.contend(rng(5)));
                }
            }
            while orders.recv_timeout(Duration::from_millis(100)).is_err() {
                self.measure(cache, objects);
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
        while !self.is_calm() {
            let has_worked = match cache {
                Some(cache) if rng.u8(..8) == 0 => cache.write_something(&mut rng).is_ok(),
                Some(cache) => cache.read_or_disturb(&mut rng).is_ok(),
                None => plain.write_something(&mut rng),
            };
            // Calls that fail at once would otherwise take the cores from those that can work.
            let longest_pause = longest_pause.max(if has_worked { 0 } else { 20_000 });
            std::thread::sleep(Duration::from_micros(rng.u64(..=longest_pause)));
        }
    }

    /// A thread that never writes cannot be held up by a lock in the database. It rests between
    /// bursts, or the writers would get no core, and where reads miss its bursts are short.
    fn read_in_bursts(&self, mut rng: Rng, read: impl Fn(&mut Rng) -> daytank::Result<()>) {
        let burst = match (self.plan.is_fast(), self.plan.holds_whole_tables()) {
            (true, true) => 200,
            (true, false) => 8,
            (false, _) => 1,
        };
        while !self.is_calm() {
            let has_worked = (0..burst).all(|_| read(&mut rng).is_ok());
            std::thread::sleep(Duration::from_millis(if has_worked { 10 } else { 30 }));
        }
    }

    fn measure(&self, cache: Option<&Cache<'_>>, objects: Option<&Objects<'_>>) {
        cache.into_iter().for_each(Cache::measure);
        objects.into_iter().for_each(Objects::measure);
        let mechanisms = self.mechanisms.lock().clone();
        self.recorder.record(Event::Counts { reads: self.recorder.flush(), mechanisms });
    }

    fn is_calm(&self) -> bool {
        self.is_calm.load(Relaxed)
    }

    fn new_stamp(&self) -> i64 {
        self.next_stamp.fetch_add(1, Relaxed)
    }

    fn has_made(&self, stamp: i64) -> bool {
        stamp / STAMPS == self.plan.number() as i64
    }

    fn note(&self, mechanism: Mechanism, times: u64) {
        *self.mechanisms.lock().entry(mechanism).or_default() += times;
    }

    fn note_total(&self, mechanism: Mechanism, total: u64) {
        self.mechanisms.lock().insert(mechanism, total);
    }

    fn saw(&self, read: Read) {
        self.recorder.saw(Sight::Rows(read));
    }

    /// Says whether these caches are current, and records it if so.
    fn examine_health(&self, caches: &str, health: impl FnOnce() -> Health) -> bool {
        let (start, is_current) = (now(), health().is_current());
        if is_current {
            self.recorder.record(Event::Healthy { start, end: now(), caches: caches.into() });
        }
        is_current
    }

    /// Records the failure of a call other than a write.
    fn attempt<T>(&self, call: impl Display, outcome: daytank::Result<T>) -> daytank::Result<T> {
        outcome.inspect_err(|error| {
            let call = call.to_string();
            self.examine(&call, error);
            let error = format!("{error:?}");
            self.recorder.record(Event::Failed { at: now(), call, error });
        })
    }

    /// Raises an alarm for an error that no fault explains.
    fn examine(&self, call: &str, error: &daytank::Error) {
        if is_unexplained(error) {
            self.recorder.alarm(format!("{call} failed with {error:?}"));
        }
    }

    /// Records a write around `run`, which is given its stamp.
    fn write(&self, call: &str, effect: Effect, run: impl FnOnce(i64) -> Outcome) {
        let (stamp, intent) = (self.new_stamp(), Intent { call: call.into(), effect });
        self.recorder.record(Event::Began { stamp, at: now(), intent });
        let outcome = run(stamp);
        let at = now();
        if matches!(outcome, Outcome::Committed(_)) {
            self.commits.fetch_add(1, Relaxed);
            if self.plan.is_pooled {
                self.note(Mechanism::CommitThroughPgBouncer, 1);
            }
        }
        self.recorder.record(Event::Ended { stamp, at, outcome });
    }

    /// Keeps a transaction open for a while, and says whether to commit it.
    fn linger(&self, stamp: i64, rng: &mut Rng) -> bool {
        if !self.plan.is_fast() || rng.u8(..64) == 0 {
            std::thread::sleep(Duration::from_millis(300).mul_f64(rng.f64().powi(3)));
        }
        let commits = rng.u8(..4) > 0;
        if commits {
            self.recorder.record(Event::Committing { stamp, at: now() });
        }
        commits
    }
}

/// Neither a pooler nor a migration may make a call fail for a statement that was prepared before.
fn is_unexplained(error: &daytank::Error) -> bool {
    use daytank::ErrorKind::*;
    let (causes, signs) = (error.chain(), ["prepared statement", "cached plan", "re-prepared"]);
    matches!(error.kind(), InvalidArgument | Encoding | DuplicateKey | Panicked)
        || signs.iter().any(|sign| causes.contains(sign))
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

#[test]
fn an_outage_explains_an_error_and_a_pooler_or_a_migration_does_not() {
    let is_alarm = |cause| {
        is_unexplained(&daytank::Error::with_cause(daytank::ErrorKind::Persistence, "get", cause))
    };
    assert!(is_alarm("prepared statement \"s1\" does not exist"));
    assert!(is_alarm("cached plan must not change result type"));
    assert!(!is_alarm("server closed the connection unexpectedly"));
}
