//! The ways in which MariaDB differs, beyond what the other suites run on it.

mod log;
mod schema;
mod transactions;

use daytank_testkit::{Backend, TestDatabase, backends, eventually};

use crate::accounts::Bank;

fn on_mariadb(rows: i64, test: impl FnOnce(&Bank)) {
    if backends().contains(&Backend::Mariadb) {
        test(&Bank::on(TestDatabase::new(Backend::Mariadb), rows));
    }
}

/// Waits until this many other connections are running a statement like `pattern`.
fn await_statements(bank: &Bank, pattern: &str, count: i64) {
    let running = format!(
        "SELECT count(*) FROM information_schema.processlist WHERE db = database() \
         AND id <> connection_id() AND info LIKE '{pattern}'"
    );
    let mut observer = bank.db.connect();
    eventually(|| observer.integer(&running) == count);
}
