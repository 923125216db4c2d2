//! The benchmark table's model, and the way an application loads it without a cache.
#![expect(missing_docs, reason = "the columns hold random values, and mean nothing")]

use std::collections::HashMap;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use anyhow::Result;
use chrono::NaiveDate;
use daytank::Cached;
use diesel::prelude::*;

use super::Model;
use crate::connection::AnyConnection;

diesel::table! {
    positions {
        id -> BigInt,
        account -> Text,
        instrument -> Text,
        currency -> Text,
        book -> Text,
        trader -> Text,
        status -> Text,
        reference -> Text,
        origin -> Text,
        opened_on -> Date,
        traded_on -> Date,
        settles_on -> Date,
        valued_on -> Date,
        expires_on -> Date,
        amount -> BigInt,
        quantity -> BigInt,
        price -> BigInt,
        cost -> BigInt,
        market_value -> BigInt,
        accrued -> BigInt,
        fees -> BigInt,
        margin -> BigInt,
        lot_size -> BigInt,
        desk_id -> BigInt,
        strategy_id -> BigInt,
        risk_class -> BigInt,
        version -> BigInt,
    }
}

/// A row of [`POSITIONS`](super::POSITIONS).
#[derive(Clone, Debug, Eq, Hash, PartialEq, Queryable, Cached)]
#[diesel(table_name = positions)]
pub struct Position {
    pub id: i64,
    #[daytank(index)]
    pub account: String,
    pub instrument: String,
    pub currency: String,
    pub book: String,
    pub trader: String,
    pub status: String,
    pub reference: String,
    pub origin: String,
    pub opened_on: NaiveDate,
    pub traded_on: NaiveDate,
    pub settles_on: NaiveDate,
    pub valued_on: NaiveDate,
    pub expires_on: NaiveDate,
    pub amount: i64,
    pub quantity: i64,
    pub price: i64,
    pub cost: i64,
    pub market_value: i64,
    pub accrued: i64,
    pub fees: i64,
    pub margin: i64,
    pub lot_size: i64,
    pub desk_id: i64,
    pub strategy_id: i64,
    pub risk_class: i64,
    #[daytank(version)]
    pub version: i64,
}

/// The baseline: one Diesel `load`, then a map of the rows and an index of their accounts.
#[derive(Debug)]
pub struct PlainLoad<R = Position> {
    pub by_id: HashMap<i64, Arc<R>>,
    pub by_account: HashMap<String, Vec<Arc<R>>>,
}

impl PlainLoad {
    /// Connects, and loads the whole table.
    pub fn run(url: &str) -> Result<Self> {
        let rows = Position::load(&mut AnyConnection::open(url)?)?;
        Ok(Self::of(rows))
    }
}

impl<R: Model> PlainLoad<R> {
    /// Builds the maps.
    pub fn of(rows: Vec<R>) -> Self {
        let mut by_id = HashMap::with_capacity(rows.len());
        let mut by_account = HashMap::<String, Vec<_>>::new();
        for row in rows.into_iter().map(Arc::new) {
            match by_account.get_mut(row.account()) {
                Some(rows) => rows.push(Arc::clone(&row)),
                None => drop(by_account.insert(row.account().to_owned(), vec![Arc::clone(&row)])),
            }
            by_id.insert(row.key(), row);
        }
        Self { by_id, by_account }
    }
}

/// A hash of the items that ignores their order, and is the same in every run of this program.
pub fn digest(items: impl IntoIterator<Item = impl Hash>) -> u64 {
    let hasher = foldhash::quality::FixedState::default();
    items.into_iter().fold(0, |sum, item| sum.wrapping_add(hasher.hash_one(item)))
}
