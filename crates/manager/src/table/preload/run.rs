//! Runs a preload on the shared threads.
//!
//! Each job finds where its key range ends, queues the job for the next range, and then loads its
//! own. So the first rows arrive at once, and nothing scans the table to plan the ranges.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use daytank_model::{Error, ErrorKind, KeyRange, Result, Row};

use super::progress::{LoadState, Progress};
use super::stages::{Stage, Stages};
use crate::support::Workers;
use crate::support::sync::{Condvar, Mutex};
use crate::table::store::{DeferEvictions, Pass};

/// The pauses before each new attempt at a chunk.
const BACKOFF: [Duration; 4] = [
    Duration::from_millis(10),
    Duration::from_millis(50),
    Duration::from_millis(250),
    Duration::from_millis(1000),
];

/// No new attempt starts after this long, since a caller may be waiting for the error.
const RETRY_FOR: Duration = Duration::from_secs(4);

/// Why a preload should stop, if it should.
type Stop = Option<LoadState>;

pub(super) struct Preload<R: Row> {
    pass: Pass,
    stages: Weak<Stages<R>>,
    workers: Arc<Workers>,
    /// The stage in which to read the table, if the snapshot does not cover it.
    table: Option<Stage>,
    started: Instant,
    status: Mutex<Status<R::Key>>,
    changed: Condvar,
}

struct Status<K> {
    progress: Progress,
    /// Jobs that are queued or running.
    jobs: usize,
    /// Where the next range starts, while every thread is taken.
    waiting: Option<K>,
    stop: Stop,
}

impl<R: Row> Preload<R> {
    pub(super) fn new(
        stages: &Arc<Stages<R>>,
        workers: Arc<Workers>,
        pass: Pass,
        table: Option<Stage>,
    ) -> Arc<Self> {
        let progress = Progress { state: LoadState::Running, ..Progress::default() };
        Arc::new(Self {
            pass,
            stages: Arc::downgrade(stages),
            workers,
            table,
            started: Instant::now(),
            status: Mutex::new(Status { progress, jobs: 1, waiting: None, stop: None }),
            changed: Condvar::new(),
        })
    }

    pub(super) fn pass(&self) -> Pass {
        self.pass
    }

    pub(super) fn start(self: &Arc<Self>, stage: Stage) {
        self.queue(stage, None);
    }

    pub(super) fn progress(&self) -> Progress {
        self.status.lock().progress.clone()
    }

    /// Waits for the end, and says whether it came in time.
    pub(super) fn wait(&self, timeout: Duration) -> Result<bool> {
        let mut status = self.status.lock();
        let is_running =
            |status: &mut Status<_>| matches!(status.progress.state, LoadState::Running);
        self.changed.wait_while_for(&mut status, is_running, timeout);
        match &status.progress.state {
            LoadState::Running => Ok(false),
            LoadState::Failed(error) => Err(error.clone()),
            LoadState::Cancelled => {
                Err(Error::new(ErrorKind::Cancelled, "the preload was cancelled"))
            }
            _ => Ok(true),
        }
    }

    /// Waits for the end. Being cancelled is no failure: reads work all the same.
    pub(super) fn finish(&self) -> Result<()> {
        match self.wait(Duration::MAX) {
            Err(error) if error.kind() != ErrorKind::Cancelled => Err(error),
            _ => Ok(()),
        }
    }

    /// Starts no more chunks. A cancelled preload ends at once, and its chunks in flight are void.
    pub(super) fn stop(&self, why: LoadState) {
        let mut status = self.status.lock();
        if matches!((&why, &status.progress.state), (LoadState::Cancelled, LoadState::Running)) {
            status.progress.state = status.stop.clone().unwrap_or(LoadState::Cancelled);
        }
        status.stop.get_or_insert(why);
        self.changed.notify_all();
    }

    fn queue(self: &Arc<Self>, stage: Stage, after: Option<R::Key>) {
        let preload = self.clone();
        if let Err(error) = self.workers.spawn(move || preload.run(stage, after)) {
            self.job_done(stage, Some(LoadState::Failed(error)));
        }
    }

    fn run(self: Arc<Self>, stage: Stage, after: Option<R::Key>) {
        let _deferred = DeferEvictions::begin();
        let outcome = catch_unwind(AssertUnwindSafe(|| self.load_chunk(stage, after)))
            .unwrap_or_else(|_| Err(Error::new(ErrorKind::Panicked, "loading a chunk panicked")));
        self.job_done(
            stage,
            outcome.unwrap_or_else(|error| match error.kind() {
                ErrorKind::Cancelled => Some(LoadState::Cancelled),
                _ => Some(LoadState::Failed(error)),
            }),
        );
    }

