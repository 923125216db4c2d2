//! The benchmark table's model, and the way an application loads it without a cache.
#![expect(missing_docs, reason = "the columns hold random values, and mean nothing")]

use std::collections::HashMap;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use anyhow::Result;
use chrono::NaiveDate;
use daytank::Cached;
use diesel::connection::DefaultLoadingMode;
use diesel::prelude::*;

use super::Model;
use crate::connection::{AnyConnection, with_diesel};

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
#[derive(
    Clone, Debug, Eq, Hash, PartialEq, Queryable, Cached, serde::Deserialize, serde::Serialize,
)]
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

    /// The same with `load_iter`, so that each row goes into the maps as it arrives.
    pub fn stream(url: &str) -> Result<Self> {
        let mut connection = AnyConnection::open(url)?;
        // By default libpq would gather the whole result first.
        #[cfg(feature = "postgres")]
        if let AnyConnection::Postgres(it) = &mut connection {
            return Self::of_each(
                positions::table.load_iter::<_, diesel::pg::PgRowByRowLoadingMode>(it)?,
            );
        }
        with_diesel!(&mut connection, |it| {
            Self::of_each(positions::table.load_iter::<_, DefaultLoadingMode>(it)?)
        })
    }

    fn of_each(rows: impl Iterator<Item = QueryResult<Position>>) -> Result<Self> {
        let mut table = Self::with_capacity(rows.size_hint().0);
        for row in rows {
            table.add(row?);
        }
        Ok(table)
    }
}

impl<R: Model> PlainLoad<R> {
    /// Builds the maps.
    pub fn of(rows: Vec<R>) -> Self {
        let mut table = Self::with_capacity(rows.len());
        rows.into_iter().for_each(|row| table.add(row));
        table
    }

    fn with_capacity(rows: usize) -> Self {
        Self { by_id: HashMap::with_capacity(rows), by_account: HashMap::new() }
    }

    #[inline]
    fn add(&mut self, row: R) {
        let row = Arc::new(row);
        match self.by_account.get_mut(row.account()) {
            Some(rows) => rows.push(Arc::clone(&row)),
            None => drop(self.by_account.insert(row.account().to_owned(), vec![Arc::clone(&row)])),
        }
        self.by_id.insert(row.key(), row);
    }
}

/// A hash of the items that ignores their order, and is the same in every run of this program.
pub fn digest(items: impl IntoIterator<Item = impl Hash>) -> u64 {
    let hasher = foldhash::quality::FixedState::default();
    items.into_iter().fold(0, |sum, item| sum.wrapping_add(hasher.hash_one(item)))
}
