//! Cached answers against SQL's, for generated queries under generated writes.
//!
//! `DAYTANK_FUZZ` multiplies the rounds, and `DAYTANK_FUZZ_SEED` chooses other ones.

use daytank::{Daytank, HeapSize};
use daytank_testkit::{Backend, TestConnection};
use diesel::prelude::*;
use diesel::sql_types::{BigInt, Nullable, Text};

use super::generated::{Bind, Generator, Query, TABLES, schema};
use crate::accounts::{Bank, HOUR, each_bank};

const QUERIES: usize = 60;
const WRITES: usize = 30;
const LOG: &str = "__daytank_changes_v1";

#[derive(QueryableByName, HeapSize)]
struct Line {
    #[diesel(sql_type = Text)]
    line: String,
}

/// A query's lines from the cache and from SQL, and whether the cache had them.
type Ask = Box<dyn FnMut(&Query) -> ([Vec<String>; 2], bool)>;

/// Makes a write.
type Write<'a> = &'a dyn Fn(&mut TestConnection, &str);

#[test]
fn cached_answers_equal_sql() {
    let setting = |name| std::env::var(name).map_or(1, |text| text.parse::<u64>().unwrap());
    let first = setting("DAYTANK_FUZZ_SEED") * 1000;
    each_bank(0, |bank| {
        let cache = prepare(bank);
        for seed in first..first + 2 * setting("DAYTANK_FUZZ") {
            let spared =
                round(bank, &cache, seed, &|connection, sql| drop(connection.try_execute(sql)));
            let spared = spared.unwrap_or_else(|mismatch| panic!("seed {seed}: {mismatch}"));
            assert!(
                spared > 20,
                "seed {seed}: only {spared} results outlived a write to their table"
            );
        }
    });
}

/// The bug is planted in the log, where each updated row's new values are put in place of its old.
#[test]
fn a_log_that_forgets_old_values_is_caught() {
    each_bank(0, |bank| {
        let write = |connection: &mut TestConnection, sql: &str| {
            let backend = bank.db.backend();
            let newest = if backend == Backend::Postgres { "0" } else { "max(id)" };
            let newest = connection.integer(&format!("SELECT {newest} FROM {LOG} LIMIT 1"));
            let _ = connection.try_execute(sql);
            if !sql.starts_with("UPDATE") {
                return;
            }
            connection.execute(&match backend {
                Backend::Sqlite => format!(
                    "UPDATE {LOG} AS old SET k0 = new.k0 FROM {LOG} AS new WHERE old.id > {newest} \
                     AND new.id = old.id + 1 AND new.watch = old.watch AND old.watch LIKE '%values'"
                ),
                Backend::Postgres => format!(
                    "UPDATE {LOG} SET indexed = ARRAY(SELECT indexed[at + at % 2] FROM \
                     generate_subscripts(indexed, 1) AS at) WHERE cardinality(key) = 1 AND cardinality(indexed) = 6"
                ),
                Backend::Mariadb | Backend::Mysql => format!(
                    "UPDATE {LOG} AS earlier JOIN {LOG} AS later ON earlier.id > {newest} AND later.id > earlier.id \
                     AND substring_index(earlier.row_key, ',=', 1) = substring_index(later.row_key, ',=', 1) \
                     SET later.row_key = earlier.row_key"
                ),
            });
        };
        let cache = prepare(bank);
        assert!((0..10).any(|seed| round(bank, &cache, seed, &write).is_err()));
    });
}

fn prepare(bank: &Bank) -> Daytank {
    bank.db.execute(&schema(bank.db.backend()));
    let cache = bank.builder().poll_interval(HOUR).open().unwrap();
    for table in TABLES {
        cache.install_triggers_by(table, &["id", "x", "t", "c"]).unwrap();
    }
    cache
}

/// Gives the first mismatch, or else how often a result outlived a write to a table that it reads.
fn round(bank: &Bank, cache: &Daytank, seed: u64, write: Write<'_>) -> Result<usize, String> {
    let (mut generator, mut connection) =
        (Generator::new(seed, bank.db.backend()), bank.db.connect());
    for table in TABLES {
        connection.execute(&format!("DELETE FROM {table}"));
        (0..9).for_each(|_| drop(connection.try_execute(&generator.insert(table))));
    }
    let queries = [(); QUERIES].map(|()| generator.query());
    let (mut ask, mut spared, mut last_write) = (asker(bank, cache), 0, String::new());
    for _ in 0..WRITES {
        let written = last_write.split(' ').find(|word| TABLES.contains(word));
        for query in &queries {
            let ([cached, truth], is_hit) = ask(query);
            if cached != truth {
                return Err(format!(
                    "after {last_write}, {query:?} gave {cached:?} and not {truth:?}"
                ));
            }
            spared += usize::from(
                is_hit && query.sql.split([' ', '(']).any(|word| Some(word) == written),
            );
        }
        last_write = generator.write();
        write(&mut connection, &last_write);
        cache.sync().unwrap();
    }
    Ok(spared)
}

fn asker(bank: &Bank, cache: &Daytank) -> Ask {
    macro_rules! through {
        ($connection:ty, $bind_list:expr) => {{
            let queries = cache.queries::<$connection>().max_staleness(2 * HOUR).build().unwrap();
            let mut connection = <$connection>::establish(bank.db.url()).unwrap();
            Box::new(move |query| {
                let bound = || {
                    let sql = diesel::sql_query(&query.sql)
                        .into_boxed::<<$connection as Connection>::Backend>();
                    query.binds.iter().cloned().fold(sql, |sql, bind| match bind {
                        Bind::Integer(value) => sql.bind::<Nullable<BigInt>, _>(value),
                        Bind::Text(value) => sql.bind::<Nullable<Text>, _>(value),
                        Bind::Integers(list) => $bind_list(sql, list),
                    })
                };
                let truth = bound().load::<Line>(&mut connection).expect(&query.sql);
                let hits = queries.stats().hits;
                let cached = queries.load::<Line>(bound()).expect(&query.sql);
                ([&*cached, &*truth].map(sorted), queries.stats().hits > hits)
            })
        }};
    }
    match bank.db.backend() {
        #[cfg(feature = "postgres")]
        Backend::Postgres => through!(PgConnection, |sql, list| {
            diesel::query_builder::BoxedSqlQuery::bind::<diesel::sql_types::Array<BigInt>, _>(
                sql, list,
            )
        }),
        #[cfg(feature = "mariadb")]
        Backend::Mariadb => through!(MariadbConnection, |sql, _| sql),
        #[cfg(feature = "mysql")]
        Backend::Mysql => through!(MysqlConnection, |sql, _| sql),
        _ => through!(SqliteConnection, |sql, _| sql),
    }
}

fn sorted(lines: &[Line]) -> Vec<String> {
    let mut lines = Vec::from_iter(lines.iter().map(|it| it.line.clone()));
    lines.sort();
    lines
}
