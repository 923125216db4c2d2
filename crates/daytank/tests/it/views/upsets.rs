//! Outages, migrations and changes too large to follow give a wait or an error, never a mixed state.

use std::time::Duration;

use daytank::{Daytank, ErrorKind};
use daytank_testkit::{Backend, backends};

use super::{Vault, Wallet, World, bank, each_world, ids, open, whole};
use crate::accounts::HOUR;
use crate::failures::assert_error;

#[test]
fn a_table_that_reloads_comes_back_at_one_moment_with_the_others() {
    each_world(3, |world| {
        world.view();
        world.bank.db.execute("ALTER TABLE wallets ADD COLUMN extra INT");
        world.commit("UPDATE wallets SET balance = 0 WHERE id = 1; UPDATE vaults SET balance = 10");
        assert_eq!(world.wallets.get_by(Wallet::BY_BALANCE, 0).unwrap().len(), 1);
        let view = world.view();
        assert_eq!(
            (world.total(&view), view.table(&world.vaults).unwrap().get(&1).unwrap().balance),
            (60, 10)
        );
    });
}

#[test]
fn a_change_too_large_to_follow_is_waited_for() {
    let bank = bank(Backend::Sqlite, 3);
    let cache = open(&bank);
    let vaults = whole(cache.table::<Vault>());
    cache.view().unwrap();
    bank.db.execute(
        "INSERT INTO vaults WITH RECURSIVE n(i) AS (SELECT 2 UNION ALL SELECT i + 1 FROM n WHERE i < 100002) \
         SELECT i, 1 FROM n",
    );
    cache.sync().unwrap();
    assert!(vaults.get_many(&[2, 100_002]).unwrap().iter().all(Option::is_some));
    assert_eq!(cache.view_within(HOUR).unwrap().table(&vaults).unwrap().len(), 100_002);
}

#[test]
fn a_table_without_triggers_leaves_the_view_and_is_read_by_one_statement() {
    for backend in backends() {
        let bank = bank(backend, 3);
        let world = World::direct(&bank);
        let installer = bank.open();
        world.view();
        installer.remove_triggers::<Wallet>().unwrap();
        world.commit("DELETE FROM wallets WHERE id = 1; UPDATE vaults SET balance = 10");
        let view = world.view();
        assert_error(view.table(&world.wallets), ErrorKind::Schema, "install_triggers");
        assert_eq!(view.table(&world.vaults).unwrap().get(&1).unwrap().balance, 10);
        world.wallets.reset_stats();
        assert_eq!(ids(&world.wallets.get_all().unwrap()), [2, 3]);
        assert_eq!(world.wallets.stats().statements_run(), 1);
        installer.install_triggers::<Wallet>().unwrap();
        world.caches.sync().unwrap();
        assert_eq!(world.total(&world.view()), 60);
    }
}

#[test]
fn a_row_that_cannot_be_read_spoils_only_the_reads_that_need_it() {
    let bank = bank(Backend::Sqlite, 3);
    let world = World::direct(&bank);
    world.view();
    world
        .commit("UPDATE wallets SET balance = 'lots' WHERE id = 1; UPDATE vaults SET balance = 10");
    let view = world.view();
    assert_error(view.table(&world.wallets), ErrorKind::Schema, "balance");
    assert_eq!(view.table(&world.vaults).unwrap().get(&1).unwrap().balance, 10);
    assert_eq!(ids(&world.wallets.get_by(Wallet::BY_OWNER, "o2").unwrap()), [2]);
    assert_error(world.wallets.get_all(), ErrorKind::Schema, "balance");
    world.commit("UPDATE wallets SET balance = 0 WHERE id = 1");
    assert_eq!(world.total(&world.view()), 60);
}

