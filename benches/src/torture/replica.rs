//! A second table, which triggers keep equal to the first within each writer's transaction. So every
//! write is a write to two tables, and at any one moment they have the same rows.

use daytank::Cached;
use diesel::prelude::*;
use serde::{Deserialize, Serialize};

use super::bank::Account;

diesel::table! {
    replicas (id) {
        id -> BigInt,
        branch -> BigInt,
        stamp -> BigInt,
        previous -> BigInt,
        version -> BigInt,
    }
}

#[derive(Clone, Copy, PartialEq, Cached, Deserialize, Queryable, Serialize)]
#[daytank(index(branch, stamp))]
pub(super) struct Replica {
    pub(super) id: i64,
    #[daytank(index)]
    pub(super) branch: i64,
    pub(super) stamp: i64,
    previous: i64,
    version: i64,
}

impl From<Replica> for Account {
    fn from(row: Replica) -> Self {
        (row.id, row.branch, row.stamp, row.previous, row.version).into()
    }
}
