//! Races and failures of the table cache, driven step by step.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Barrier};
use std::thread::scope;

use daytank_manager::{LoadState, Loading, Manager, ManagerSettings, TableCache, TableParts};
use daytank_model::{Error, ErrorKind, check_row_source};
use daytank_testkit::{DEADLINE, eventually};

use crate::mock_table::{BY_GROUP, Event, Item, MockTable, item};

/// Holds up the first statement of one kind, after the database has answered it.
struct Pause {
    at: Event,
    used: AtomicBool,
    meeting: Barrier,
    seen: AtomicUsize,
}

impl Pause {
    fn table(rows: u32, at: Event, then: fn()) -> (Arc<Self>, MockTable) {
        let pause =
            Arc::new(Self { at, used: false.into(), meeting: Barrier::new(2), seen: 0.into() });
        let own = pause.clone();
        let hook = move |event| {
            own.seen.fetch_add(usize::from(event != Event::Commit), SeqCst);
            if event == own.at && !own.used.swap(true, SeqCst) {
                own.meeting.wait();
                own.meeting.wait();
                then();
            }
            Ok(())
        };
        (pause, MockTable::new(rows, hook))
    }

    /// Waits for the statement, runs `work`, and lets the statement go on.
    fn during(&self, work: impl FnOnce()) {
        self.meeting.wait();
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
        self.meeting.wait();
        outcome.unwrap();
    }
}

fn build(source: &MockTable, loading: Loading) -> TableCache<Item> {
    let mut parts = TableParts::new(Arc::new(source.clone()));
    parts.writer = Some(Arc::new(source.clone()));
    let manager = Manager::new(ManagerSettings::default()).unwrap();
    manager.table(|| Ok(parts)).loading(loading).chunk_rows(4).preload_threads(1).build().unwrap()
}

#[track_caller]
pub(crate) fn check(table: &TableCache<Item>, source: &MockTable) {
    table.validate().unwrap();
    let truth = source.truth();
    for id in 0..=13 {
        assert_eq!(table.get(&id).unwrap().as_deref(), truth.iter().find(|row| row.id == id));
    }
    for group in 0..2 {
        let listed = table.get_by(BY_GROUP, group).unwrap();
        assert!(listed.iter().map(|row| &**row).eq(truth.iter().filter(|row| row.group == group)));
    }
    assert!(table.get_all().unwrap().iter().map(|row| &**row).eq(&truth));
}

#[test]
fn the_mock_conforms_and_the_suite_notices_a_missing_row() {
    let source = MockTable::new(5, |_| Ok(()));
    check_row_source(&source, &source.truth(), &9).unwrap();
    let error = check_row_source(&source, &source.truth()[1..], &9).unwrap_err();
    assert!(error.to_string().contains("breaks the rule"), "{error}");
}

#[test]
fn a_load_that_was_overtaken_by_a_write_is_neither_kept_nor_shared() {
    type Read = fn(&TableCache<Item>) -> u32;
    let reads: [(Event, Read); 2] = [
        (Event::Keys, |table| table.get(&1).unwrap().unwrap().value),
        (Event::Index, |table| table.get_by(BY_GROUP, 0).unwrap()[0].value),
    ];
    for (event, read) in reads {
        let (pause, source) = Pause::table(3, event, || ());
        let table = build(&source, Loading::Lazy);
        scope(|scope| {
            scope.spawn(|| read(&table));
            pause.during(|| {
                table.save_many(&[item(1, 0, 7), item(2, 1, 0), item(9, 0, 0)]).unwrap();
                table.invalidate(&1);
                scope.spawn(|| assert_eq!(read(&table), 7));
                eventually(|| table.stats().misses == 2);
            });
        });
        check(&table, &source);
    }
}

#[test]
fn writes_during_a_preload_outlive_its_chunk() {
    for loading in [Loading::Background, Loading::Lazy] {
        let (pause, source) = Pause::table(12, Event::Range(4), || ());
        let table = build(&source, loading);
        scope(|scope| {
            scope.spawn(|| table.get_all().unwrap());
            pause.during(|| {
                assert!(!table.wait_loaded(std::time::Duration::ZERO).unwrap());
                assert_eq!(table.progress().rows(), 4);
                table.remove_many(&[1, 5, 9]).unwrap();
                table
                    .upsert_many(&[item(0, 1, 1), item(6, 1, 1), item(10, 1, 1), item(13, 0, 1)])
                    .unwrap();
                table.invalidate(&6);
                assert_eq!(table.get(&11).unwrap().unwrap().id, 11);
            });
        });
        check(&table, &source);
    }
}

#[test]
fn clear_cancels_a_preload_and_its_chunk_stays_out() {
    let (pause, source) = Pause::table(12, Event::Range(4), || ());
    let table = build(&source, Loading::Background);
    pause.during(|| {
        build(&source, Loading::Lazy).remove(&5).unwrap();
        table.clear();
        assert_eq!(table.wait_loaded(DEADLINE).unwrap_err().kind(), ErrorKind::Cancelled);
    });
    eventually(|| table.progress().rows() == 8);
    assert_eq!((table.stats().rows_held, pause.seen.load(SeqCst)), (0, 2));
    check(&table, &source);
}

