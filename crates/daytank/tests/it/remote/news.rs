//! How word of changes reaches a client, and what the client does without it.

use std::sync::Arc;
use std::time::Duration;

use daytank::{ErrorKind, Loading, MemoryStore};
use daytank_testkit::eventually;

use super::{Served, amount, client, near, sqlite_bank};
use crate::accounts::{HOUR, Position, each_bank, watched};
use crate::failures::assert_error;

#[test]
fn a_long_poll_reaches_an_idle_client_and_costs_the_database_nothing() {
    let bank = sqlite_bank(9);
    let server = Served::by_hand(&bank);
    server.table.reset_stats();
    let (_client, table) = near(client(&bank, &server.url()));
    assert_eq!(server.table.stats().rows_loaded, 0);
    bank.db.execute("UPDATE positions SET amount = 0 WHERE id = 1");
    server.cache.sync().unwrap();
    eventually(|| table.stats().rows_held == 8);
    bank.check(&table);
    assert_eq!(server.table.stats().rows_loaded, 1);
}

#[test]
fn news_rides_on_any_reply_and_spares_the_writer() {
    let bank = sqlite_bank(9);
    let server = Served::by_hand(&bank);
    let [(_, writer), (_, reader)] = [(); 2].map(|()| near(client(&bank, &server.url())));
    // A client's write wakes no long poll, and the server does not look at the log.
    let stored = writer.update(&1, |row| row.amount = 0).unwrap().unwrap();
    reader.update(&2, |row| row.amount = 0).unwrap();
    assert_eq!(amount(&reader, 1), 0);
    assert!(Arc::ptr_eq(&stored, &writer.get(&1).unwrap().unwrap()));
}

#[test]
fn many_changes_come_in_pages_and_too_many_at_a_failover_drop_the_table() {
    let bank = sqlite_bank(2000);
    let [server, spare] = [(); 2].map(|()| Served::by_hand(&bank));
    let (proxy, url) = server.proxy();
    let client = client(&bank, &url).server(spare.url()).build().unwrap();
    let table = client.table::<Position>().loading(Loading::Lazy).build().unwrap();
    // Read by key, the table is never known to be whole, so it drops what has changed.
    let read_all = || table.get_many(&Vec::from_iter(1..=2000)).unwrap().into_iter().flatten();
    for (changed, by_sync, left) in [(1800, true, 200), (1800, false, 200), (501, true, 0)] {
        assert_eq!(read_all().count(), 2000);
        bank.db.execute(&format!("UPDATE positions SET amount = amount + 1 WHERE id <= {changed}"));
        if left == 0 {
            proxy.refuse();
            proxy.cut();
        }
        if by_sync { client.sync() } else { server.cache.sync() }.unwrap();
        eventually(|| table.stats().rows_held == left);
        let total: i64 = read_all().map(|row| row.amount).sum();
        assert_eq!(total, bank.db.integer("SELECT sum(amount) FROM positions"));
    }
}

#[test]
fn what_a_repeated_write_finds_in_the_log_is_news_to_its_author_too() {
    let bank = sqlite_bank(3);
    let server = Served::by_hand(&bank);
    let (proxy, url) = server.proxy();
    let (client, table) = near(client(&bank, &url));
    bank.db.execute("UPDATE positions SET amount = 0 WHERE id = 2");
    proxy.cut_after("lost reply");
    table.update(&1, |row| row.note = Some("lost reply".into())).unwrap();
    client.sync().unwrap();
    bank.check(&table);
}

#[test]
fn the_bound_counts_the_servers_own_lag() {
    let bank = sqlite_bank(3);
    let server = Served::by_hand(&bank);
    let client = client(&bank, &server.url()).build().unwrap();
    let table = |loading| {
        client.table::<Position>().loading(loading).max_staleness(HOUR / 2).build().unwrap()
    };
    for (change, table) in [table(Loading::Full), table(Loading::Off)].iter().enumerate() {
        client.sync().unwrap();
        let before = amount(table, 1);
        bank.db.execute(&format!("UPDATE positions SET amount = {change} WHERE id = 1"));
        bank.clock.advance(HOUR / 4);
        // This reply is new, but what the server knows is a quarter of an hour old.
        table.update(&2, |row| row.amount += 1).unwrap();
        assert_eq!(amount(table, 1), before);
        bank.clock.advance(HOUR / 4);
        assert_eq!(amount(table, 1), change as i64);
    }
}

