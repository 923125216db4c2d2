use std::fmt;
use std::sync::Arc;
use std::task::{self, Poll};
use std::time::{Duration, Instant};

use daytank_model::{Result, Row};

use super::moment::{LOAD_WAIT, View};
use crate::coherence::{QueuedStep, StepQueue, TableId, Viewable};
use crate::context::Context;
use crate::table::{Change, TableCache};

/// The steps after a view, in order. Dropping it ends the subscription.
///
/// The follower never waits for it. Once it is 1,024 steps or 100,000 rows behind, those are
/// dropped, and its next step [says so](Step::table).
pub struct Changes {
    context: Arc<Context>,
    queue: Arc<StepQueue>,
    /// The tables that the first view had.
    tables: Vec<TableId>,
}

/// What changed between one moment and the next. It may span several commits, and never splits one.
#[derive(Clone)]
pub struct Step {
    view: View,
    queued: Arc<QueuedStep>,
}

impl Changes {
    pub(crate) fn subscribe(context: &Arc<Context>) -> Result<(View, Self)> {
        let queue = Arc::default();
        context.follower().publisher().subscribe(&queue);
        let first = context.viewable().wait(context.follower(), LOAD_WAIT)?;
        while queue.pop_if(|step| step.publication().number() <= first.number()).is_some() {}
        let tables = first.tables().collect();
        Ok((View::new(first), Self { context: context.clone(), queue, tables }))
    }

    /// The next step, or `None` if there is none within `timeout`. While a table reloads, this waits
    /// for it as taking a view does.
    ///
    /// # Errors
    /// No step came, and it cannot be confirmed that nothing changed. A later call goes on from the
    /// same place.
    pub fn wait(&self, timeout: Duration) -> Result<Option<Step>> {
        self.context.process().check()?;
        let began = Instant::now();
        while self.queue.wait(timeout.saturating_sub(began.elapsed())) {
            if let Some(step) = self.try_next() {
                return Ok(Some(step));
            } else if !self.skip_reload()? {
                return Ok(self.queue.pop_if(|_| true).map(Step::new));
            }
        }
        View::take(&self.context, Duration::ZERO).map(|_| self.try_next())
    }

    /// The next step, unless there is none or it lacks a table that is on its way back.
    #[doc(hidden)]
    pub fn try_next(&self) -> Option<Step> {
        self.queue.pop_if(|step| self.is_whole(step)).map(Step::new)
    }

    #[doc(hidden)]
    pub fn poll_ready(&self, task: &mut task::Context<'_>) -> Poll<()> {
        self.queue.poll(task)
    }

    /// Waits for the tables that are reloading, and goes on from there. Says whether they are back.
    #[doc(hidden)]
    pub fn skip_reload(&self) -> Result<bool> {
        let latest = self.context.viewable().wait(self.context.follower(), LOAD_WAIT)?;
        let is_back =
            self.tables.iter().all(|&id| latest.erased(id).is_some() || !self.expects(id));
        self.queue.skip_to(latest);
        Ok(is_back)
    }

    fn is_whole(&self, step: &QueuedStep) -> bool {
        self.tables.iter().all(|&id| step.publication().erased(id).is_some() || !self.expects(id))
    }

    fn expects(&self, table: TableId) -> bool {
        self.context.viewable().expects(table)
    }
}

impl Step {
    fn new(queued: Arc<QueuedStep>) -> Self {
        Self { view: View::new(queued.publication().clone()), queued }
    }

    /// The tables after this step.
    pub fn view(&self) -> &View {
        &self.view
    }

    /// The rows of a table that changed in this step, in the order of their keys.
    ///
    /// `None` means that changes were missed, because the subscriber fell behind or the table was
    /// reloaded. Start again from [`Step::view`].
    pub fn table<R: Row>(&self, table: &TableCache<R>) -> Option<&[Change<R>]> {
        self.queued.changes(table.mirror().id())
    }
}

impl fmt::Debug for Changes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Changes").finish_non_exhaustive()
    }
}

impl fmt::Debug for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Step").field("view", &self.view).finish_non_exhaustive()
    }
}
