//! A database, and the count of what it has served.

use std::cell::RefCell;
use std::time::Duration;

use anyhow::Result;
use daytank_testkit::{Backend, DatabaseServer, Durability, TestDatabase};

use super::member::Member;
use crate::connection::AnyConnection;
use crate::data::{self, POSITIONS, Recipe};

pub(super) struct Meter {
    /// For reading `pg_stat_statements`, where there is one.
    statistics: Option<RefCell<AnyConnection>>,
    database: TestDatabase,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Served {
    pub(super) statements: f64,
    pub(super) rows: f64,
}

impl Meter {
    /// Makes a throwaway database with the table in it.
    pub(super) fn new(backend: Backend, recipe: Recipe) -> Result<Self> {
        if backend != Backend::Postgres || backend.obstacle().is_some() {
            let database = data::database(backend, &[&POSITIONS], recipe)?;
            return Ok(Self { statistics: None, database });
        }
        let server = DatabaseServer::start(backend, Durability::Ordinary);
        let database = TestDatabase::on(&server);
        let has_statistics = database.integer(
            "SELECT count(*) FROM pg_available_extensions WHERE name = 'pg_stat_statements'",
        ) > 0;
        if has_statistics {
            database.execute("ALTER SYSTEM SET shared_preload_libraries = pg_stat_statements");
            server.restart();
            database.execute("CREATE EXTENSION pg_stat_statements");
        }
        let mut connection = AnyConnection::open(database.url())?;
        recipe.generate(&mut connection, &[&POSITIONS])?;
        data::flush(&database, &[&POSITIONS])?;
        Ok(Self { statistics: has_statistics.then(|| connection.into()), database })
    }

    pub(super) fn url(&self) -> &str {
        self.database.url()
    }

    pub(super) fn method(&self) -> &'static str {
        match self.statistics {
            Some(_) => "Counts are from pg_stat_statements.",
            None => "The services count what they send, and the table's rows that they get.",
        }
    }

    /// Starts the count anew, for members that have yet to start.
    pub(super) fn reset(&self) -> Result<()> {
        let Some(statistics) = &self.statistics else { return Ok(()) };
        statistics.borrow_mut().execute("SELECT pg_stat_statements_reset()")
    }

    /// What was served to these members, which are all that are connected but for the writer.
    pub(super) fn read(&self, connected: &mut [Member]) -> Result<Served> {
        let Some(statistics) = &self.statistics else {
            return connected.iter_mut().try_fold(Served::default(), |sum, member| {
                let (statements, rows) = member.counts()?;
                Ok(Served {
                    statements: sum.statements + statements as f64,
                    rows: sum.rows + rows as f64,
                })
            });
        };
        let sum = |column: &str| {
            statistics.borrow_mut().integer(&format!(
                "SELECT coalesce(sum({column}), 0)::int8 FROM pg_stat_statements \
                 WHERE query !~ 'pg_stat_statements|^UPDATE positions'"
            ))
        };
        Ok(Served { statements: sum("calls")? as f64, rows: sum("rows")? as f64 })
    }
}

impl Served {
    /// What was served for each second since `earlier`.
    pub(super) fn rate_since(self, earlier: Self, time: Duration) -> Self {
        Self {
            statements: (self.statements - earlier.statements) / time.as_secs_f64(),
            rows: (self.rows - earlier.rows) / time.as_secs_f64(),
        }
    }
}
