//! What the server and its clients share. A real project would keep it in a crate of its own.

use daytank::Cached;
use diesel::prelude::*;
use serde::{Deserialize, Serialize};

diesel::table! {
    accounts (id) { id -> BigInt, owner -> Text, balance -> BigInt, version -> BigInt }
}

#[derive(Clone, Debug, Queryable, Cached, Serialize, Deserialize)]
pub(crate) struct Account {
    pub(crate) id: i64,
    #[daytank(index)]
    pub(crate) owner: String,
    pub(crate) balance: i64,
    #[daytank(version)]
    pub(crate) version: i64,
}

/// The argument of the operation `transfer`.
#[derive(Serialize, Deserialize)]
pub(crate) struct Transfer {
    pub(crate) from: i64,
    pub(crate) to: i64,
    pub(crate) amount: u32,
}
