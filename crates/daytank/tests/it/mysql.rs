//! The ways in which MySQL and MariaDB differ, beyond what the other suites run on them.

mod collations;
mod inserts;
mod log;
mod schema;
mod servers;
mod transactions;

use daytank_testkit::{Backend, eventually};

use crate::accounts::{Bank, each_bank_of};

fn on_both(rows: i64, test: impl Fn(&Bank)) {
    each_bank_of(&[Backend::Mariadb, Backend::Mysql], rows, test);
}

/// A table's worth of the numbers from 1, in a column `seq`.
fn numbers(count: i64) -> String {
    format!(
        "(WITH RECURSIVE n (seq) AS (SELECT 1 UNION ALL SELECT seq + 1 FROM n WHERE seq < {count}) \
         SELECT seq FROM n) AS numbers"
    )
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
