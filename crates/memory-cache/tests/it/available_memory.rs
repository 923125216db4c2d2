use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use daytank_memory_cache::{AvailableMemory, Budget, Lru};
use daytank_model::{Clock, Error, ErrorKind, Result};

use crate::owner::{Owner, settings};

const PERIOD: Duration = Duration::from_secs(5);
const PATIENCE: Duration = Duration::from_secs(60);

/// Answers a budget's readings one by one. Between calls its thread is waiting for an answer.
struct Machine {
    /// Dropped first, which frees that thread.
    answers: Sender<Result<u64>>,
    questions: Receiver<()>,
    clock: Clock,
    budget: Budget,
}

impl Machine {
    fn new(builder: AvailableMemory, available: u64) -> Self {
        let ((answers, answered), (ask, questions)) = (mpsc::channel(), mpsc::channel());
        let reading = move || {
            let _ = ask.send(());
            answered.recv().unwrap_or(Ok(0))
        };
        answers.send(Ok(available)).unwrap();
        let clock = Clock::mock();
        let budget = builder.check_every(PERIOD).clock(clock.clone()).reading(reading).build();
        questions.recv().unwrap();
        Self { answers, questions, clock, budget: budget.unwrap() }
    }

    fn next_check(&self) {
        self.clock.advance(PERIOD);
        self.questions.recv_timeout(PATIENCE).unwrap();
    }

    /// The limit once the budget has acted on this answer.
    fn answer(&self, available: Result<u64>) -> u64 {
        self.answers.send(available).unwrap();
        self.next_check();
        self.budget.limit()
    }
}

#[test]
fn the_budget_gives_way_when_memory_runs_short_and_grows_back() {
    let machine = Machine::new(AvailableMemory::share(0.5).min_memory(1_000), 20_000);
    let owner = Owner::new(settings(Lru::default()), &machine.budget);
    let fill = || (0..300).for_each(|key| owner.put(key, key, 100));
    fill();
    assert_eq!(machine.budget.used(), 10_000);

    machine.next_check();
    assert_eq!(machine.answer(Ok(10_000)), 10_000, "what the cache took is no shortage");
    assert_eq!((machine.answer(Ok(2_000)), owner.tier.len()), (6_000, 60));
    let limits = [0, 0, 0, 0].map(|available| machine.answer(Ok(available)));
    assert_eq!((limits, owner.tier.len()), ([3_000, 1_500, 1_000, 1_000], 10));
    assert_eq!(machine.answer(Ok(39_000)), 20_000);
    fill();
    assert_eq!(owner.tier.len(), 200);
}

#[test]
fn a_set_limit_is_the_ceiling_and_a_failed_reading_changes_nothing() {
    let machine = Machine::new(AvailableMemory::share(0.25).max_memory(500), 4_000);
    assert_eq!(machine.budget.limit(), 500);
    machine.budget.set_limit(2_000).unwrap();
    assert_eq!(machine.budget.limit(), 1_000);
    machine.next_check();
    assert_eq!(machine.answer(Err(Error::new(ErrorKind::Unavailable, "no reading"))), 1_000);
    assert_eq!(machine.answer(Ok(u64::MAX)), 2_000);
}

#[test]
fn the_thread_has_ended_once_the_last_cache_is_dropped() {
    let in_thread = Arc::new(7);
    let watch = Arc::downgrade(&in_thread);
    let builder = AvailableMemory::share(0.5).clock(Clock::mock());
    let budget = builder.reading(move || Ok(*in_thread)).build().unwrap();
    let owner = Owner::new(settings(Lru::default()), &budget);
    drop(budget);
    assert_eq!(watch.strong_count(), 1);
    drop(owner);
    assert_eq!(watch.strong_count(), 0);
}

#[test]
fn bad_settings_and_a_failed_first_reading_are_errors() {
    let half = || AvailableMemory::share(0.5);
    let shares = [0.0, 1.0, -0.5, 50.0, f64::NAN].map(|it| (AvailableMemory::share(it), "share"));
    for (builder, cause) in shares.into_iter().chain([
        (half().min_memory(2).max_memory(1), "min_memory"),
        (half().check_every(Duration::ZERO), "check_every"),
        (half().reading(|| Err(Error::new(ErrorKind::Unavailable, "no reading"))), "no reading"),
    ]) {
        assert!(builder.build().unwrap_err().to_string().contains(cause), "{cause}");
    }
    assert!(half().build().unwrap().limit() > 0);
}
