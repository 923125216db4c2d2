//! What the examples in the API docs have in common.

/// Opens a code block whose hidden lines give it `cache`, on a database with a watchable table of
/// `Account`s. Ann's has the id 1 and holds 100, and Bob's has the id 2 and holds nothing.
macro_rules! begin {
    () => {
        r#"```
# use daytank::*;
# use diesel::prelude::*;
# use diesel::connection::SimpleConnection;
# diesel::table! { accounts (id) { id -> BigInt, owner -> Text, balance -> BigInt, version -> BigInt } }
# #[derive(Clone, Queryable, Cached, serde::Serialize, serde::Deserialize)]
# struct Account { id: i64, #[daytank(index)] owner: String, balance: i64, #[daytank(version)] version: i64 }
# let folder = tempfile::tempdir()?;
# let path = folder.path().join("bank.db");
# let cache = Daytank::sqlite(&path)?;
# let mut connection = SqliteConnection::establish(path.to_str().unwrap())?;
# connection.batch_execute("PRAGMA busy_timeout = 60000;
#     CREATE TABLE accounts (id INTEGER PRIMARY KEY, owner TEXT, balance BIGINT, version BIGINT);
#     INSERT INTO accounts VALUES (1, 'ann', 100, 1), (2, 'bob', 0, 1)")?;
# cache.install_triggers::<Account>()?;"#
    };
}

/// Closes that block.
macro_rules! end {
    () => {
        "# Ok::<(), Box<dyn std::error::Error>>(())\n```"
    };
}

pub(crate) use {begin, end};
