//! The functions that the build script made of the pages, and the names that any page may use.

// A snippet shows a call and seldom uses its result.
#![allow(unused, unnameable_test_items, unreachable_pub, clippy::all)]
// A page must not be left out for a feature that this crate lacks.
#![deny(unexpected_cfgs)]

use std::sync::Arc;
use std::time::Duration;

use daytank::*;
use diesel::Queryable;
use serde::{Deserialize, Serialize};

type Outcome = std::result::Result<(), Box<dyn std::error::Error>>;

diesel::table! {
    accounts (id) { id -> BigInt, owner -> Text, balance -> BigInt, version -> BigInt }
}

diesel::table! { loans (id) { id -> BigInt, amount -> BigInt } }

diesel::table! { owners (name) { name -> Text } }

diesel::allow_tables_to_appear_in_same_query!(accounts, owners);

#[derive(Clone, Debug, PartialEq, Queryable, Cached, Serialize, Deserialize)]
#[daytank(index(owner, balance))]
struct Account {
    id: i64,
    #[daytank(index)]
    owner: String,
    #[daytank(index)]
    balance: i64,
    #[daytank(version)]
    version: i64,
}

#[derive(Clone, Queryable, Cached, Serialize, Deserialize)]
struct Loan {
    id: i64,
    amount: i64,
}

#[derive(Queryable, HeapSize)]
struct Owner {
    name: String,
}

#[derive(Serialize, Deserialize)]
struct Report;

#[derive(Serialize, Deserialize)]
struct Session;

#[cfg(feature = "postgres")]
#[derive(diesel::MultiConnection)]
enum AnyConnection {
    Postgres(diesel::PgConnection),
    Sqlite(diesel::SqliteConnection),
}

/// Stands for a value that the reader's program has.
fn given<T>() -> T {
    unreachable!("the snippets are only compiled")
}

include!(concat!(env!("OUT_DIR"), "/pages.rs"));
