//! The steps that one subscriber has yet to take.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::publication::{Erased, Publication, TableId};

/// A subscriber that is further behind than either of these loses its steps.
const MAX_STEPS: usize = 1024;
const MAX_ROWS: usize = 100_000;

/// A publication, and how its tables came to be so.
pub(crate) struct QueuedStep {
    publication: Arc<Publication>,
    /// The tables whose every change since the step before is in `changes`.
    followed: Vec<TableId>,
    changes: Vec<(TableId, Erased)>,
    rows: usize,
}

#[derive(Default)]
pub(crate) struct StepQueue {
    waiting: Mutex<Waiting>,
    arrived: Condvar,
}

#[derive(Default)]
struct Waiting {
    steps: VecDeque<Arc<QueuedStep>>,
    rows: usize,
    wakers: Vec<Waker>,
}

impl QueuedStep {
    pub(super) fn new(
        publication: Arc<Publication>,
        followed: Vec<TableId>,
        changes: Vec<(TableId, Erased)>,
        rows: usize,
    ) -> Self {
        Self { publication, followed, changes, rows }
    }

    /// A step that accounts for no table.
    fn gap(publication: Arc<Publication>) -> Arc<Self> {
        Arc::new(Self::new(publication, Vec::new(), Vec::new(), 0))
    }

    pub(crate) fn publication(&self) -> &Arc<Publication> {
        &self.publication
    }

    /// A table's changes, unless some are missing.
    pub(crate) fn changes<T: 'static>(&self, table: TableId) -> Option<&[T]> {
        let listed = self.changes.iter().find(|(id, _)| *id == table);
        let listed = listed.and_then(|(_, changes)| changes.downcast_ref::<Vec<T>>());
        self.followed.contains(&table).then(|| listed.map_or(&[][..], Vec::as_slice))
    }
}

impl StepQueue {
    pub(super) fn push(&self, mut step: Arc<QueuedStep>) {
        let mut waiting = self.waiting.lock();
        let is_full = waiting.steps.len() >= MAX_STEPS || waiting.rows + step.rows > MAX_ROWS;
        let mut lost = VecDeque::new();
        if is_full && !waiting.steps.is_empty() {
            (lost, waiting.rows) = (std::mem::take(&mut waiting.steps), 0);
            step = QueuedStep::gap(step.publication.clone());
        }
        waiting.rows += step.rows;
        waiting.steps.push_back(step);
        let wakers = std::mem::take(&mut waiting.wakers);
        drop((waiting, lost));
        self.arrived.notify_all();
        wakers.into_iter().for_each(Waker::wake);
    }

    /// Puts one gap in place of every step up to this publication, if there are any.
    pub(crate) fn skip_to(&self, publication: Arc<Publication>) {
        let mut waiting = self.waiting.lock();
        let later =
            waiting.steps.partition_point(|it| it.publication.number() <= publication.number());
        let skipped: Vec<_> = waiting.steps.drain(..later).collect();
        if !skipped.is_empty() {
            waiting.rows -= skipped.iter().map(|step| step.rows).sum::<usize>();
            waiting.steps.push_front(QueuedStep::gap(publication));
        }
        drop(waiting);
    }

    /// Takes the oldest step, if there is one and it passes `test`.
    pub(crate) fn pop_if(&self, test: impl FnOnce(&QueuedStep) -> bool) -> Option<Arc<QueuedStep>> {
        let mut waiting = self.waiting.lock();
        let step = test(waiting.steps.front()?).then(|| waiting.steps.pop_front())??;
        waiting.rows -= step.rows;
        Some(step)
    }

    /// Says whether there is a step, once there is or the time is up.
    pub(crate) fn wait(&self, timeout: Duration) -> bool {
        let mut waiting = self.waiting.lock();
        self.arrived.wait_while_for(&mut waiting, |waiting| waiting.steps.is_empty(), timeout);
        !waiting.steps.is_empty()
    }

    pub(crate) fn poll(&self, task: &mut Context<'_>) -> Poll<()> {
        let mut waiting = self.waiting.lock();
        if !waiting.steps.is_empty() {
            return Poll::Ready(());
        } else if !waiting.wakers.iter().any(|waker| waker.will_wake(task.waker())) {
            waiting.wakers.push(task.waker().clone());
        }
        Poll::Pending
    }
}