#[test]
fn a_client_that_is_cut_off_fails_past_the_bound_unless_it_may_serve_stale_rows() {
    let bank = sqlite_bank(3);
    let server = Served::by_hand(&bank);
    let (proxy, url) = server.proxy();
    let (client, strict) = near(client(&bank, &url));
    let lenient = client.table().loading(Loading::Full).serve_stale_for(3 * HOUR).build().unwrap();
    proxy.refuse();
    proxy.cut();
    bank.db.execute("UPDATE positions SET amount = 0");
    eventually(|| client.health().problem().is_some());
    assert_eq!(amount(&strict, 1), 10);
    bank.clock.advance(HOUR);
    assert_error(strict.get(&1), ErrorKind::Unavailable, "no answer from");
    assert_eq!((amount(&lenient, 1), client.health().is_current()), (10, false));
    proxy.resume();
    assert_eq!(amount(&strict, 1), 0);
    eventually(|| client.health().is_current() && client.health().problem().is_none());
}

#[test]
fn a_table_may_be_off_or_bounded_on_the_server() {
    each_bank(0, |bank| {
        let cache = bank.open_by_hand();
        let table = || cache.table::<Position>().max_staleness(2 * HOUR);
        for served in [table().loading(Loading::Off), table().max_entries(5)] {
            bank.refill(20);
            let server = Served::of(&cache, served.build().unwrap(), |server| server);
            let client = client(bank, &server.url()).build().unwrap();
            for &loading in Loading::ALL {
                let table = client.table().loading(loading).chunk_rows(7).build().unwrap();
                bank.check(&table);
                table.update(&3, |row| row.amount += 1).unwrap();
                bank.db.execute("UPDATE positions SET account = account || 'x' WHERE id = 1");
                client.sync().unwrap();
                bank.check(&table);
            }
            assert!(server.table.stats().rows_held <= 5);
        }
    });
}

#[test]
fn without_triggers_only_uncached_tables_are_served() {
    let bank = sqlite_bank(3);
    let cache = bank.open();
    let unwatched = cache.table::<Position>().build().unwrap();
    assert_error(cache.server().table(&unwatched).build(), ErrorKind::Configuration, "watch()");
    let server =
        Served::of(&cache, cache.table().loading(Loading::Off).build().unwrap(), |server| server);
    let client = client(&bank, &server.url()).build().unwrap();
    bank.check(&client.table().loading(Loading::Off).build().unwrap());
    assert_error(client.table::<Position>().build(), ErrorKind::Schema, "install_triggers");
}

#[test]
fn a_preload_lists_rows_that_came_after_an_earlier_one() {
    let bank = sqlite_bank(20);
    let server = Served::by_hand(&bank);
    let (_, first) = near(client(&bank, &server.url()));
    first.insert(&crate::accounts::position(99, "a1", 0)).unwrap();
    bank.db.execute(
        "DELETE FROM positions WHERE id = 7; INSERT INTO positions VALUES (0, 'a1', 0, NULL, 1)",
    );
    let client = client(&bank, &server.url()).build().unwrap();
    bank.check(&client.table().loading(Loading::Full).chunk_rows(7).build().unwrap());
}

#[test]
fn a_client_restarts_from_its_snapshot_through_another_server() {
    each_bank(40, |bank| {
        let store = Arc::new(MemoryStore::default());
        for read_from_server in [40, 1] {
            let server = Served::by_hand(bank);
            let client = client(bank, &server.url()).build().unwrap();
            let table = client
                .table()
                .loading(Loading::Full)
                .snapshot_store(store.clone())
                .build()
                .unwrap();
            bank.check(&table);
            assert_eq!(table.stats().rows_loaded, read_from_server);
            drop(table);
            bank.db.execute("UPDATE positions SET amount = amount + 1 WHERE id = 5");
        }
    });
}

#[test]
fn shutdown_ends_the_long_polls_and_finishes_the_requests_under_way() {
    let bank = sqlite_bank(3);
    let (entered, gate) =
        (Arc::new(std::sync::Barrier::new(2)), Arc::new(std::sync::Barrier::new(2)));
    let cache = bank.open_by_hand();
    let table = watched(&cache, Loading::Full);
    let (inside, positions) = ([entered.clone(), gate.clone()], table.clone());
    let server = Served::of(&cache, table, |server| {
        server.operation("slow", move |tx, (): ()| {
            for barrier in &inside {
                barrier.wait();
            }
            tx.table(&positions).remove(&1)
        })
    });
    let (client, _table) = near(client(&bank, &server.url()).timeout(Duration::from_secs(30)));
    let address = server.running.address();
    std::thread::scope(|scope| {
        let call = scope.spawn(|| client.operation::<bool>("slow", ()));
        entered.wait();
        scope.spawn(|| server.running.shutdown());
        eventually(|| std::net::TcpStream::connect(address).is_err());
        gate.wait();
        assert!(call.join().unwrap().unwrap());
    });
    assert_eq!(bank.truth().len(), 2);
}
