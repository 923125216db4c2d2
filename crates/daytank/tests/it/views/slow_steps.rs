//! A step that outlasts `max_staleness` still serves the calls that waited for it.

use std::sync::LazyLock;
use std::time::Duration;

use daytank::{Cached, Clock, Loading, StatementKind};
use daytank_testkit::Backend;
use diesel::prelude::*;
use diesel::sql_types::BigInt;

use super::{bank, vaults};
use crate::accounts::HOUR;

static CLOCK: LazyLock<Clock> = LazyLock::new(Clock::mock);

#[derive(Cached)]
#[diesel(table_name = vaults)]
struct SlowVault {
    id: i64,
    balance: i64,
}

/// Each row takes longer to read than the bound.
impl<DB: diesel::backend::Backend> Queryable<(BigInt, BigInt), DB> for SlowVault
where
    (i64, i64): diesel::deserialize::FromStaticSqlRow<(BigInt, BigInt), DB>,
{
    type Row = (i64, i64);

    fn build((id, balance): (i64, i64)) -> diesel::deserialize::Result<Self> {
        CLOCK.advance(3 * HOUR);
        Ok(Self { id, balance })
    }
}

#[test]
fn a_slow_step_gives_a_view_and_sends_no_reader_to_the_database() {
    let bank = bank(Backend::Sqlite, 1);
    let cache = bank.builder().clock(CLOCK.clone()).poll_interval(HOUR).open().unwrap();
    let table = cache.table::<SlowVault>().loading(Loading::Full).max_staleness(2 * HOUR);
    let table = table.build().unwrap();
    cache.view().unwrap();
    let deposit = || {
        bank.db.execute("UPDATE vaults SET balance = balance + 1");
        CLOCK.advance(3 * HOUR);
    };
    deposit();
    let view = cache.view_within(Duration::ZERO).unwrap();
    assert_eq!(view.table(&table).unwrap().get(&1).unwrap().balance, 1);

    deposit();
    table.reset_stats();
    assert_eq!(table.get_all().unwrap()[0].balance, 2);
    let stats = table.stats();
    assert_eq!(stats.statements_run(), stats.statements_of(StatementKind::Changes));
}
