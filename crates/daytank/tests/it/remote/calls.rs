//! Batches, named queries and named operations.

use std::sync::Arc;

use daytank::{Cached, Client, Error, ErrorKind, Loading, TableCache};
use daytank_testkit::eventually;
use diesel::prelude::*;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Served, amount, client, near, sqlite_bank};
use crate::accounts::{Bank, HOUR, Position, each_bank, position, positions, watched};
use crate::failures::assert_error;

diesel::table! { memos (topic, number) { topic -> Text, number -> Integer, edits -> BigInt } }

/// A model with a composite key and no version.
#[derive(Clone, Debug, PartialEq, Queryable, Cached, Serialize, Deserialize)]
#[diesel(primary_key(topic, number))]
struct Memo {
    topic: String,
    number: i32,
    edits: i64,
}

/// Another model of `positions` than the server's.
#[derive(Clone, Queryable, Cached)]
#[diesel(table_name = positions)]
struct Narrow {
    id: i64,
    amount: i64,
}

fn with_memos(bank: &Bank) -> (Served, Client, TableCache<Position>, TableCache<Memo>) {
    let text = if bank.db.backend().is_mysql_like() { "VARCHAR(20)" } else { "TEXT" };
    bank.db.execute(&format!("CREATE TABLE memos (topic {text} NOT NULL, number INTEGER NOT NULL, edits BIGINT NOT NULL, PRIMARY KEY (topic, number))"));
    let cache = bank.open_by_hand();
    cache.install_triggers::<Memo>().unwrap();
    let memos = cache.table::<Memo>().max_staleness(2 * HOUR).build().unwrap();
    let server = Served::of(&cache, watched(&cache, Loading::Full), |server| server.table(&memos));
    let (client, positions) = near(client(bank, &server.url()));
    let memos = client.table().build().unwrap();
    (server, client, positions, memos)
}

fn memo(number: i32) -> Memo {
    Memo { topic: "it's".into(), number, edits: 0 }
}

/// Registers `transfer`, which moves an amount between two positions, and `above`, which lists ids.
pub(super) fn with_calls(bank: &Bank) -> Served {
    let cache = bank.open_by_hand();
    let table = watched(&cache, Loading::Full);
    let queries = cache.queries::<SqliteConnection>().max_staleness(2 * HOUR).build().unwrap();
    Served::of(&cache, table.clone(), |server| {
        let above = move |least: i64| {
            queries.load::<i64>(
                positions::table.select(positions::id).filter(positions::amount.gt(least)),
            )
        };
        let server =
            server.query("above", above).query("echo", |value: Value| Ok(Arc::from([value])));
        server.operation("transfer", move |tx, (from, to, amount): (i64, i64, i64)| {
            tx.table(&table).update(&to, |row| row.amount += amount)?.expect("on purpose");
            let left =
                tx.table(&table).update(&from, |row| row.amount -= amount)?.map(|row| row.amount);
            left.filter(|&left| left >= 0)
                .ok_or_else(|| Error::new(ErrorKind::InvalidArgument, "too little"))
        })
    })
}

#[test]
fn arguments_and_results_keep_their_nulls_apart() {
    type Changes = Vec<Option<Option<u8>>>;
    let bank = super::sqlite_bank(1);
    let server = Served::with(&bank, |server| server.operation("echo", |_, it: Changes| Ok(it)));
    let changes = vec![None, Some(None), Some(Some(1))];
    let client = client(&bank, &server.url()).build().unwrap();
    assert_eq!(client.operation::<Changes>("echo", &changes).unwrap(), changes);
}

#[test]
fn a_batch_over_two_tables_is_all_or_nothing() {
    each_bank(3, |bank| {
        let (_server, client, table, memos) = with_memos(bank);
        let edit = position(1, "moved", 5);
        let batch = || {
            client
                .batch()
                .insert(&memos, &memo(1))
                .remove(&table, &2)
                .save(&table, &edit)
                .upsert(&memos, &memo(2))
        };
        let done = batch().commit().unwrap();
        assert_eq!(
            (done.stored::<Memo>().len(), done.stored::<Position>()[0].version, done.removed()),
            (2, 2, 1)
        );
        assert_eq!(memos.get_all().unwrap().len(), 2);
        bank.check(&table);

        memos.remove_many(&[("it's".into(), 1), ("it's".into(), 2)]).unwrap();
        let stale = batch().commit().unwrap_err();
        assert_eq!(stale.conflict::<Position>().unwrap().current().unwrap().version, 2);
        assert_eq!(
            (bank.db.integer("SELECT count(*) FROM memos"), memos.get_all().unwrap().len()),
            (0, 0)
        );

        let foreign = client.batch().remove(&bank.table(Loading::Off), &1).remove(&table, &1);
        assert_error(foreign.commit(), ErrorKind::InvalidArgument, "not a table of this client");
        assert_error(
            bank.open().transaction(|tx| tx.table(&table).remove(&1)),
            ErrorKind::Configuration,
            "batch",
        );
        assert_eq!(bank.truth().len(), 2);
    });
}

