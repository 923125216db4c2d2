use std::sync::Arc;
use std::time::Duration;

use daytank::{ErrorKind, Loading, StatementKind, TableBuilder, TableCache};
use daytank_testkit::{Backend, backends};
use diesel::deserialize::FromSql;
use diesel::sql_types::Text;
use diesel::sqlite::{Sqlite, SqliteValue};

use super::{Vault, Wallet, World, bank, each_world, ids, open, wallets, whole};
use crate::accounts::HOUR;
use crate::failures::assert_error;

fn statements_by_readers(table: &TableCache<Wallet>) -> u64 {
    let stats = table.stats();
    stats.statements_run() - stats.statements_of(StatementKind::Changes)
}

#[test]
fn no_read_shows_half_a_transfer_or_goes_back() {
    each_world(6, |world| {
        let sum = |rows: &[Arc<Wallet>]| rows.iter().map(|row| row.balance).sum::<i64>();
        let is_done = std::sync::atomic::AtomicBool::new(false);
        world.wallets.reset_stats();
        std::thread::scope(|scope| {
            let writer = scope.spawn(|| {
                let mut connection = world.bank.db.connect();
                for _ in 0..60 {
                    connection.execute(
                        "BEGIN; UPDATE wallets SET balance = balance - 2 WHERE id = 1; \
                         UPDATE vaults SET balance = balance + 1; \
                         UPDATE wallets SET balance = balance + 1 WHERE id = 4; COMMIT",
                    );
                }
            });
            let follower = scope.spawn(move || {
                while !writer.is_finished() {
                    world.caches.sync().unwrap();
                }
                world.caches.sync().unwrap();
            });
            let mut seen = 0;
            let mut see = |transfers: i64| {
                assert!(transfers >= seen, "back from {seen} to {transfers}");
                seen = transfers;
            };
            let of_pair = |one: &Wallet, four: &Wallet| {
                assert_eq!(10 - one.balance, 2 * (four.balance - 40));
                four.balance - 40
            };
            while !is_done.swap(follower.is_finished(), std::sync::atomic::Ordering::SeqCst) {
                let all = world.wallets.get_all().unwrap();
                see(of_pair(&all[0], &all[3]));
                see(world.vaults.get_all().unwrap()[0].balance);
                let owned = world.wallets.get_by(Wallet::BY_OWNER, "o1").unwrap();
                see(of_pair(&owned[0], &owned[1]));
                see(world.vaults.get(&1).unwrap().unwrap().balance);
                let both =
                    Vec::from_iter(world.wallets.get_many(&[1, 4]).unwrap().into_iter().flatten());
                see(of_pair(&both[0], &both[1]));
                see(210 - sum(&world.wallets.iter().collect::<Result<Vec<_>, _>>().unwrap()));
                assert_eq!(world.total(&world.view()), 210);
            }
            assert_eq!(seen, 60);
        });
        world.wallets.validate().unwrap();
    });
}

#[test]
fn readers_run_no_statements_and_unchanged_answers_are_shared() {
    each_world(200, |world| {
        let by = |owner| world.wallets.get_by(Wallet::BY_OWNER, owner).unwrap();
        let (all, untouched) = (world.wallets.get_all().unwrap(), by("o0"));
        world.wallets.reset_stats();
        world.commit(
            "UPDATE wallets SET owner = 'o2' WHERE id = 1; DELETE FROM wallets WHERE id = 2",
        );
        assert_eq!((by("o1")[0].id, ids(&by("o2")[..2])), (4, vec![1, 5]));
        assert_eq!(world.wallets.get(&1).unwrap().unwrap().owner, "o2");
        assert!(world.wallets.get(&2).unwrap().is_none());
        assert_eq!((statements_by_readers(&world.wallets), world.wallets.stats().misses), (0, 0));
        assert_eq!((by("o0").as_ptr(), all.len(), &*all[0].owner), (untouched.as_ptr(), 200, "o1"));

        // A slice that nobody holds is mended in place, and one that is held stays as it was.
        let address = world.wallets.get_all().unwrap().as_ptr();
        world.commit("UPDATE wallets SET balance = 7 WHERE id = 3");
        let held = world.wallets.get_all().unwrap();
        world.commit("UPDATE wallets SET balance = 8 WHERE id = 3");
        assert_eq!((held.as_ptr(), held[1].balance), (address, 7));
        assert_eq!((world.wallets.get_all().unwrap()[1].balance, by("o0")[0].balance), (8, 8));
    });
}

#[test]
fn a_table_that_is_read_only_by_key_has_its_rows_fetched_for_it() {
    for backend in backends() {
        let bank = bank(backend, 5);
        let world = World::direct(&bank);
        world.wallets.reset_stats();
        world.commit("UPDATE wallets SET balance = 1 WHERE id = 1; INSERT INTO wallets VALUES (9, 'x', NULL, 2)");
        let balances = [1, 9].map(|id| world.wallets.get(&id).unwrap().unwrap().balance);
        assert_eq!((balances, statements_by_readers(&world.wallets)), ([1, 2], 0));
    }
}

