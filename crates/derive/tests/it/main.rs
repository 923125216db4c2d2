//! A program that does without the `daytank` crate.

use daytank_dao::{ConnectionSettings, Database};
use daytank_derive::{Cached, HeapSize};
use daytank_manager::{Loading, Manager, ManagerSettings, TableParts};
use daytank_model::HeapSize;
use diesel::connection::SimpleConnection;
use diesel::prelude::*;

use self::schema::accounts;

mod schema {
    diesel::table! { accounts (id) { id -> BigInt, owner -> Text, balance -> BigInt } }
}

#[derive(Clone, Queryable, Cached)]
#[daytank(crate = daytank_dao, filter = accounts::balance.ge(0))]
struct Account {
    id: i64,
    #[daytank(index)]
    owner: String,
    balance: i64,
}

#[test]
fn a_table_is_cached_written_and_watched() -> Result<(), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    let path = folder.path().join("app.db").display().to_string();
    let mut connection = SqliteConnection::establish(&path)?;
    connection.batch_execute(
        "CREATE TABLE accounts (id INTEGER PRIMARY KEY, owner TEXT NOT NULL, balance INT NOT NULL);
         INSERT INTO accounts VALUES (1, 'ann', 5), (2, 'bob', -1)",
    )?;

    let database = Database::open(&path, ConnectionSettings::default())?;
    let access = database.table::<Account>()?;
    database.run_trigger_sql(database.trigger_sql(access.keys.topic())?.up())?;
    let mut settings = ManagerSettings::default();
    settings.feed = Some(database.change_feed());
    let manager = Manager::new(settings)?;
    let mut parts = TableParts::new(access.source);
    (parts.writer, parts.keys) = (Some(access.writer), Some(access.keys));
    (parts.identity, parts.fingerprint) = (access.identity, access.fingerprint);
    let accounts = manager.table(|| Ok(parts)).loading(Loading::Full).watch().build()?;

    accounts.update(&1, |account| account.balance += 1)?;
    assert_eq!(accounts.get_by(Account::BY_OWNER, "ann")?[0].balance, 6);
    assert!(accounts.get(&2)?.is_none());
    connection.batch_execute("UPDATE accounts SET balance = 9 WHERE id = 2")?;
    manager.sync()?;
    assert_eq!(accounts.get(&2)?.unwrap().balance, 9);
    Ok(())
}

#[test]
fn heap_size_derives_too() {
    #[derive(HeapSize)]
    #[daytank(crate = "daytank_dao")]
    struct Name(String);
    let text = "x".repeat(100);
    assert_eq!(text.heap_size(), Name(text).heap_size());
}
