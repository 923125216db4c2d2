//! Seeded rows, computed by the database itself, which is far quicker than sending them to it.
//!
//! The arithmetic is exact, so every backend holds the same rows for the same recipe.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use anyhow::{Context, Result};
use daytank_testkit::Backend;

use super::Table;
use crate::connection::AnyConnection;

/// How many rows to generate, and which.
#[derive(Clone, Copy, Debug, Hash, clap::Args)]
pub struct Recipe {
    /// Rows in each table.
    #[arg(long, default_value_t = Recipe::STANDARD.rows)]
    pub rows: u32,
    /// Accounts that the rows are spread over at random, named acct-0, acct-1 and so on.
    #[arg(long, default_value_t = Recipe::STANDARD.accounts, value_parser = clap::value_parser!(u32).range(1..))]
    pub accounts: u32,
    /// The same seed gives the same rows.
    #[arg(long, default_value_t = Recipe::STANDARD.seed)]
    pub seed: u64,
}

impl Recipe {
    /// The size that the benchmarks' bars are set for.
    pub const STANDARD: Self = Self { rows: 750_000, accounts: 1_000, seed: 1 };

    /// Creates the tables that are missing and replaces their generated rows, all or nothing.
    /// Other rows stay, and the new keys follow theirs.
    pub fn generate(self, connection: &mut AnyConnection, tables: &[&Table]) -> Result<()> {
        self.extend(connection, tables, 0)
    }

    /// Generates all but the first `kept` rows, which a smaller size of this recipe has put there.
    pub(super) fn extend(
        self,
        connection: &mut AnyConnection,
        tables: &[&Table],
        kept: u32,
    ) -> Result<()> {
        let rows = u64::from(self.rows.saturating_sub(kept));
        let progress = crate::progress::bar("generating", rows * tables.len() as u64);
        // MySQL and MariaDB commit at each change of the schema, so those stay out of the transaction.
        let schema_apart = connection.backend().is_mysql_like();
        if schema_apart {
            tables.iter().try_for_each(|table| self.check_if_present(connection, table))?;
            tables.iter().try_for_each(|table| self.create(connection, table))?;
        }
        connection.transaction(|connection| {
            tables.iter().try_for_each(|table| {
                if !schema_apart {
                    self.create(connection, table)?;
                }
                progress.set_message(table.name);
                self.fill(connection, table, kept, |rows| progress.inc(rows))
                    .with_context(|| format!("filling the table {}", table.name))
            })
        })?;
        tables.iter().try_for_each(|table| index_and_analyze(connection, table))
    }

    /// Differs whenever the generated rows would, be it through a change to this module.
    pub(super) fn fingerprint(self, tables: &[&Table]) -> u64 {
        BuildHasherDefault::<DefaultHasher>::new().hash_one((
            self,
            tables,
            include_str!("generate.rs"),
        ))
    }

    fn check_if_present(self, connection: &mut AnyConnection, table: &Table) -> Result<()> {
        let columns = self.columns(table, connection.backend(), &mut fastrand::Rng::with_seed(0));
        let (name, names) =
            (table.name, Vec::from_iter(columns.iter().map(|it| it.name)).join(", "));
        let mut read =
            |list: &str| connection.execute(&format!("SELECT {list} FROM {name} LIMIT 0"));
        if read("1").is_ok() {
            read(&names).with_context(|| format!("checking the table {name}"))?;
        }
        Ok(())
    }

    fn create(self, connection: &mut AnyConnection, table: &Table) -> Result<()> {
        let columns = self.columns(table, connection.backend(), &mut fastrand::Rng::with_seed(0));
        let define = |column: &Column| format!("{} {} NOT NULL", column.name, column.sql_type);
        let definitions = columns.iter().map(define).collect::<Vec<_>>().join(", ");
        // Only this spelling makes the key SQLite's own row id.
        let key_type = if connection.backend() == Backend::Sqlite { "INTEGER" } else { "BIGINT" };
        let name = table.name;
        connection.execute(&format!(
            "CREATE TABLE IF NOT EXISTS {name} (id {key_type} PRIMARY KEY NOT NULL, {definitions})"
        ))
        .with_context(|| format!("creating the table {name}"))
    }

