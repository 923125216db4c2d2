//! A database that lives: migrations, roles, poolers, dumps, replication, restarts and upgrades.

pub(crate) mod blind_spots;
#[cfg(feature = "postgres")]
mod bulk_reads;
mod columns;
mod dumps;
mod installing;
mod log_format;
mod migrations;
#[cfg(target_os = "linux")]
mod release;
#[cfg(feature = "postgres")]
mod replication;
mod restarts;
mod sessions;
mod upgrade;

use daytank::{Cached, Daytank, Loading, TableCache};
use daytank_testkit::Backend;

use crate::accounts::{Bank, HOUR, each_bank_of};

const CHANGES: &str = "__daytank_changes_v1";

/// The `max_staleness` of a table from [`watched`](crate::accounts::watched).
const BOUND: std::time::Duration = HOUR.saturating_mul(2);

/// Runs a test on a fresh bank for each of these backends that is available.
fn on(wanted: &[Backend], test: impl Fn(&Bank)) {
    each_bank_of(wanted, 6, test);
}

fn on_postgres(test: impl Fn(&Bank)) {
    on(&[Backend::Postgres], test);
}

/// Installs a model's triggers, and loads and watches its table.
fn watch<R: Cached>(cache: &Daytank) -> TableCache<R> {
    cache.install_triggers::<R>().unwrap();
    cache.table().loading(Loading::Full).max_staleness(BOUND).build().unwrap()
}

/// Polls, and says how many rows the table then has to read again.
fn rows_reloaded<R: Cached>(cache: &Daytank, table: &TableCache<R>) -> u64 {
    table.reset_stats();
    cache.sync().unwrap();
    table.wait_loaded(HOUR).unwrap();
    table.get_all().unwrap();
    table.stats().rows_loaded
}

/// Creates a PostgreSQL role with these grants, and gives its name and its URL.
fn role(bank: &Bank, grants: &str) -> (String, String) {
    let name = format!("app_{}", bank.db.text("SELECT current_database()"));
    bank.db.execute(&format!("CREATE ROLE {name} LOGIN; {}", grants.replace("APP", &name)));
    let url = bank.db.url().replace("postgres@", &format!("{name}@"));
    (name, url)
}

/// What docs/operations.md tells a PostgreSQL role that did not install the triggers to have.
const GRANTS: &str = "GRANT ALL ON positions TO APP; GRANT SELECT, DELETE ON __daytank_changes_v1 TO APP; \
    GRANT SELECT, UPDATE ON __daytank_log_v1 TO APP; \
    GRANT SELECT, INSERT, UPDATE ON __daytank_versions_v1 TO APP;";
