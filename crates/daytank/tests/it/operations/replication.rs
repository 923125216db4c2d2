//! Logical replication goes on beside Daytank, and a subscriber can be watched.

use daytank::{ErrorKind, Loading};
use daytank_testkit::{Backend, Durability, PostgresServer, TestDatabase, backends, eventually};

use super::rows_reloaded;
use crate::accounts::{Bank, HOUR, position, watched};
use crate::failures::assert_error;

#[test]
fn a_publication_of_all_tables_goes_on() {
    if !backends().contains(&Backend::Postgres) {
        return;
    }
    let server = PostgresServer::start(Durability::Off);
    let (publisher, subscriber) =
        (Bank::on(TestDatabase::on(&server), 6), Bank::on(TestDatabase::on(&server), 0));
    publisher.db.execute("CREATE PUBLICATION everything FOR ALL TABLES");
    // On one server, the subscription would wait for itself to make the slot.
    publisher.db.execute("SELECT pg_create_logical_replication_slot('copy', 'pgoutput')");
    subscriber.db.execute(&format!(
        "CREATE SUBSCRIPTION copy CONNECTION '{}' PUBLICATION everything WITH (create_slot = false)",
        publisher.db.url()
    ));
    let caught_up = || eventually(|| subscriber.truth() == publisher.truth());
    eventually(|| subscriber.db.text("SELECT srsubstate FROM pg_subscription_rel") == "r");

    let [cache, far_cache] = [&publisher, &subscriber].map(Bank::open_by_hand);
    let [table, far_table] = [&cache, &far_cache].map(|cache| watched(cache, Loading::Full));
    cache.set_log_retention(2 * HOUR).unwrap();
    table.update(&1, |row| row.amount += 1).unwrap();
    table.remove(&1).unwrap();
    publisher.db.execute("UPDATE positions SET amount = 0 WHERE id IN (2, 3)");
    caught_up();
    assert_eq!(rows_reloaded(&far_cache, &far_table), 2);
    subscriber.check(&far_table);
    subscriber.db.execute("ALTER SUBSCRIPTION copy REFRESH PUBLICATION");

    // The floors are unlogged here, and still hold after a crash.
    server.kill();
    server.resume();
    eventually(|| table.get_all().is_ok() && cache.sync().is_ok());
    assert_eq!(table.insert(&position(1, "again", 0)).unwrap().version, 3);

    let database = daytank_dao::Database::open(publisher.db.url(), Default::default()).unwrap();
    assert_error(database.receipts().maintain(0), ErrorKind::Schema, "on every subscriber");
    let advice = database.object_store().err().unwrap().to_string();
    let script = advice.split_once("and then here: ").unwrap().1;
    [&subscriber, &publisher].iter().for_each(|bank| bank.db.execute(script));
    database.object_store().unwrap();
    publisher.db.execute("UPDATE positions SET amount = 5");
    caught_up();
}
