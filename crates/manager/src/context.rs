use std::sync::Arc;

use daytank_model::{Clock, Result};
use parking_lot::Mutex;

use crate::coherence::{Follower, Registry, ViewableTables};
use crate::support::{Periodic, Process, UPKEEP_INTERVAL, Workers};

/// What the table and query caches of one manager share. Its threads end when it is dropped.
pub(crate) struct Context {
    clock: Clock,
    holds_nothing: bool,
    process: Process,
    workers: Arc<Workers>,
    follower: Follower,
    registry: Registry,
    viewable: ViewableTables,
    upkeep: Mutex<Option<Periodic>>,
}

impl Context {
    pub(crate) fn new(
        clock: Clock,
        threads: usize,
        follower: Follower,
        holds_nothing: bool,
    ) -> Self {
        let (workers, (registry, viewable, upkeep)) =
            (Arc::new(Workers::new(threads)), Default::default());
        Self {
            clock,
            holds_nothing,
            process: Process::current(),
            workers,
            follower,
            registry,
            viewable,
            upkeep,
        }
    }

    pub(crate) fn clock(&self) -> &Clock {
        &self.clock
    }

    pub(crate) fn holds_nothing(&self) -> bool {
        self.holds_nothing
    }

    pub(crate) fn process(&self) -> Process {
        self.process
    }

    pub(crate) fn workers(&self) -> &Arc<Workers> {
        &self.workers
    }

    pub(crate) fn follower(&self) -> &Follower {
        &self.follower
    }

    pub(crate) fn registry(&self) -> &Registry {
        &self.registry
    }

    #[inline]
    pub(crate) fn viewable(&self) -> &ViewableTables {
        &self.viewable
    }

    /// Starts the thread on which idle caches drop what has expired, unless it is running.
    pub(crate) fn start_upkeep(self: &Arc<Self>) -> Result<()> {
        let mut upkeep = self.upkeep.lock();
        if upkeep.is_none() {
            let step = |context: &Self| {
                context.registry.members().iter().for_each(|member| member.upkeep());
                UPKEEP_INTERVAL
            };
            *upkeep = Some(Periodic::start(
                "daytank-upkeep",
                Arc::downgrade(self),
                UPKEEP_INTERVAL,
                step,
            )?);
        }
        Ok(())
    }
}