    fn load_chunk(self: &Arc<Self>, stage: Stage, after: Option<R::Key>) -> Result<Stop> {
        let (through, threads) = self
            .attempt(|stages| Ok((stages.split(stage, after.as_ref())?, stages.threads(stage))))?;
        if let Some(through) = &through {
            self.offer(stage, through.clone(), threads);
            if after.is_none() {
                let expected = self.attempt(|stages| Ok(stages.prepare(stage)))?;
                self.status.lock().progress.expected_rows = expected;
            }
        }
        let range = KeyRange { after, through };
        let (rows, stop) = self.attempt(|stages| {
            let (rows, goes_on) = stages.run(stage, self.pass, &range)?;
            Ok((rows, (!goes_on).then(|| why_cut_short(stages))))
        })?;
        self.status.lock().progress.rows += rows as u64;
        Ok(stop)
    }

    fn offer(self: &Arc<Self>, stage: Stage, after: R::Key, threads: usize) {
        let mut status = self.status.lock();
        if status.jobs < threads {
            status.jobs += 1;
            drop(status);
            self.queue(stage, Some(after));
        } else {
            status.waiting = Some(after);
        }
    }

    /// Runs a step, and again after a pause if the failure may pass.
    fn attempt<T>(&self, step: impl Fn(&Stages<R>) -> Result<T>) -> Result<T> {
        let (first_try, mut pauses) = (Instant::now(), BACKOFF.into_iter());
        loop {
            let stages = self.stages.upgrade().filter(|_| self.status.lock().stop.is_none());
            let Some(stages) = stages else {
                return Err(Error::new(ErrorKind::Cancelled, "stopped"));
            };
            let error = match step(&stages) {
                Err(error) if is_transient(&error) && first_try.elapsed() < RETRY_FOR => error,
                outcome => return outcome,
            };
            let Some(pause) = pauses.next() else { return Err(error) };
            log::warn!(
                "{:?}: a preload chunk failed, and will be tried again: {error}",
                stages.store().name()
            );
            drop(stages);
            let mut status = self.status.lock();
            self.changed.wait_while_for(&mut status, |status| status.stop.is_none(), pause);
        }
    }

    fn job_done(self: &Arc<Self>, stage: Stage, stop: Stop) {
        stop.into_iter().for_each(|why| self.stop(why));
        let mut status = self.status.lock();
        if let (Some(after), None) = (status.waiting.take(), &status.stop) {
            drop(status);
            return self.queue(stage, Some(after));
        }
        status.jobs -= 1;
        if status.jobs == 0 {
            let stop = status.stop.clone();
            drop(status);
            self.end_stage(stage, stop);
        }
    }

    fn end_stage(self: &Arc<Self>, stage: Stage, stop: Stop) {
        let Some(stages) = self.stages.upgrade() else { return };
        if let (Some(next), None) = (stages.next(stage, self.table), &stop) {
            let mut status = self.status.lock();
            status.jobs = 1;
            if next.is_ranged() {
                status.progress.rows = 0;
            }
            drop(status);
            return self.start(next);
        }
        let counted = stages.store().end_pass(self.pass, stop.is_none() && stage.completes());
        let state =
            stop.unwrap_or(if counted { LoadState::Finished } else { why_cut_short(&stages) });
        let (name, rows, took) =
            (stages.store().name(), self.progress().rows, self.started.elapsed());
        match &state {
            LoadState::Failed(error) => log::error!("{name:?}: preload failed: {}", error.chain()),
            state => {
                log::info!("{name:?}: preload ended as {state:?}, with {rows} rows in {took:?}")
            }
        }
        let mut status = self.status.lock();
        if matches!(status.progress.state, LoadState::Running) {
            status.progress.state = state;
        }
        drop(status);
        self.changed.notify_all();
        stages.store().enforce_budget();
    }
}

/// Why a pass that nobody cancelled no longer counts.
fn why_cut_short<R: Row>(stages: &Stages<R>) -> LoadState {
    if stages.store().account().is_some() { LoadState::BudgetFull } else { LoadState::Cancelled }
}

fn is_transient(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Timeout | ErrorKind::Persistence)
}
