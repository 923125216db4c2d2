use std::sync::Arc;
use std::time::Duration;

use daytank_model::{Result, Row};

use super::progress::{LoadState, Progress};
use super::run::Preload;
use super::stages::{Stage, Stages};
use crate::support::Workers;
use crate::support::sync::Mutex;
use crate::table::settings::Loading;

/// Starts what a loading strategy calls for, and knows the latest preload.
pub(crate) struct Preloader<R: Row> {
    loading: Loading,
    /// Preloads refer to it weakly, so that they do not keep the table alive.
    stages: Arc<Stages<R>>,
    workers: Arc<Workers>,
    /// Taken before the row store's lock.
    latest: Mutex<Option<Arc<Preload<R>>>>,
}

impl<R: Row> Preloader<R> {
    pub(crate) fn new(loading: Loading, stages: Stages<R>, workers: Arc<Workers>) -> Self {
        Self { loading, stages: Arc::new(stages), workers, latest: Mutex::new(None) }
    }

    /// Starts what the strategy preloads, and waits for it if the strategy says so.
    pub(crate) fn load(&self) -> Result<()> {
        let waits = match self.loading {
            Loading::Full => true,
            Loading::KeysFirst => !self.stages.is_restoring(),
            _ => false,
        };
        self.start_by_strategy().filter(|_| waits).map_or(Ok(()), |preload| preload.finish())
    }

    /// Whether the strategy is to hold every row.
    pub(crate) fn loads_all(&self) -> bool {
        matches!(self.loading, Loading::Full | Loading::Background)
    }

    /// Starts again without waiting, and says whether there had been a preload to repeat.
    pub(crate) fn restart(&self) -> bool {
        self.latest().inspect(|_| drop(self.start_by_strategy())).is_some()
    }

    /// Waits for the preload that is running. An unbounded table starts one if need be; a bounded
    /// one may not fit, so its caller reads it instead.
    pub(crate) fn join(&self) -> Result<()> {
        let preload = match self.stages.store().account() {
            None => self.start(Stage::Rows, None),
            Some(_) => self.latest().filter(|preload| self.is_running(preload)),
        };
        preload.map_or(Ok(()), |preload| preload.finish())
    }

    /// Waits for the latest preload, and says whether it ended within `timeout`.
    pub(crate) fn wait(&self, timeout: Duration) -> Result<bool> {
        self.latest().map_or(Ok(true), |preload| preload.wait(timeout))
    }

    pub(crate) fn progress(&self) -> Progress {
        self.latest().map(|preload| preload.progress()).unwrap_or_default()
    }

    pub(crate) fn cancel(&self) {
        self.latest().inspect(|preload| preload.stop(LoadState::Cancelled));
    }

    fn start_by_strategy(&self) -> Option<Arc<Preload<R>>> {
        let table = Stage::of(self.loading);
        self.start(self.stages.has_priority().then_some(Stage::Priority).or(table)?, table)
    }

    /// The preload that is running, or a new one unless the table is complete already.
    fn start(&self, first: Stage, table: Option<Stage>) -> Option<Arc<Preload<R>>> {
        self.stages.store().expire_rows();
        let mut latest = self.latest.lock();
        if latest.as_ref().is_some_and(|preload| self.is_running(preload)) {
            return latest.clone();
        }
        let pass = self.stages.store().begin_pass(false)?;
        let preload = Preload::new(&self.stages, self.workers.clone(), pass, table);
        *latest = Some(preload.clone());
        drop(latest);
        preload.start(first);
        Some(preload)
    }

    fn latest(&self) -> Option<Arc<Preload<R>>> {
        self.latest.lock().clone()
    }

    fn is_running(&self, preload: &Preload<R>) -> bool {
        self.stages.store().is_current_pass(preload.pass())
    }
}
