//! What a miss sends, and what happens when the database is away.

use std::time::Duration;

use daytank::{Config, ErrorKind, Loading};
use daytank_testkit::{Backend, TestDatabase};
use diesel::prelude::*;

use super::owners;
use crate::accounts::{Bank, Position, positions};
use crate::failures::assert_error;

/// Runs a test on each server, with `$queries` as a builder for a cache behind `$proxy`.
#[cfg(any(feature = "postgres", feature = "mariadb", feature = "mysql"))]
macro_rules! behind_a_proxy {
    (|$bank:ident, $proxy:ident, $cache:ident, $queries:ident| $body:block) => {
        for backend in daytank_testkit::backends().into_iter().filter(|&it| it != Backend::Sqlite) {
            let ($bank, short) = (Bank::on(TestDatabase::new(backend), 10), Duration::from_secs(2));
            $bank.open_by_hand();
            let ($proxy, url) = $bank.db.proxy();
            let builder = $bank.builder().url(url).poll_interval(crate::accounts::HOUR);
            let $cache = builder.statement_timeout(short).connection_timeout(short).open().unwrap();
            #[cfg(feature = "postgres")]
            if backend == Backend::Postgres {
                let $queries = $cache.queries::<PgConnection>();
                $body
            }
            #[cfg(feature = "mariadb")]
            if backend == Backend::Mariadb {
                let $queries = $cache.queries::<MariadbConnection>();
                $body
            }
            #[cfg(feature = "mysql")]
            if backend == Backend::Mysql {
                let $queries = $cache.queries::<MysqlConnection>();
                $body
            }
        }
    };
}

#[test]
#[cfg(any(feature = "postgres", feature = "mariadb", feature = "mysql"))]
fn a_known_statement_runs_alone_and_is_given_up_on_in_silence() {
    behind_a_proxy!(|bank, proxy, cache, queries| {
        let queries = queries.max_staleness(2 * crate::accounts::HOUR).build().unwrap();
        let amount = |id| queries.load::<i64>(positions::table.find(id).select(positions::amount));
        assert_eq!(*amount(1).unwrap(), [10]);
        // Each of Daytank's transactions starts with these words.
        proxy.cut_after("ISOLATION LEVEL READ COMMITTED");
        assert_eq!((amount(2).unwrap()[0], proxy.is_cut_pending()), (20, true));
        proxy.stall_all();
        assert_error(amount(3), ErrorKind::Timeout, "did not answer");
    });
}

#[test]
#[cfg(any(feature = "postgres", feature = "mariadb", feature = "mysql"))]
fn results_are_served_stale_for_as_long_as_allowed() {
    behind_a_proxy!(|bank, proxy, cache, queries| {
        let queries = queries
            .max_staleness(2 * crate::accounts::HOUR)
            .serve_stale_for(5 * crate::accounts::HOUR)
            .build()
            .unwrap();
        let amount = |id| queries.load::<i64>(positions::table.find(id).select(positions::amount));
        assert_eq!(*amount(1).unwrap(), [10]);
        bank.db.execute("UPDATE positions SET amount = 0");
        proxy.refuse();
        proxy.cut();
        bank.clock.advance(3 * crate::accounts::HOUR);
        assert_eq!(*amount(1).unwrap(), [10]);
        bank.clock.advance(3 * crate::accounts::HOUR);
        assert_error(amount(1), ErrorKind::Unavailable, "");
    });
}

#[test]
fn an_unwatched_cache_finds_out_that_a_statement_reads_another_table() {
    each_query_cache!(|bank, cache, queries| {
        let (queries, table) =
            (queries.build().unwrap(), cache.table::<Position>().loading(Loading::Lazy));
        let named = |name| {
            queries.load::<i64>(owners::table.filter(owners::name.eq(name)).count()).unwrap()[0]
        };
        assert_eq!(named("Ann"), 1);
        bank.db.execute(
            "DROP TABLE owners; CREATE VIEW owners AS SELECT account, note AS name FROM positions",
        );
        bank.clock.advance(Duration::from_secs(u64::from(!bank.is_sqlite())));
        assert_eq!((named("third"), named("Ann")), (3, 0));
        table.build().unwrap().remove(&3).unwrap();
        assert_eq!(named("third"), 2);
    });
}

#[test]
fn a_file_sets_up_a_cache_by_its_name_and_code_overrides_it() {
    let (bank, folder) =
        (Bank::on(TestDatabase::new(Backend::Sqlite), 3), tempfile::tempdir().unwrap());
    let load = |text: &str| {
        std::fs::write(folder.path().join("it.toml"), text).unwrap();
        Config::load(folder.path().join("it.toml"))
    };
    assert_error(load("queries.a.wacth = true"), ErrorKind::Configuration, "wacth");
    let config = load(
        "budgets.shared.max_memory = '1 MiB'
        queries.reports = { budget = 'shared', watch = true, serve_stale_for = '1h' }
        queries.odd.serve_stale_for = '1h'",
    );
    let (config, _triggers) = (config.unwrap(), bank.open_by_hand());
    assert!(config.warnings().is_empty());
    let (budget, cache) =
        (config.budget("shared").unwrap().clone(), bank.builder().config(config).open().unwrap());
    let builder = || cache.queries::<SqliteConnection>();
    assert_error(builder().name("odd").build(), ErrorKind::Configuration, "call watch");
    for (builder, shares) in [(builder().max_memory(1 << 20), false), (builder(), true)] {
        let queries = builder.name("reports").build().unwrap();
        queries.load::<Position>(positions::table).unwrap();
        assert_eq!((queries.stats().lag.is_some(), budget.used() > 0), (true, shares));
    }
}
