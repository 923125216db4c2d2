//! The lease: nothing is served from memory past the bound, whatever fails.

use std::time::Duration;

use daytank::{ErrorKind, Loading};
use daytank_testkit::{
    Backend, DatabaseServer, Durability, PostgresServer, TestDatabase, backends, eventually,
};

use crate::accounts::{Bank, HOUR, Position, each_bank, watched};
use crate::failures::assert_error;

const SHORT: Duration = Duration::from_secs(2);

fn on_a_server(test: impl Fn(&Bank)) {
    for backend in backends().into_iter().filter(|&backend| backend != Backend::Sqlite) {
        println!("on {backend:?}");
        test(&Bank::on(TestDatabase::new(backend), 6));
    }
}

#[test]
fn a_paused_process_reads_the_database_until_it_has_caught_up() {
    each_bank(6, |bank| {
        let cache = bank.open_by_hand();
        let table = watched(&cache, Loading::Full);
        bank.db.execute("UPDATE positions SET amount = 0, account = 'b' WHERE id = 1");
        bank.clock.advance(HOUR);
        assert_eq!(table.get(&1).unwrap().unwrap().amount, 10);
        bank.clock.advance(HOUR);
        assert_eq!(table.get(&1).unwrap().unwrap().amount, 0);
        assert_eq!((cache.health().is_current(), cache.health().lag()), (false, 2 * HOUR));

        // A read of many rows catches up by itself.
        table.reset_stats();
        assert_eq!(table.iter().next().unwrap().unwrap().amount, 0);
        bank.check(&table);
        assert_eq!((cache.health().is_current(), table.stats().rows_loaded), (true, 1));
    });
}

#[test]
fn a_silent_feed_lets_the_lease_lapse_and_then_catches_up() {
    on_a_server(|bank| {
        bank.open_by_hand();
        let (proxy, url) = bank.db.proxy();
        let cache = bank
            .builder()
            .url(url)
            .statement_timeout(SHORT)
            .connection_timeout(SHORT)
            .open()
            .unwrap();
        let table = cache.table::<Position>().loading(Loading::Full).watch().build().unwrap();
        proxy.stall_all();
        eventually(|| cache.health().problem().is_some());
        bank.db.execute("UPDATE positions SET amount = 0 WHERE id = 1");
        bank.clock.advance(Duration::from_secs(1));
        assert!(!cache.health().is_current());
        assert!(matches!(
            table.get(&1).unwrap_err().kind(),
            ErrorKind::Timeout | ErrorKind::Unavailable
        ));

        // The old connections stay silent for good.
        proxy.resume();
        proxy.stall();
        eventually(|| cache.health().is_current());
        eventually(|| table.get(&1).is_ok());
        bank.check(&table);
    });
}

#[test]
fn stale_rows_are_served_only_on_request_and_only_so_long() {
    on_a_server(|bank| {
        bank.open_by_hand();
        let (proxy, url) = bank.db.proxy();
        let builder = bank
            .builder()
            .url(url)
            .poll_interval(HOUR)
            .connection_timeout(Duration::from_millis(700));
        let cache = builder.open().unwrap();
        let strict = watched(&cache, Loading::Full);
        let lenient = cache.table::<Position>().loading(Loading::Full).max_staleness(2 * HOUR);
        let lenient = lenient.serve_stale_for(4 * HOUR).build().unwrap();
        proxy.refuse();
        proxy.cut();
        bank.clock.advance(3 * HOUR);
        assert_error(strict.get(&1), ErrorKind::Unavailable, "cannot reach");
        assert_eq!(lenient.get(&1).unwrap().unwrap().amount, 10);
        assert_error(cache.sync(), ErrorKind::Unavailable, "cannot reach");
        assert_eq!(lenient.get_by(Position::BY_ACCOUNT, "a1").unwrap().len(), 2);
        bank.clock.advance(2 * HOUR);
        assert_error(lenient.get(&1), ErrorKind::Unavailable, "cannot reach");

        bank.db.execute("DELETE FROM positions WHERE id = 1");
        proxy.resume();
        eventually(|| cache.sync().is_ok() && strict.get(&1).is_ok());
        bank.check(&strict);
        bank.check(&lenient);
    });
}

#[test]
fn a_crash_that_empties_a_table_is_noticed() {
    crate::accounts::each_bank_of(&[Backend::Postgres], 0, |_| {
        let bank = Bank::on(TestDatabase::on(&PostgresServer::start(Durability::Ordinary)), 6);
        bank.db.execute("ALTER TABLE positions SET UNLOGGED");
        let cache = bank.open_by_hand();
        let table = watched(&cache, Loading::Full);
        // When one of its processes dies, the server goes through recovery without restarting.
        let mut victim = bank.db.connect();
        let pid = victim.integer("SELECT pg_backend_pid()");
        victim.try_execute(&format!("COPY (SELECT 1) TO PROGRAM 'kill -9 {pid}'")).unwrap_err();
        let probe = || bank.builder().open()?.table::<Position>().build()?.get_all();
        eventually(|| probe().is_ok_and(|rows| rows.is_empty()) && cache.sync().is_ok());
        eventually(|| table.get_all().is_ok());
        assert!(table.get_all().unwrap().is_empty());
    });
}

#[test]
fn a_restarted_server_is_found_again() {
    on_a_server(|shared| {
        // Without these, nothing tells whether MySQL has applied another server's commits meanwhile.
        let backend = shared.db.backend();
        let gtids = "--gtid-mode=ON --enforce-gtid-consistency";
        let options = if backend == Backend::Mysql { gtids } else { "" };
        let server = DatabaseServer::start_with(backend, Durability::Ordinary, options);
        let bank = Bank::on(TestDatabase::on(&server), 6);
        let cache = bank.open_by_hand();
        let table = watched(&cache, Loading::Full);
        server.restart();
        bank.db.execute("UPDATE positions SET amount = 0 WHERE id = 1");
        table.update(&2, |row| row.amount = 0).unwrap();
        cache.sync().unwrap();
        bank.check(&table);
        assert!(table.wait_loaded(HOUR).unwrap());
        assert!(table.stats().rows_loaded <= 8, "it reloaded: {:?}", table.stats());
    });
}