#[test]
fn dropping_the_cache_cancels_its_preload() {
    let (pause, source) = Pause::table(400, Event::Range(0), || ());
    let table = build(&source, Loading::Background);
    drop(source);
    pause.during(|| drop(table));
    eventually(|| Arc::strong_count(&pause) == 1);
    assert_eq!(pause.seen.load(SeqCst), 1);
}

#[test]
fn concurrent_misses_share_one_query_and_its_panic_hangs_nobody() {
    type Read = fn(&TableCache<Item>) -> Result<usize, Error>;
    let reads: [(Event, Read); 3] = [
        (Event::Keys, |table| Ok(table.get(&1)?.iter().count())),
        (Event::Index, |table| Ok(table.get_by(BY_GROUP, 0)?.len())),
        (Event::Range(0), |table| Ok(table.get_all()?.len())),
    ];
    let endings: [(bool, fn()); 2] =
        [(false, || ()), (true, || std::panic::resume_unwind(Box::new(())))];
    for ((event, read), (panics, then)) in
        reads.into_iter().flat_map(|read| endings.map(|ending| (read, ending)))
    {
        let (pause, source) = Pause::table(1, event, then);
        let table = build(&source, Loading::Lazy);
        scope(|scope| {
            let (first, mut others) = (scope.spawn(|| read(&table)), Vec::new());
            pause.during(|| {
                others.extend((0..8).map(|_| scope.spawn(|| read(&table))));
                eventually(|| table.stats().misses == 9);
            });
            assert_eq!(first.join().is_ok_and(|rows| rows.is_ok()), !panics);
            // A caller that was counted and had not joined yet loads the row for itself.
            for outcome in
                others.into_iter().map(|other| other.join().unwrap().map_err(|error| error.kind()))
            {
                assert!(outcome == Ok(1) || (panics && outcome == Err(ErrorKind::Panicked)));
            }
        });
        assert!(panics || pause.seen.load(SeqCst) == 1, "{event:?}");
        check(&table, &source);
    }
}

#[test]
fn writers_that_finish_in_the_reverse_of_commit_order_leave_the_last_commit() {
    let (pause, source) = Pause::table(2, Event::Commit, || ());
    let table = build(&source, Loading::Full);
    scope(|scope| {
        scope.spawn(|| table.save(&item(1, 0, 1)).unwrap());
        pause.during(|| drop(table.save(&item(1, 1, 2)).unwrap()));
    });
    assert_eq!(table.get(&1).unwrap().unwrap().value, 2);
    check(&table, &source);
}

#[test]
fn a_failed_chunk_is_retried_and_a_lasting_failure_is_never_a_short_answer() {
    let failures = Arc::new(AtomicUsize::new(2));
    let left = failures.clone();
    let source = MockTable::new(12, move |event| {
        let fails = event == Event::Range(4)
            && left.fetch_update(SeqCst, SeqCst, |n| n.checked_sub(1)).is_ok();
        if fails { Err(Error::new(ErrorKind::Persistence, "disk on fire")) } else { Ok(()) }
    });
    let table = build(&source, Loading::Background);
    assert!(table.wait_loaded(DEADLINE).unwrap());
    assert_eq!((table.stats().rows_loaded, failures.load(SeqCst)), (12, 0));

    failures.store(usize::MAX, SeqCst);
    table.reload().unwrap();
    assert_eq!(table.get_all().unwrap_err().to_string(), "disk on fire");
    assert!(matches!(table.progress().state(), LoadState::Failed(_)));
    failures.store(0, SeqCst);
    check(&table, &source);
}

fn keys_first(source: &MockTable, threads: usize) -> TableCache<Item> {
    let (parts, mut settings) =
        (TableParts::new(Arc::new(source.clone())), ManagerSettings::default());
    settings.threads = threads;
    Manager::new(settings).unwrap().table(|| Ok(parts)).loading(Loading::KeysFirst).build().unwrap()
}

#[test]
fn a_get_does_not_wait_for_every_row_that_get_all_lacks() {
    let (pause, source) = Pause::table(10_100, Event::Keys, || ());
    let table = keys_first(&source, 1);
    scope(|scope| {
        let all = scope.spawn(|| table.get_all().unwrap().len());
        pause.during(|| assert!(table.get(&10_100).unwrap().is_some()));
        assert_eq!(all.join().unwrap(), 10_100);
    });
    assert_eq!(table.stats().rows_loaded, 10_100);
}

#[test]
fn one_batch_that_fails_or_panics_on_any_thread_fails_get_all() {
    for panics in [false, true] {
        let batches = AtomicUsize::new(0);
        let source = MockTable::new(15_100, move |event| {
            match event == Event::Keys && batches.fetch_add(1, SeqCst) == 1 {
                true if panics => std::panic::resume_unwind(Box::new(())),
                true => Err(Error::new(ErrorKind::Persistence, "on purpose")),
                false => Ok(()),
            }
        });
        let table = keys_first(&source, 3);
        assert!(
            !std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| table.get_all().is_ok()))
                .unwrap_or(false)
        );
        assert!(table.get_all().unwrap().iter().map(|row| &**row).eq(&source.truth()));
    }
}
