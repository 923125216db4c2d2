//! An application that keeps its pool, schema, models, writes and tests.

/// Runs a block on a database, with `$conn` as its Diesel connection type.
macro_rules! with_connection {
    ($backend:expr, $conn:ident, $body:expr) => {
        match $backend {
            #[cfg(feature = "postgres")]
            daytank_testkit::Backend::Postgres => {
                type $conn = diesel::PgConnection;
                $body
            }
            #[cfg(feature = "mariadb")]
            daytank_testkit::Backend::Mariadb => {
                type $conn = diesel::MariadbConnection;
                $body
            }
            #[cfg(feature = "mysql")]
            daytank_testkit::Backend::Mysql => {
                type $conn = diesel::MysqlConnection;
                $body
            }
            _ => {
                type $conn = diesel::SqliteConnection;
                $body
            }
        }
    };
}

#[cfg(all(feature = "deadpool", feature = "bb8", feature = "postgres"))]
mod async_pools;
mod models;
mod own_writes;
mod pools;
mod schemas;
mod test_transactions;

use daytank_testkit::{Backend, ChildProcess, Role, TestDatabase, backends};

use crate::accounts::Bank;

/// Runs a test on the URL of a bank of six rows, in a process of its own. Every cache of a process
/// hears of a reported commit, and other tests count on theirs not polling.
fn alone(wanted: impl Fn(Backend) -> bool, test: impl Fn(Backend, &str)) {
    if let Some(role) = Role::current() {
        let named = |backend: &Backend| format!("{backend:?}") == role.name();
        return test(backends().into_iter().find(named).unwrap(), role.argument());
    }
    for backend in backends().into_iter().filter(|&backend| wanted(backend)) {
        let bank = Bank::on(TestDatabase::new(backend), 6);
        ChildProcess::spawn(&format!("{backend:?}"), bank.db.url()).join();
    }
}
