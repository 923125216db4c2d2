use std::future::pending;
use std::pin::pin;
use std::sync::Arc;

use daytank::{Async, Clock, Error, ErrorKind, MemoryStore, ObjectCache, Result};
use tokio::sync::oneshot;

use super::{inline, poll};
use crate::accounts::HOUR;

type Texts = Async<ObjectCache<String>>;

/// One thread is enough only if neither computing nor waiting takes it.
fn texts() -> Texts {
    let objects = ObjectCache::builder("texts", Arc::new(MemoryStore::new()));
    Async::new(objects.build().unwrap()).with_max_threads(1)
}

/// Starts a computation of "k", and returns once it is waiting to be told its outcome.
async fn begin(
    texts: &Texts,
) -> (oneshot::Sender<Result<String>>, tokio::task::JoinHandle<Result<String>>) {
    let ((begun, has_begun), (finish, outcome)) = (oneshot::channel(), oneshot::channel());
    let compute = async move || {
        begun.send(()).unwrap();
        outcome.await.expect("the computation panics")
    };
    let texts = texts.clone();
    let task = tokio::spawn(async move { texts.get_or_insert_with("k", compute).await });
    has_begun.await.unwrap();
    (finish, task)
}

#[tokio::test]
async fn small_objects_in_memory_are_inline() {
    let (texts, large) = (texts(), "x".repeat(100_000));
    texts.put("small", "one".into()).await.unwrap();
    texts.put("large", large.clone()).await.unwrap();
    assert_eq!(inline(texts.get("small")).unwrap().unwrap(), "one");
    assert_eq!(inline(texts.get_or_insert_with("small", pending)).unwrap(), "one");
    assert!(inline(texts.get("large")).is_none());
    assert_eq!(texts.get("large").await.unwrap(), Some(large));
    texts.remove("small").await.unwrap();
    assert_eq!(texts.get("small").await.unwrap(), None);
    let bad_key = texts.get_or_insert_with::<Error, _>("\0", pending).await;
    assert_eq!(bad_key.unwrap_err().kind(), ErrorKind::InvalidArgument);
}

#[tokio::test]
async fn a_shared_object_is_not_inline_past_its_lease() {
    let (store, clock) = (Arc::new(MemoryStore::new()), Clock::mock());
    let objects =
        ObjectCache::builder("texts", store).shared().max_staleness(HOUR).clock(clock.clone());
    let texts: Texts = Async::new(objects.build().unwrap());
    texts.get_or_insert_with::<Error, _>("k", async || Ok("one".into())).await.unwrap();
    assert!(inline(texts.get("k")).is_some());
    // The set's own thread may renew the lease at any moment, but not after every lapse.
    let lapse = |_| {
        clock.advance(2 * HOUR);
        inline(texts.get("k")).is_none()
    };
    assert!((0..100).any(lapse));
    assert_eq!(texts.get("k").await.unwrap().unwrap(), "one");
}

#[tokio::test]
async fn callers_share_one_computation() {
    let texts = texts();
    let (finish, first) = begin(&texts).await;
    let mut second = pin!(texts.get_or_insert_with::<Error, _>("k", async || panic!("twice")));
    assert!(poll(second.as_mut()).is_pending());
    assert!(poll(pin!(texts.get_or_insert_with::<Error, _>("k", pending))).is_pending());
    texts.put("other", "free".into()).await.unwrap();
    finish.send(Ok("once".into())).unwrap();
    assert_eq!(second.await.unwrap(), "once");
    assert_eq!(first.await.unwrap().unwrap(), "once");
}

#[tokio::test]
async fn a_waiter_takes_over_from_a_failed_panicked_or_cancelled_computation() {
    for ending in ["fails", "panics", "is cancelled"] {
        let texts = texts();
        let (finish, first) = begin(&texts).await;
        let mut second =
            pin!(texts.get_or_insert_with("k", async || Result::<_>::Ok("next".into())));
        assert!(poll(second.as_mut()).is_pending());
        match ending {
            "fails" => finish.send(Err(Error::new(ErrorKind::Timeout, "slow"))).unwrap(),
            "panics" => drop(finish),
            _ => first.abort(),
        }
        assert_eq!(second.await.unwrap(), "next", "after one that {ending}");
        let seen = match first.await {
            Ok(outcome) => outcome.map_or("fails", |_| "succeeds"),
            Err(error) if error.is_panic() => "panics",
            Err(_) => "is cancelled",
        };
        assert_eq!(seen, ending);
        assert_eq!(texts.get("k").await.unwrap().unwrap(), "next");
    }
}

#[tokio::test]
async fn a_write_that_overtakes_a_computation_wins() {
    let texts = texts();
    let (finish, computing) = begin(&texts).await;
    texts.put("k", "newer".into()).await.unwrap();
    finish.send(Ok("older".into())).unwrap();
    assert_eq!(computing.await.unwrap().unwrap(), "older");
    assert_eq!(texts.get("k").await.unwrap().unwrap(), "newer");
}

#[tokio::test]
async fn a_blocking_caller_does_not_wait_for_a_task_that_needs_its_thread() {
    let texts = texts();
    let (finish, computing) = begin(&texts).await;
    let blocking = texts.run(|texts| texts.get_or_insert_with("k", || Ok("thread".into())));
    assert_eq!(blocking.await.unwrap(), "thread");
    finish.send(Ok("task".into())).unwrap();
    computing.await.unwrap().unwrap();
    assert_eq!(texts.get("k").await.unwrap().unwrap(), "task");
}
