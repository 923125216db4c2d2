//! A log whose ids have gaps and commit out of order.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use daytank::Loading;
use daytank_dao::Database;
use daytank_model::{Cursor, FeedStatus, Subscription};
use daytank_testkit::{Backend, eventually};

use super::{await_statements, on_both};
use crate::accounts::{Bank, Position, each_bank_of, watched};

const LOG: &str = "__daytank_changes_v1";

/// Follows `positions` on a new connection for each poll, as if each were another process's.
struct Reader<'a> {
    bank: &'a Bank,
    cursor: Option<Cursor>,
}

impl<'a> Reader<'a> {
    fn start(bank: &'a Bank) -> Self {
        bank.open_by_hand();
        let mut reader = Self { bank, cursor: None };
        assert_eq!(reader.news(), None);
        reader
    }

    /// The keys that changed since the last call, or `None` for all of them.
    fn news(&mut self) -> Option<Vec<i64>> {
        let database = open(self.bank);
        let keys = database.table::<Position>().unwrap().keys;
        let asked = [Subscription::new(keys.topic(), self.cursor.clone())];
        let (mut news, to) = match database.change_feed().poll(&asked).unwrap().remove(0) {
            FeedStatus::Unchanged(to) => (Some(Vec::new()), to),
            FeedStatus::Changed(to) => {
                (keys.changed_keys(self.cursor.as_ref().unwrap(), &to, 99).unwrap(), to)
            }
            FeedStatus::Restarted(to) => (None, to),
            broken => panic!("{broken:?}"),
        };
        news.iter_mut().for_each(|keys| keys.sort());
        self.cursor = Some(to);
        news
    }

    fn open_transactions(&self) -> usize {
        self.cursor.as_ref().unwrap().as_str().matches(':').count()
    }
}

fn open(bank: &Bank) -> Database {
    Database::open(bank.db.url(), Default::default()).unwrap()
}

fn touch(id: i64) -> String {
    format!("UPDATE positions SET amount = amount + 1 WHERE id = {id};")
}

#[test]
fn each_commit_is_reported_once_and_a_rollback_leaves_nothing_in_the_cursor() {
    on_both(9, |bank| {
        let mut reader = Reader::start(bank);
        let [mut slow, mut undone, mut quick] = [(); 3].map(|()| bank.db.connect());
        slow.execute(&format!("{} BEGIN; SAVEPOINT early; {}", touch(9), touch(1)));
        undone.execute("BEGIN");
        for _ in 0..30 {
            undone.execute(&touch(2));
            quick.execute(&format!("{} BEGIN; {} ROLLBACK", touch(3), touch(4)));
        }
        assert_eq!((reader.news(), reader.open_transactions()), (Some(vec![3, 9]), 2));
        let mut latecomer = Reader::start(bank);
        assert_eq!(reader.news(), Some(vec![]));

        bank.db.execute("INSERT INTO positions VALUES (-1099511627777, 'a', 0, NULL, 1)");
        assert_eq!([reader.news(), latecomer.news()], [(); 2].map(|()| Some(vec![-1 - (1 << 40)])));

        undone.execute(&format!("ROLLBACK; {}", touch(5)));
        slow.execute(&format!("ROLLBACK TO early; {}", touch(6)));
        assert_eq!((reader.news(), reader.open_transactions()), (Some(vec![5]), 1));
        slow.execute(&format!("COMMIT; BEGIN; {}", touch(7)));
        assert_eq!((reader.news(), latecomer.news()), (Some(vec![6]), Some(vec![5, 6])));
        drop(slow);
        eventually(|| reader.news() == Some(vec![]) && reader.open_transactions() == 0);
    });
}

