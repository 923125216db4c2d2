//! A schema that says nothing of collations, and so ignores case.

use daytank::{Cached, Daytank, Loading, TableCache};
use diesel::prelude::*;

use super::on_both;
use crate::accounts::{Bank, HOUR};

diesel::table! { wallets (code) { code -> Text, owner -> Text, balance -> BigInt } }

#[derive(Clone, Debug, Queryable, Cached, serde::Deserialize, serde::Serialize)]
#[diesel(primary_key(code))]
struct Wallet {
    code: String,
    #[daytank(index)]
    owner: String,
    balance: i64,
}

#[test]
fn every_kind_of_cache_works_under_the_default_collation() {
    on_both(0, |bank| {
        bank.db.execute(
            "ALTER DATABASE CHARACTER SET utf8mb4; \
             CREATE TABLE wallets (code VARCHAR(9) PRIMARY KEY, owner VARCHAR(9), balance BIGINT); \
             INSERT INTO wallets VALUES ('w1', 'ann', 1), ('W2', 'Ann', 2), ('w3', 'bob', 4)",
        );
        assert!(bank.db.text("SELECT collation(owner) FROM wallets LIMIT 1").ends_with("_ci"));
        let folder = tempfile::tempdir().unwrap();
        let start = || {
            let builder = bank.builder().snapshot_file(folder.path().join("snapshots.db"));
            let cache: Daytank = builder.poll_interval(HOUR).open().unwrap();
            cache.install_triggers::<Wallet>().unwrap();
            let wallets = cache.table::<Wallet>().loading(Loading::Full).snapshots();
            (wallets.max_staleness(2 * HOUR).build().unwrap(), cache)
        };
        let (wallets, cache) = start();
        let check = |anns: i64, total: i64| {
            let found = wallets.get_by(Wallet::BY_OWNER, "ANN").unwrap();
            assert_eq!(found.iter().map(|row| row.balance).sum::<i64>(), anns);
            let view = cache.view().unwrap();
            let all = view.table_exact(&wallets).unwrap();
            assert_eq!(all.iter().map(|row| row.balance).sum::<i64>(), total);
        };
        check(3, 7);
        wallets.insert(&Wallet { code: "w4".into(), owner: "ANN".into(), balance: 8 }).unwrap();
        assert_eq!(wallets.update("w2", |row| row.balance = 16).unwrap().unwrap().code, "W2");
        assert!(wallets.remove("W1").unwrap());
        check(24, 28);

        with_connection!(bank.db.backend(), Conn, {
            let queries = cache.queries::<Conn>().max_staleness(2 * HOUR).build().unwrap();
            let count =
                || queries.load::<i64>(wallets::table.filter(wallets::owner.eq("ann")).count());
            assert_eq!(
                [count().unwrap()[0], count().unwrap()[0], queries.stats().hits as i64],
                [2, 2, 1]
            );
            bank.db.execute("UPDATE wallets SET owner = 'aNN', code = 'W3' WHERE code = 'w3'");
            cache.sync().unwrap();
            assert_eq!(*count().unwrap(), [3]);
        });
        check(28, 28);

        let objects = cache.objects::<i64>("n").build().unwrap();
        objects
            .put("k", &1)
            .and_then(|()| objects.put("K", &2))
            .and_then(|()| objects.flush())
            .unwrap();
        assert_eq!(bank.db.integer("SELECT count(*) FROM __daytank_objects"), 2);

        wallets.snapshot().unwrap();
        bank.db.execute("UPDATE wallets SET balance = 0 WHERE code = 'w4'");
        let (wallets, _cache) = start();
        assert_eq!(wallets.get_all().unwrap().iter().map(|row| row.balance).sum::<i64>(), 20);
        assert_eq!(wallets.stats().rows_loaded, 1);
    });
}

fn wallets(bank: &Bank) -> (Daytank, TableCache<Wallet>) {
    bank.db.execute(
        "CREATE TABLE wallets (code VARCHAR(9) PRIMARY KEY, owner VARCHAR(9), balance BIGINT) \
         COLLATE utf8mb4_general_ci; \
         INSERT INTO wallets VALUES ('a', '', 10), ('b', '', 10), ('c', '', 10), ('d', '', 10)",
    );
    let cache = bank.builder().poll_interval(HOUR).open().unwrap();
    cache.install_triggers::<Wallet>().unwrap();
    let wallets = cache.table().loading(Loading::Full).max_staleness(2 * HOUR).build().unwrap();
    (cache, wallets)
}

#[test]
fn many_keys_show_one_moment_although_some_are_missing_or_respelt() {
    on_both(0, |bank| {
        let (_cache, wallets) = wallets(bank);
        for keys in [["a", "b", "c", "nobody"], ["A", "b", "C", "nobody"]] {
            bank.db.execute(
                "UPDATE wallets SET balance = balance + IF(code = 'a', -1, 1) WHERE code < 'c'",
            );
            wallets.update("b", |row| row.owner.push('x')).unwrap();
            let rows = wallets.get_many(&keys.map(String::from)).unwrap();
            assert_eq!(Vec::from_iter(rows.iter().map(Option::is_some)), [true, true, true, false]);
            assert_eq!(rows.iter().flatten().map(|row| row.balance).sum::<i64>(), 30);
        }
    });
}

#[cfg(all(feature = "client", feature = "server"))]
#[test]
fn a_client_loads_a_respelt_row_once() {
    on_both(0, |bank| {
        let (cache, wallets) = wallets(bank);
        let server = cache.server().table(&wallets).build().unwrap().listen(0).unwrap();
        let load = || {
            let client = daytank::Client::builder().server(format!("http://{}", server.address()));
            let client = client.max_staleness(2 * HOUR).build().unwrap();
            let near = client.table::<Wallet>().loading(Loading::Full).chunk_rows(3).build();
            Vec::from_iter(near.unwrap().get_all().unwrap().iter().map(|row| row.code.clone()))
        };
        assert_eq!(load(), ["a", "b", "c", "d"]);
        bank.db.execute("UPDATE wallets SET code = 'A' WHERE code = 'a'");
        cache.sync().unwrap();
        assert_eq!(load(), ["A", "b", "c", "d"]);
    });
}