#[test]
fn a_view_has_own_writes_with_the_commits_before_them_and_never_changes() {
    each_world(3, |world| {
        let before = world.view();
        world.bank.db.execute("UPDATE vaults SET balance = 5");
        world.wallets.update(&1, |wallet| wallet.balance -= 5).unwrap();
        let after = world.view();
        let balance =
            |view: &daytank::View| view.table(&world.wallets).unwrap().get(&1).unwrap().balance;
        assert_eq!((balance(&after), world.total(&after)), (5, 60));
        let held = std::thread::scope(|scope| scope.spawn(|| balance(&before)).join().unwrap());
        assert_eq!((held, world.total(&before)), (10, 60));
        world.wallets.remove(&2).unwrap();
        assert_eq!(ids(&world.wallets.get_all().unwrap()), [1, 3]);
    });
}

#[test]
fn a_view_is_within_the_bound_when_it_is_taken() {
    each_world(3, |world| {
        world.view();
        world.bank.db.execute("UPDATE vaults SET balance = 5");
        world.bank.clock.advance(3 * HOUR);
        assert_eq!(world.total(&world.view()), 65);
    });
}

#[test]
fn a_table_that_cannot_be_in_a_view_says_what_to_change() {
    let bank = bank(Backend::Sqlite, 3);
    let (cache, other) = (open(&bank), open(&bank));
    let vaults = whole(cache.table::<Vault>());
    let watched = || cache.table::<Wallet>().max_staleness(2 * HOUR);
    let check = |table: TableBuilder<Wallet>, advice| {
        let (table, view) = (table.build().unwrap(), cache.view().unwrap());
        assert_error(view.table(&table), ErrorKind::Configuration, advice);
        assert_eq!(view.table(&vaults).unwrap().len(), 1);
        assert_eq!(table.get_by(Wallet::BY_OWNER, "o1").unwrap().len(), 1);
    };
    check(cache.table(), "watch()");
    check(watched().max_entries(100), "under a budget");
    check(watched().time_to_live(HOUR), "time_to_live");
    check(watched().loading(Loading::Lazy), "partly held");
    check(watched().loading(Loading::KeysFirst), "partly held");
    check(watched().loading(Loading::Off), "Loading::Full");

    let (earlier, table) = (cache.view().unwrap(), whole(watched()));
    assert_error(earlier.table(&table), ErrorKind::Unavailable, "when the view was taken");
    assert_error(other.view().unwrap().table(&table), ErrorKind::Unavailable, "another handle's");
    table.clear();
    assert_error(cache.view().unwrap().table(&table), ErrorKind::Configuration, "reload");
    table.reload().unwrap();
    assert_eq!(cache.view().unwrap().table(&table).unwrap().len(), 3);
}

/// Text that cannot be read while [`GATE`] is locked.
#[derive(Clone, Debug, diesel::deserialize::FromSqlRow)]
struct Gated;

static GATE: std::sync::Mutex<()> = std::sync::Mutex::new(());

impl FromSql<Text, Sqlite> for Gated {
    fn from_sql(_: SqliteValue<'_, '_, '_>) -> diesel::deserialize::Result<Self> {
        Ok(GATE.lock().map(|_| Self).unwrap())
    }
}

#[derive(Clone, diesel::Queryable, daytank::Cached)]
#[diesel(table_name = wallets)]
struct GatedWallet {
    id: i64,
    owner: Gated,
}

#[test]
fn a_table_that_is_loading_is_waited_for_up_to_a_limit() {
    let bank = bank(Backend::Sqlite, 30);
    let (cache, gate) = (open(&bank), GATE.lock());
    let wallets = cache.table::<GatedWallet>().max_staleness(2 * HOUR).build().unwrap();
    let early = cache.view_within(Duration::from_millis(1)).unwrap();
    assert_error(early.table(&wallets), ErrorKind::Timeout, "still loading");
    drop(gate);
    assert_eq!(cache.view().unwrap().table(&wallets).unwrap().len(), 30);
}

#[test]
fn a_warm_restart_is_brought_to_one_moment() {
    for backend in backends() {
        let (bank, folder) = (bank(backend, 20), tempfile::tempdir().unwrap());
        let start = || {
            let cache =
                bank.builder().poll_interval(HOUR).snapshot_file(folder.path().join("s.db"));
            let cache = cache.open().unwrap();
            (cache.table::<Wallet>().max_staleness(2 * HOUR).snapshots().build().unwrap(), cache)
        };
        start().0.wait_loaded(HOUR).unwrap();
        bank.db.execute(
            "UPDATE wallets SET balance = 0 WHERE id < 3; DELETE FROM wallets WHERE id = 20",
        );
        let (wallets, cache) = start();
        let view = cache.view().unwrap();
        let total: i64 = view.table(&wallets).unwrap().iter().map(|row| row.balance).sum();
        assert_eq!(total, 2100 - 30 - 200);
        assert!(wallets.stats().rows_restored >= 17, "{:?}", wallets.stats());
    }
}

#[test]
fn a_table_that_is_dropped_leaves_only_the_views_that_are_held() {
    let bank = bank(Backend::Sqlite, 3);
    let cache = open(&bank);
    let wallets = whole(cache.table::<Wallet>());
    let view = cache.view().unwrap();
    let row = Arc::downgrade(view.table(&wallets).unwrap().get(&1).unwrap());
    drop(wallets);
    assert!(row.upgrade().is_some());
    drop(view);
    daytank_testkit::eventually(|| row.upgrade().is_none());
}