#[test]
fn a_locked_table_holds_up_no_other() {
    for backend in backends().into_iter().filter(|&backend| backend != Backend::Sqlite) {
        let bank = bank(backend, 3);
        let world = World::direct(&bank);
        world.view();
        bank.db
            .execute("UPDATE wallets SET balance = 0 WHERE id = 1; UPDATE vaults SET balance = 10");
        let (lock, unlock) = match backend {
            Backend::Postgres => ("BEGIN; LOCK wallets", "COMMIT"),
            // Its `LOCK TABLES` takes in the log, so a migration waits behind a reader instead.
            Backend::Mysql => ("BEGIN; SELECT * FROM wallets", "COMMIT"),
            _ => ("LOCK TABLES wallets WRITE", "UNLOCK TABLES"),
        };
        std::thread::scope(|scope| {
            let mut migration = bank.db.connect();
            migration.execute(lock);
            if backend == Backend::Mysql {
                scope.spawn(|| bank.db.execute("ALTER TABLE wallets COMMENT 'new'"));
                let waiting = "SELECT count(*) FROM information_schema.processlist \
                               WHERE db = database() AND state LIKE 'Waiting for table%'";
                daytank_testkit::eventually(|| bank.db.integer(waiting) > 0);
            }
            world.caches.sync().unwrap();
            let view = world.view();
            assert!(view.table(&world.wallets).is_err());
            assert_eq!(view.table(&world.vaults).unwrap().get(&1).unwrap().balance, 10);
            migration.execute(unlock);
        });
        world.caches.sync().unwrap();
        assert_eq!(world.total(&world.view()), 60);
    }
}

#[test]
fn a_table_that_is_replaced_after_the_moment_is_not_read_as_part_of_it() {
    use daytank::extend::Subscription;
    for backend in backends() {
        let swap = "ALTER TABLE wallets RENAME TO old; ALTER TABLE spare RENAME TO wallets";
        let scripts: &[_] = match backend {
            Backend::Sqlite => &["DELETE FROM wallets"],
            Backend::Postgres => &[
                "TRUNCATE wallets",
                "ALTER TABLE wallets ALTER balance TYPE int8 USING balance + 0",
                swap,
                "ALTER TABLE wallets DETACH PARTITION low",
            ],
            _ => &["TRUNCATE wallets"],
        };
        for script in scripts {
            let bank = bank(backend, 3);
            bank.db.execute("CREATE TABLE spare AS SELECT * FROM wallets WHERE id = 0");
            if script.contains("PARTITION") {
                bank.db.execute(
                    "ALTER TABLE wallets RENAME TO low; \
                     CREATE TABLE wallets (LIKE low, PRIMARY KEY (id)) PARTITION BY RANGE (id); \
                     ALTER TABLE wallets ATTACH PARTITION low DEFAULT",
                );
            }
            let database = daytank_dao::Database::open(bank.db.url(), Default::default()).unwrap();
            let table = database.table::<Wallet>().unwrap();
            let (feed, asked) =
                (database.change_feed(), [Subscription::new(table.keys.topic(), None)]);
            let read_after = |script: Option<&str>| {
                let mut frozen = feed.freeze(&asked).unwrap().unwrap();
                script.inspect(|script| bank.db.execute(script));
                table.source.frozen_rows(&mut *frozen.reader, &[1, 2]).map(|rows| rows.len())
            };
            assert_eq!(read_after(None).unwrap(), 2);
            let rows = read_after(Some(script));
            assert_eq!(rows.ok(), (backend == Backend::Sqlite).then_some(2), "{script}");
        }
    }
}

