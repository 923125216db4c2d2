//! When faults strike. The database and each place have a thread for them, so they overlap.

mod database;
mod place;

use std::time::{Duration, Instant};

use anyhow::Result;
use fastrand::Rng;
use parking_lot::Mutex;

use super::coverage::{Coverage, Gap, remedies};
use super::history::{Event, Recorder, now};
use super::log::{Logs, Tally};
use super::mechanism::Fault;
use super::site::{Place, Site};
use super::{PATIENCE, sleep};

const TICK: Duration = Duration::from_millis(100);

pub(super) struct Schedule<'a> {
    recorder: &'a Recorder,
    coverage: &'a Coverage,
    outlook: Mutex<Outlook>,
}

#[derive(Clone, Default)]
struct Outlook {
    phase: Phase,
    /// The faults that would close a gap in the coverage.
    wanted: Vec<Fault>,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Phase {
    #[default]
    Regular,
    /// The run has been long enough, and only wanted faults strike.
    Overtime,
    Over,
}

/// The faults of one target, which come one after another.
struct Lane<'a> {
    /// One that is listed twice is twice as likely.
    faults: Vec<Fault>,
    longest_gap: Duration,
    longest_gap_in_overtime: Duration,
    strike: Strike<'a>,
}

/// Brings a fault about for this long, heals it, and names its target.
type Strike<'a> = Box<dyn FnMut(Fault, &mut Rng, Duration) -> Result<String> + Send + 'a>;

/// Every fault that can strike this run.
pub(super) fn possible(site: &Site, places: &[Place<'_>]) -> Vec<Fault> {
    let mut faults = database::faults(site);
    faults.extend(places.iter().flat_map(place::faults));
    faults.sort();
    faults.dedup();
    faults
}

impl<'a> Schedule<'a> {
    pub(super) fn new(coverage: &'a Coverage, recorder: &'a Recorder) -> Self {
        Self { recorder, coverage, outlook: Mutex::default() }
    }

    /// Returns when the run has done enough or has given up on that, and every fault has healed.
    pub(super) fn run(
        &self,
        mut rng: Rng,
        site: &Site,
        places: &mut [Place<'_>],
        logs: &mut Logs<'_>,
    ) -> Result<()> {
        let mut striker = database::Striker::new(site, self.recorder);
        // A fault of the database stops everybody, so those are rarer.
        let mut lanes = vec![Lane {
            faults: database::faults(site),
            longest_gap: Duration::from_secs(24),
            longest_gap_in_overtime: Duration::from_secs(1),
            strike: Box::new(move |fault, rng, span| striker.strike(fault, rng, span)),
        }];
        lanes.extend(places.iter_mut().map(|it| Lane {
            faults: place::faults(it),
            longest_gap: Duration::from_secs(12),
            longest_gap_in_overtime: Duration::from_secs(5),
            strike: Box::new(move |fault, rng, span| place::strike(it, fault, rng, span)),
        }));
        std::thread::scope(|scope| {
            let spawn = |lane| {
                let rng = rng.fork();
                scope.spawn(move || self.until_over(|| self.repeat(lane, rng)))
            };
            let threads: Vec<_> = lanes.into_iter().map(spawn).collect();
            self.until_over(|| self.watch(logs))?;
            threads.into_iter().try_for_each(|thread| thread.join().expect("a fault's thread"))
        })
    }

    /// However one thread ends, the others then do.
    fn until_over(&self, work: impl FnOnce() -> Result<()>) -> Result<()> {
        struct Ending<'a>(&'a Mutex<Outlook>);
        impl Drop for Ending<'_> {
            fn drop(&mut self) {
                self.0.lock().phase = Phase::Over;
            }
        }
        let _ending = Ending(&self.outlook);
        work()
    }

    /// Follows the logs, and tells the lanes what is still wanted.
    fn watch(&self, logs: &mut Logs<'_>) -> Result<()> {
        let (start, length) = (Instant::now(), Duration::from_secs(self.coverage.seconds));
        let (mut operations, mut last_progress, mut awaited) = (0, start, Vec::new());
        loop {
            sleep(TICK)?;
            let logs = logs.catch_up()?;
            let gaps = self.coverage.gaps(logs);
            let is_regular = start.elapsed() < length || gaps.contains(&Gap::Operations);
            let before = std::mem::replace(&mut operations, Tally::of(logs).operations());
            if (is_regular && operations > before) || gaps.len() < awaited.len() {
                last_progress = Instant::now();
            }
            let is_done = !is_regular && gaps.is_empty();
            let mut outlook = self.outlook.lock();
            if is_done || outlook.phase == Phase::Over || last_progress.elapsed() > PATIENCE {
                return Ok(());
            }
            outlook.phase = if is_regular { Phase::Regular } else { Phase::Overtime };
            outlook.wanted = remedies(&gaps);
            if !is_regular && gaps != awaited {
                eprintln!("After {} s, the run still lacks {gaps:?}", start.elapsed().as_secs());
                awaited = gaps;
            }
        }
    }

    fn repeat(&self, mut lane: Lane<'_>, mut rng: Rng) -> Result<()> {
        let length = Duration::from_secs(self.coverage.seconds);
        while let Some(mut outlook) = self.rest(&lane, rng.f64(), length)? {
            outlook.wanted.retain(|fault| lane.faults.contains(fault));
            // Most faults are brief, and some outlast every lease, timeout and retention.
            let (choice, span) = match (outlook.phase, rng.f64()) {
                (Phase::Overtime, share) => (outlook.wanted, Duration::from_secs(2).mul_f64(share)),
                (_, share) => {
                    let longest = Duration::from_secs(5).min(length / 2);
                    outlook.wanted.extend(&lane.faults);
                    (outlook.wanted, longest.mul_f64(share * share))
                }
            };
            let Some(kind) = rng.choice(choice) else { continue };
            let start = now();
            let target = (lane.strike)(kind, &mut rng, span)?;
            self.recorder.record(Event::Fault { start, end: now(), kind, target });
        }
        Ok(())
    }

    /// Waits for this share of the longest gap, which in a short run is no longer than the run.
    fn rest(&self, lane: &Lane<'_>, share: f64, length: Duration) -> Result<Option<Outlook>> {
        let start = Instant::now();
        loop {
            sleep(TICK / 4)?;
            let outlook = self.outlook.lock().clone();
            let longest = match outlook.phase {
                Phase::Regular => lane.longest_gap.min(length),
                Phase::Overtime => lane.longest_gap_in_overtime,
                Phase::Over => return Ok(None),
            };
            if start.elapsed() >= longest.mul_f64(share) {
                return Ok(Some(outlook));
            }
        }
    }
}