#[test]
fn no_commit_is_missed_when_a_connection_writes_on_after_preparing() {
    for polls_between in [false, true] {
        each_bank_of(&[Backend::Mysql], 3, |bank| {
            let cache = bank.open_by_hand();
            let table = watched(&cache, Loading::Full);
            let (mut writer, xid) = (bank.db.connect(), bank.db.text("SELECT quote(database())"));
            writer.execute(&format!("XA START {xid}; {} XA END {xid}; XA PREPARE {xid}", touch(1)));
            if polls_between {
                cache.sync().unwrap();
            }
            for write in [touch(2), touch(3), format!("XA COMMIT {xid}"), touch(2)] {
                writer.execute(&write);
                cache.sync().unwrap();
                bank.check(&table);
            }
            assert!(cache.health().is_current() && cache.health().problem().is_none());
        });
    }
}

#[test]
fn a_moment_is_not_read_from_a_table_that_was_replaced_since() {
    for migration in [
        "DO 0",
        "ALTER TABLE positions DROP PARTITION low",
        "CREATE TABLE new LIKE positions; RENAME TABLE positions TO old, new TO positions",
    ] {
        on_both(9, |bank| {
            bank.db.execute(
                "ALTER TABLE positions PARTITION BY RANGE (id) \
                 (PARTITION low VALUES LESS THAN (5), PARTITION high VALUES LESS THAN MAXVALUE)",
            );
            let (from, database) = (Reader::start(bank).cursor, open(bank));
            let table = database.table::<Position>().unwrap();
            let asked = [Subscription::new(table.keys.topic(), from)];
            let mut frozen = database.change_feed().freeze(&asked).unwrap().unwrap();
            bank.db.execute(migration);
            let rows = table.source.frozen_rows(&mut *frozen.reader, &[1, 9]).map(|it| it.len());
            assert_eq!(rows.ok(), (migration == "DO 0").then_some(2), "{migration}");
        });
    }
}

#[test]
fn a_statement_prepared_before_the_triggers_is_logged_or_fails() {
    on_both(9, |bank| {
        let mut writer = bank.db.connect();
        let own = "CREATE TRIGGER `o``wn` AFTER UPDATE ON positions FOR EACH ROW";
        let prepare = "PREPARE early FROM 'UPDATE positions SET amount = amount + 1 WHERE id = 1'";
        writer.execute(&format!("{own} SET @seen = 1; {prepare}; EXECUTE early"));
        let mut reader = Reader::start(bank);
        writer.execute("EXECUTE early");
        assert_eq!(reader.news(), Some(vec![1]));

        // Triggers that somebody made anew without `PRECEDES`, as from a dump.
        let cache = bank.open();
        cache.remove_triggers::<Position>().unwrap();
        writer.execute(&format!("{prepare}; EXECUTE early"));
        let up = cache.trigger_sql::<Position>().unwrap().up().replace("PRECEDES", "FOLLOWS");
        bank.db.execute(&up);
        assert_eq!(reader.news(), None);
        let has_written = writer.try_execute("EXECUTE early").is_ok();
        assert_eq!(reader.news(), Some(Vec::from_iter(has_written.then_some(1))));
    });
}

#[test]
fn a_writer_that_stalls_between_drawing_an_id_and_inserting_it_is_seen() {
    on_both(3, |bank| {
        bank.open_by_hand();
        let mut blocker = bank.db.connect();
        blocker.execute(&format!(
            "CREATE TRIGGER {LOG}_stall BEFORE INSERT ON {LOG} FOR EACH ROW \
             IF NEW.row_key LIKE '31,%' THEN DO get_lock(database(), 60); END IF; \
             DO get_lock(database(), 0)"
        ));
        let mut reader = Reader::start(bank);
        std::thread::scope(|scope| {
            scope.spawn(|| bank.db.execute(&touch(1)));
            await_statements(bank, "DO get_lock%", 1);
            bank.db.execute(&touch(2));
            assert_eq!((reader.news(), reader.open_transactions()), (Some(vec![2]), 0));
            drop(blocker);
        });
        assert_eq!(reader.news(), Some(vec![1]));
    });
}