#[test]
fn updates_of_a_row_without_a_version_are_not_lost() {
    each_bank(0, |bank| {
        let (server, _client, _, memos) = with_memos(bank);
        let key = memos.insert(&memo(1)).map(|row| (row.topic.clone(), 1)).unwrap();
        std::thread::scope(|scope| {
            for _ in 0..3 {
                scope.spawn(|| {
                    let memos = client(bank, &server.url())
                        .build()
                        .unwrap()
                        .table::<Memo>()
                        .build()
                        .unwrap();
                    (0..10).for_each(|_| drop(memos.update(&key, |row| row.edits += 1).unwrap()));
                });
            }
        });
        assert_eq!(bank.db.integer("SELECT edits FROM memos"), 30);

        // The near cache has yet to hear of this row.
        memos.get_all().unwrap();
        bank.db.execute("INSERT INTO memos VALUES ('new', 1, 0)");
        assert_eq!(
            memos.update(&("new".into(), 1), |row| row.edits += 1).unwrap().unwrap().edits,
            1
        );
    });
}

#[test]
fn an_operation_is_one_transaction_that_its_caller_sees_at_once() {
    let bank = sqlite_bank(3);
    let server = with_calls(&bank);
    let (proxy, url) = server.proxy();
    let (client, table) = near(client(&bank, &url));
    proxy.cut_after("transfer");
    assert_eq!(client.operation::<i64>("transfer", (2, 1, 15)).unwrap(), 5);
    assert_eq!((amount(&table, 1), amount(&table, 2), proxy.is_cut_pending()), (25, 5, false));
    assert_error(
        client.operation::<i64>("transfer", (2, 1, 15)),
        ErrorKind::InvalidArgument,
        "too little",
    );
    assert_error(client.operation::<i64>("transfer", (2, 99, 1)), ErrorKind::Panicked, "panicked");
    assert_error(
        client.operation::<i64>("transfer", "all"),
        ErrorKind::Encoding,
        "(i64, i64, i64)",
    );
    assert_error(
        client.operation::<i64>("steal", ()),
        ErrorKind::InvalidArgument,
        "no operation named",
    );
    assert_eq!(bank.truth().iter().map(|row| row.amount).collect::<Vec<_>>(), [25, 5, 30]);
}

#[test]
fn a_named_query_comes_from_the_query_cache_within_the_bound() {
    let bank = sqlite_bank(3);
    let server = with_calls(&bank);
    let (client, table) = near(client(&bank, &server.url()));
    let above = || client.query::<i64>("above", 15).unwrap();
    let runs =
        || server.cache.stats().tables.iter().find(|it| it.name == "queries").unwrap().misses;
    assert_eq!((above(), above(), runs()), (vec![2, 3], vec![2, 3], 1));
    table.remove(&2).unwrap();
    assert_eq!(above(), [3]);
    bank.db.execute("UPDATE positions SET amount = 99");
    bank.clock.advance(HOUR);
    assert_eq!(above(), [1, 3]);
    let value = json!({"any": [null, 1.5, {"shape": true}]});
    assert_eq!(client.query::<Value>("echo", &value).unwrap(), [value]);
}

#[test]
fn a_client_with_another_row_type_or_table_is_told_so() {
    let bank = sqlite_bank(1);
    let server = Served::by_hand(&bank);
    let client = client(&bank, &server.url()).build().unwrap();
    assert_error(
        client.table::<Narrow>().build(),
        ErrorKind::Schema,
        "row type for \"positions\" differs",
    );
    assert_error(
        client.table::<Memo>().build(),
        ErrorKind::InvalidArgument,
        "no table named \"memos\"",
    );
}

#[test]
fn receipts_are_pruned() {
    each_bank(1, |bank| {
        let server = Served::by_hand(bank);
        let (_, table) = near(client(bank, &server.url()));
        let add = || drop(table.update(&1, |row| row.amount += 1).unwrap());
        let receipts = || bank.db.integer("SELECT count(*) FROM __daytank_receipts_v1");
        (0..3).for_each(|_| add());
        assert_eq!(receipts(), 3);
        bank.clock.advance(2 * HOUR);
        add();
        eventually(|| receipts() == 1);
    });
}
