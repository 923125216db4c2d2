//! What the four tables' models have in common, and the models of the other three.

use std::hash::Hash;
use std::ops::Range;

use anyhow::Result;
use chrono::NaiveDate;
use daytank::Cached;
use diesel::prelude::*;

use super::{Position, positions};
use crate::connection::{AnyConnection, with_diesel};

/// A row of a generated table, and the plain Diesel queries that read it.
pub trait Model: Cached<Key = i64> + Hash {
    /// The account that the row belongs to.
    fn account(&self) -> &str;

    /// The row with this key.
    fn find(connection: &mut AnyConnection, key: i64) -> Result<Option<Self>>;

    /// The rows with keys in this range.
    fn load_range(connection: &mut AnyConnection, keys: Range<i64>) -> Result<Vec<Self>>;

    /// Every row.
    fn load(connection: &mut AnyConnection) -> Result<Vec<Self>>;
}

/// Evaluates `$body` for each table, with `$model` naming its model, and gives an array.
macro_rules! for_each_model {
    (|$model:ident| $body:expr) => {
        $crate::data::for_each_model!($model, $body, Position, Trade, Order, Transfer)
    };
    ($model:ident, $body:expr, $($name:ident),*) => {
        [$({
            type $model = $crate::data::$name;
            $body
        }),*]
    };
}
pub(crate) use for_each_model;

macro_rules! queries {
    ($model:ident, $table:ident) => {
        impl Model for $model {
            fn account(&self) -> &str {
                &self.account
            }

            fn find(connection: &mut AnyConnection, key: i64) -> Result<Option<Self>> {
                let query = $table::table.find(key);
                Ok(with_diesel!(connection, |it| query.get_result(it)).optional()?)
            }

            fn load_range(connection: &mut AnyConnection, keys: Range<i64>) -> Result<Vec<Self>> {
                let query = $table::table.filter($table::id.between(keys.start, keys.end - 1));
                Ok(with_diesel!(connection, |it| query.load(it))?)
            }

            fn load(connection: &mut AnyConnection) -> Result<Vec<Self>> {
                Ok(with_diesel!(connection, |it| $table::table.load(it))?)
            }
        }
    };
}

macro_rules! model {
    ($model:ident, $table:ident, [$($text:ident)*], [$($date:ident)*], [$($integer:ident)*]) => {
        diesel::table! {
            $table (id) {
                id -> BigInt,
                account -> Text,
                $($text -> Text,)*
                origin -> Text,
                $($date -> Date,)*
                $($integer -> BigInt,)*
                version -> BigInt,
            }
        }

        #[derive(Hash, Queryable, Cached)]
        #[diesel(table_name = $table)]
        pub(crate) struct $model {
            id: i64,
            #[daytank(index)]
            account: String,
            $($text: String,)*
            origin: String,
            $($date: NaiveDate,)*
            $($integer: i64,)*
            #[daytank(version)]
            version: i64,
        }

        queries!($model, $table);
    };
}

queries!(Position, positions);

model!(
    Trade, trades,
    [instrument venue counterparty broker side trade_currency fee_currency confirmation],
    [executed_on booked_on confirmed_on cleared_on reported_on],
    [order_id position_id units unit_price gross net commission tax exchange_rate batch leg
     clerk_id flags]
);

model!(
    Order, orders,
    [instrument kind validity channel route stage client_reference],
    [placed_on accepted_on amended_on lapses_on],
    [ordered filled shown limit_price stop_price average_price parent_id priority amendments
     approver_id]
);

model!(
    Transfer, transfers,
    [payee payee_bank scheme purpose paid_currency remittance],
    [requested_on approved_on sent_on received_on],
    [sent received charge balance_before balance_after statement_id branch_id attempts risk_score]
);