#[test]
fn a_transaction_that_outlasts_the_retention_and_a_long_log_is_seen() {
    on_both(3, |bank| {
        let (mut reader, database) = (Reader::start(bank), open(bank));
        let rows = || bank.db.integer(&format!("SELECT count(*) FROM {LOG}"));
        bank.db.execute(&touch(3));
        let mut slow = bank.db.connect();
        slow.execute(&format!("BEGIN; {}", touch(1)));
        bank.db.execute(&format!(
            "INSERT INTO {LOG} SELECT uuid_short() & 0xFFFFFFFFFFFFFF, 7, 'other', NULL FROM {}",
            super::numbers(250_100)
        ));
        slow.execute(&touch(2));
        bank.db.execute(&touch(3));
        assert_eq!(reader.news(), Some(vec![3]));
        database.set_log_retention(Duration::from_millis(1)).unwrap();
        let before = rows();
        eventually(|| database.change_feed().maintain().is_ok() && rows() < before);
        // The row that installing left goes, with the one from before the open transaction.
        assert_eq!((rows(), reader.news()), (before - 2, Some(vec![])));
        let mut latecomer = Reader::start(bank);
        slow.execute("COMMIT");
        assert_eq!([reader.news(), latecomer.news()], [Some(vec![1, 2]), Some(vec![1, 2])]);
        assert_eq!(reader.open_transactions(), 0);
    });
}

#[test]
fn a_state_that_is_made_again_does_not_vouch_for_older_cursors() {
    on_both(3, |bank| {
        let mut reader = Reader::start(bank);
        bank.db.execute("DELETE FROM __daytank_log_v1");
        bank.open().install_triggers::<Position>().unwrap();
        assert_eq!(reader.news(), None);
        bank.db.execute(&touch(1));
        assert_eq!(reader.news(), Some(vec![1]));
    });
}

#[test]
fn rows_from_another_servers_dump_hide_nothing_and_are_pruned() {
    on_both(3, |bank| {
        let mut reader = Reader::start(bank);
        bank.db.execute(&format!("INSERT INTO {LOG} VALUES (1 << 55 | 1 << 54, 7, 'other', NULL)"));
        for id in [1, 2] {
            bank.db.execute(&touch(id));
            assert_eq!(reader.news(), Some(vec![id]));
        }
        open(bank).change_feed().maintain().unwrap();
        assert_eq!(bank.db.integer(&format!("SELECT count(*) FROM {LOG} WHERE writer = 7")), 0);
    });
}

#[test]
fn no_commit_of_racing_writers_is_missed() {
    const WRITERS: i64 = 6;
    const EACH: i64 = 120;
    on_both(WRITERS * EACH, |bank| {
        let cache = bank.open_by_hand();
        let (table, running) = (watched(&cache, Loading::Full), AtomicUsize::new(WRITERS as usize));
        table.reset_stats();
        std::thread::scope(|scope| {
            for writer in 0..WRITERS {
                let (running, mut connection) = (&running, bank.db.connect());
                // Each row is written once, so no later write can make up for a missed one.
                scope.spawn(move || {
                    let mut random = fastrand::Rng::with_seed(writer as u64);
                    let ends = ["", "", "", "COMMIT; BEGIN", "COMMIT; BEGIN", "ROLLBACK; BEGIN"];
                    let written = (1..=EACH).try_for_each(|row| {
                        let end = random.choice(ends).unwrap();
                        connection.try_execute(&format!("{} {end}", touch(writer * EACH + row)))
                    });
                    let ended = connection.try_execute("COMMIT");
                    running.fetch_sub(1, SeqCst);
                    written.and(ended).unwrap();
                });
            }
            while running.load(SeqCst) > 0 {
                cache.sync().unwrap();
                table.get_all().unwrap();
            }
        });
        cache.sync().unwrap();
        bank.check(&table);
        let changed = bank.db.integer("SELECT count(*) FROM positions WHERE amount <> id * 10");
        assert_eq!(table.stats().statements_of(daytank::StatementKind::Range), 0, "it reloaded");
        assert!(changed > EACH && table.stats().rows_loaded >= changed as u64);
    });
}
