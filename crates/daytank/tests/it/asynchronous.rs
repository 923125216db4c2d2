//! `Async`, on a runtime of one thread. A call that blocked it would keep its own gate shut.

mod database;
mod objects;
mod tables;

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::thread::{self, ThreadId};

use daytank::{Async, ErrorKind};
use daytank_testkit::DEADLINE;
use parking_lot::{Condvar, Mutex};
use tokio::runtime::Builder;
use tokio::sync::Semaphore;

/// Holds up blocking threads until a task opens it.
#[derive(Clone)]
struct Gate(Arc<(Mutex<bool>, Condvar, Semaphore)>);

/// Stands for a cache whose drop does I/O.
struct SlowDrop(Gate, Arc<Mutex<Option<ThreadId>>>);

impl Gate {
    fn shut() -> Self {
        Self(Arc::new((Mutex::new(false), Condvar::new(), Semaphore::new(0))))
    }

    fn pass(&self) {
        let (is_open, opened, arrivals) = &*self.0;
        arrivals.add_permits(1);
        let waited = opened.wait_while_for(&mut is_open.lock(), |is_open| !*is_open, DEADLINE);
        assert!(!waited.timed_out(), "nobody could open the gate");
    }

    async fn arrivals(&self, count: u32) {
        self.0.2.acquire_many(count).await.unwrap().forget();
    }

    fn further_arrivals(&self) -> usize {
        self.0.2.available_permits()
    }

    fn open(&self) {
        *self.0.0.lock() = true;
        self.0.1.notify_all();
    }
}

impl Drop for SlowDrop {
    fn drop(&mut self) {
        self.0.pass();
        *self.1.lock() = Some(thread::current().id());
    }
}

pub(crate) fn poll<F: Future>(future: Pin<&mut F>) -> Poll<F::Output> {
    future.poll(&mut Context::from_waker(Waker::noop()))
}

/// The answer of a call that needs no other thread. It is polled where tokio cannot give it one.
pub(crate) fn inline<T: Send>(
    future: impl Future<Output = daytank::Result<T>> + Send,
) -> Option<T> {
    match thread::scope(|scope| scope.spawn(|| poll(pin!(future))).join().unwrap()) {
        Poll::Ready(Ok(answer)) => Some(answer),
        Poll::Ready(Err(error)) => {
            assert_eq!(error.kind(), ErrorKind::Configuration);
            assert!(error.to_string().contains("needs a tokio runtime"), "{error}");
            None
        }
        Poll::Pending => None,
    }
}

#[tokio::test]
async fn opening_and_building_leave_the_runtime_free() {
    let (gate, runtime) = (Gate::shut(), thread::current().id());
    let theirs = gate.clone();
    let opening = tokio::spawn(Async::open(move || {
        theirs.pass();
        Ok(7)
    }));
    gate.arrivals(1).await;
    gate.open();
    let built = opening.await.unwrap().unwrap().build(|_| Ok(thread::current().id())).await;
    assert_ne!(*built.unwrap().blocking(), runtime);
}

#[test]
fn the_last_clone_is_dropped_elsewhere_and_before_the_runtime_ends() {
    let (gate, dropper) = (Gate::shut(), Arc::default());
    Builder::new_current_thread().build().unwrap().block_on(async {
        let handle = Async::new(SlowDrop(gate.clone(), Arc::clone(&dropper)));
        handle.clone().release().await.unwrap();
        assert_eq!(gate.further_arrivals(), 0);
        drop(handle);
        gate.open();
    });
    assert!(dropper.lock().is_some_and(|dropper| dropper != thread::current().id()));
}

#[tokio::test]
async fn release_waits_for_the_drop() {
    let (gate, dropper) = (Gate::shut(), Arc::default());
    let release = tokio::spawn(Async::new(SlowDrop(gate.clone(), Arc::clone(&dropper))).release());
    gate.arrivals(1).await;
    assert!(!release.is_finished());
    gate.open();
    release.await.unwrap().unwrap();
    assert!(dropper.lock().is_some());
}

#[test]
fn a_runtime_that_has_ended_is_an_error_and_still_drops_the_handle() {
    let (gate, dropper) = (Gate::shut(), Arc::default());
    gate.open();
    let ended = Builder::new_current_thread().build().unwrap().handle().clone();
    let handle = Async::new(SlowDrop(gate, Arc::clone(&dropper)));
    let outcome = ended.block_on(async move { handle.run(|_| Ok(())).await });
    assert_eq!(outcome.unwrap_err().kind(), ErrorKind::Cancelled);
    assert!(dropper.lock().is_some());
}