#[test]
fn an_outage_is_an_error_past_the_bound_unless_stale_rows_are_allowed() {
    for backend in backends().into_iter().filter(|&backend| backend != Backend::Sqlite) {
        let bank = bank(backend, 3);
        let (proxy, url) = bank.db.proxy();
        let cache = Daytank::builder().url(url).clock(bank.clock.clone());
        let cache = cache
            .poll_interval(HOUR)
            .connection_timeout(Duration::from_millis(300))
            .open()
            .unwrap();
        let wallets = whole(cache.table::<Wallet>());
        let lenient = whole(cache.table::<Wallet>().serve_stale_for(9 * HOUR));
        let (_, changes) = cache.changes().unwrap();
        proxy.refuse();
        proxy.cut();
        assert!(cache.sync().is_err());
        assert_eq!(cache.view().unwrap().table(&wallets).unwrap().len(), 3);

        bank.db.execute("DELETE FROM wallets WHERE id = 1");
        bank.clock.advance(3 * HOUR);
        assert_eq!(cache.view().unwrap_err().kind(), ErrorKind::Unavailable);
        assert_eq!(wallets.get_all().unwrap_err().kind(), ErrorKind::Unavailable);
        assert_eq!(changes.wait(Duration::ZERO).unwrap_err().kind(), ErrorKind::Unavailable);
        assert_eq!(ids(&lenient.get_all().unwrap()), [1, 2, 3]);

        proxy.resume();
        daytank_testkit::eventually(|| cache.sync().is_ok());
        assert_eq!(changes.wait(HOUR).unwrap().unwrap().table(&wallets).unwrap().len(), 1);
        assert_eq!(ids(&lenient.get_all().unwrap()), [2, 3]);
    }
}

#[cfg(all(feature = "client", feature = "server"))]
#[test]
fn a_client_is_told_what_its_server_does_not_hold() {
    let bank = bank(Backend::Sqlite, 3);
    let cache = open(&bank);
    let (wallets, vaults) =
        (whole(cache.table::<Wallet>().max_entries(9)), whole(cache.table::<Vault>()));
    let server = cache.server().table(&wallets).table(&vaults).build().unwrap().listen(0).unwrap();
    let world = World::near(&bank, &server);
    world.commit("DELETE FROM wallets WHERE id = 1; UPDATE vaults SET balance = 10");
    let view = world.view();
    assert_error(view.table(&world.wallets), ErrorKind::Configuration, "on the server");
    assert_eq!(view.table(&world.vaults).unwrap().get(&1).unwrap().balance, 10);
    assert_eq!(ids(&world.wallets.get_all().unwrap()), [2, 3]);
}

#[cfg(all(feature = "client", feature = "server"))]
#[test]
fn a_client_keeps_its_steps_across_many_keys_and_another_server() {
    let bank = bank(Backend::Sqlite, 900);
    let [(_first, first), (second_world, second)] = [(); 2].map(|()| World::served(&bank));
    let url = |server: &daytank::RunningServer| format!("http://{}", server.address());
    let client = crate::remote::client(&bank, &url(&first)).server(url(&second)).build().unwrap();
    let wallets = whole(client.table::<Wallet>());
    let (_, changes) = client.changes().unwrap();
    let step_after = |script| {
        bank.db.execute(script);
        client.sync().unwrap();
        changes.wait(HOUR).unwrap().unwrap().table(&wallets).map(<[_]>::len)
    };
    assert_eq!(step_after("UPDATE wallets SET balance = 0 WHERE id > 200"), Some(700));
    second_world.caches.sync().unwrap();
    drop(first);
    bank.db.execute("UPDATE wallets SET balance = 1 WHERE id < 3");
    daytank_testkit::eventually(|| client.sync().is_ok());
    let view = client.view().unwrap();
    assert_eq!(view.table(&wallets).unwrap().by(Wallet::BY_BALANCE, 1).len(), 2);
}

#[test]
fn a_table_that_cannot_be_loaded_leaves_the_views_of_others_alone() {
    for backend in backends().into_iter().filter(|&backend| backend == Backend::Postgres) {
        let bank = bank(backend, 3);
        let world = World::direct(&bank);
        world.view();
        bank.db.execute("ALTER TABLE wallets RENAME balance TO money");
        world.commit("UPDATE vaults SET balance = 10");
        let view = world.view();
        assert!(view.table(&world.wallets).is_err());
        assert_eq!(view.table(&world.vaults).unwrap().get(&1).unwrap().balance, 10);
    }
}