    fn fill(
        self,
        connection: &mut AnyConnection,
        table: &Table,
        kept: u32,
        done: impl Fn(u64),
    ) -> Result<()> {
        let name = table.name;
        let mut random = fastrand::Rng::with_seed(
            name.bytes().fold(self.seed, |seed, byte| seed.rotate_left(7) ^ u64::from(byte)),
        );
        let scrambled = affine("n", &mut random);
        let columns = self.columns(table, connection.backend(), &mut random);
        let list =
            |part: fn(&Column) -> String| columns.iter().map(part).collect::<Vec<_>>().join(", ");

        let (names, values) =
            (list(|column| column.name.into()), list(|column| column.value.clone()));
        let (bigint, materialized) = match connection.backend() {
            Backend::Mariadb | Backend::Mysql => ("SIGNED", ""),
            _ => ("BIGINT", "MATERIALIZED"),
        };

        if kept == 0 {
            delete_generated(connection, table)?;
        }
        let last_id = connection
            .integer(&format!("SELECT CAST(coalesce(max(id), 0) AS {bigint}) FROM {name}"))?;
        let last_id = last_id - i64::from(kept);
        for first in (u64::from(kept) + 1..=u64::from(self.rows)).step_by(BATCH_ROWS as usize) {
            let last = (first + BATCH_ROWS - 1).min(self.rows.into());
            // Squaring breaks up the even steps that an affine map leaves between rows.
            connection.execute(&format!(
                "INSERT INTO {name} (id, {names}) WITH RECURSIVE numbers(n) AS (
                     SELECT CAST({first} AS {bigint}) UNION ALL SELECT n + 1 FROM numbers WHERE n < {last}
                 ), draws(n, draw) AS {materialized} (
                     SELECT n, {scrambled} * {scrambled} % {PRIME} FROM numbers
                 )
                 SELECT {last_id} + n, {values} FROM draws"
            ))?;
            done(last - first + 1);
        }
        Ok(())
    }

    fn columns(self, table: &Table, backend: Backend, random: &mut fastrand::Rng) -> Vec<Column> {
        let mut below = |limit: u32| format!("({} % {limit})", affine("draw", random));
        let mut columns = Vec::new();
        let mut add = |name, sql_type, value| columns.push(Column { name, sql_type, value });

        let (text, as_text) = match backend {
            Backend::Mariadb => ("VARCHAR(64) COLLATE utf8mb4_nopad_bin", "CHAR"),
            Backend::Mysql => ("VARCHAR(64) COLLATE utf8mb4_0900_bin", "CHAR"),
            _ => ("TEXT", "TEXT"),
        };
        for &(name, prefix, count) in
            [("account", ACCOUNT_PREFIX, self.accounts)].iter().chain(table.texts)
        {
            add(name, text, format!("'{prefix}' || CAST({} AS {as_text})", below(count)));
        }
        add("origin", text, ORIGIN.into());
        for name in table.dates {
            let days = below(3_650);
            let date = match backend {
                // The Julian day of the same date.
                Backend::Sqlite => format!("date(2457023.5 + {days})"),
                Backend::Postgres => format!("DATE '2015-01-01' + CAST({days} AS INTEGER)"),
                Backend::Mariadb | Backend::Mysql => {
                    format!("DATE '2015-01-01' + INTERVAL {days} DAY")
                }
            };
            add(name, "DATE", date);
        }
        for &(name, count) in table.integers {
            add(name, "BIGINT", below(count));
        }
        add("version", "BIGINT", "1".into());
        columns
    }
}

/// Deletes the generated rows and no others, all or nothing, and returns how many there were.
pub fn remove(connection: &mut AnyConnection, tables: &[&Table]) -> Result<usize> {
    connection.transaction(|connection| {
        let delete = |table: &&Table| {
            delete_generated(connection, table)
                .with_context(|| format!("removing rows from the table {}", table.name))
        };
        tables.iter().map(delete).sum()
    })
}

pub(super) const ACCOUNT_PREFIX: &str = "acct-";
/// The value of `origin` that marks a row as generated.
const ORIGIN: &str = "'gen-data'";
const BATCH_ROWS: u64 = 25_000;
/// Small enough that the product of two residues fits a 64-bit integer.
const PRIME: u64 = (1 << 31) - 1;

struct Column {
    name: &'static str,
    sql_type: &'static str,
    /// An expression over the row's random `draw`.
    value: String,
}

/// A random permutation of the residues of [`PRIME`], as SQL.
fn affine(input: &str, random: &mut fastrand::Rng) -> String {
    format!("(({input} * {} + {}) % {PRIME})", random.u64(1..PRIME), random.u64(..PRIME))
}

fn delete_generated(connection: &mut AnyConnection, table: &Table) -> Result<usize> {
    connection.change(&format!("DELETE FROM {} WHERE origin = {ORIGIN}", table.name))
}

fn index_and_analyze(connection: &mut AnyConnection, table: &Table) -> Result<()> {
    let name = table.name;
    let index = format!("{name}_account ON {name} (account)");
    if connection.backend() != Backend::Mysql {
        connection.execute(&format!("CREATE INDEX IF NOT EXISTS {index}"))?;
    } else if connection.integer(&format!(
        "SELECT count(*) FROM information_schema.statistics WHERE table_schema = database() \
         AND table_name = '{name}' AND index_name = '{name}_account'"
    ))? == 0
    {
        connection.execute(&format!("CREATE INDEX {index}"))?;
    }
    let command = match connection.backend() {
        Backend::Sqlite => "ANALYZE",
        // Otherwise the first reader would pay for marking every row as committed.
        Backend::Postgres => "VACUUM ANALYZE",
        Backend::Mariadb | Backend::Mysql => "ANALYZE TABLE",
    };
    connection.execute(&format!("{command} {name}"))
}
