//! The query cache.

use daytank::{ErrorKind, HeapSize, Loading};
use daytank_testkit::Backend;
use diesel::dsl::{count_star, sql};
use diesel::prelude::*;
use diesel::sql_types::{BigInt, Text};

use crate::accounts::{HOUR, Position, positions};
use crate::failures::assert_error;

diesel::table! { owners (account) { account -> Text, name -> Text } }
diesel::allow_tables_to_appear_in_same_query!(owners, positions);

#[derive(Debug, PartialEq, Queryable, Selectable, HeapSize)]
struct Owner {
    name: String,
}

#[derive(QueryableByName, HeapSize)]
struct Total {
    #[diesel(sql_type = BigInt)]
    total: i64,
}

/// Runs a test with `$queries` as a builder for each backend's connection type.
macro_rules! each_query_cache {
    (|$bank:ident, $cache:ident, $queries:ident| $body:block) => {
        crate::accounts::each_bank(10, |$bank: &crate::accounts::Bank| {
            $bank.db.execute("CREATE TABLE owners (account VARCHAR(9) PRIMARY KEY, name TEXT); INSERT INTO owners VALUES ('a1', 'Ann')");
            let $cache = $bank.open_by_hand();
            match $bank.db.backend() {
                #[cfg(feature = "postgres")]
                Backend::Postgres => {
                    crate::failures::assert_error($cache.queries::<SqliteConnection>().build(), daytank::ErrorKind::Configuration, "not SQLite");
                    let $queries = $cache.queries::<PgConnection>();
                    $body
                }
                #[cfg(feature = "mariadb")]
                Backend::Mariadb => {
                    let $queries = $cache.queries::<MariadbConnection>();
                    $body
                }
                #[cfg(feature = "mysql")]
                Backend::Mysql => {
                    let $queries = $cache.queries::<MysqlConnection>();
                    $body
                }
                backend => {
                    assert_eq!(backend, Backend::Sqlite);
                    let $queries = $cache.queries::<SqliteConnection>();
                    $body
                }
            }
        })
    };
}

mod generated;
mod narrowing;
mod property;
mod running;
mod types;

#[test]
fn results_share_a_budget_with_tables_and_go_with_invalidate_all() {
    each_query_cache!(|bank, cache, queries| {
        let budget = daytank::Budget::bytes(1 << 20);
        let queries = queries.budget(&budget).build().unwrap();
        let table = cache.table::<Position>().loading(Loading::Full).initial_capacity(10);
        let table = table.budget(&budget).build().unwrap();
        let (of_table, all) =
            (budget.used(), || queries.load::<Position>(positions::table).unwrap());
        assert!(all().len() == 10 && budget.used() > of_table + 10 * size_of::<Position>() as u64);

        bank.db.execute("DELETE FROM positions WHERE id = 1");
        assert!(all().len() == 10 && table.get(&1).unwrap().is_some());
        cache.invalidate_all();
        assert!(all().len() == 9 && table.get(&1).unwrap().is_none());

        budget.set_limit(0).unwrap();
        assert_eq!((budget.used(), queries.stats().rows_held, table.stats().rows_held), (0, 0, 0));
    });
}

#[test]
fn results_are_kept_by_sql_and_values_until_a_table_is_written() {
    each_query_cache!(|bank, cache, queries| {
        let (queries, table) = (
            queries.build().unwrap(),
            cache.table::<Position>().loading(Loading::Lazy).build().unwrap(),
        );
        let count = |account: &str| {
            queries
                .load::<i64>(
                    positions::table.filter(positions::account.eq(account)).select(count_star()),
                )
                .unwrap()[0]
        };
        let names = || queries.load(owners::table.select(Owner::as_select())).unwrap();
        assert_eq!([count("a1"), count("none"), count("a1")], [2, 0, 2]);
        assert_eq!(*names(), [Owner { name: "Ann".into() }]);
        assert_eq!((queries.stats().hits, queries.stats().misses), (1, 3));

        table.remove(&1).unwrap();
        assert_eq!((count("a1"), names().len(), queries.stats().hits), (1, 1, 2));
        bank.db.execute("DELETE FROM positions WHERE id = 6");
        table.invalidate(&6);
        assert_eq!(count("a1"), 0);
        let delete = |tx: &mut daytank::Transaction<'_>| {
            Ok::<_, daytank::Error>(crate::writes::own_sql(bank, tx, true, "DELETE FROM owners"))
        };
        cache.transaction(delete).unwrap().unwrap();
        assert!(names().is_empty());
        assert_eq!(queries.load::<Position>(positions::table.into_boxed()).unwrap().len(), 8);
    });
}

#[test]
fn tables_in_subqueries_joins_views_and_raw_sql_are_found() {
    each_query_cache!(|bank, cache, queries| {
        bank.db.execute(
            "CREATE VIEW owned AS SELECT amount FROM positions JOIN owners USING (account)",
        );
        let queries = queries.max_staleness(2 * HOUR).build().unwrap();
        let owned = || {
            positions::table
                .filter(positions::account.eq_any(owners::table.select(owners::account)))
                .select(positions::id)
        };
        assert_error(queries.load::<i64>(owned()), ErrorKind::Schema, "owners");
        cache.install_triggers_on("owners").unwrap();
        cache.sync().unwrap();
        let answers = || {
            let joined = positions::table
                .inner_join(owners::table.on(owners::account.eq(positions::account)));
            let raw = diesel::sql_query("SELECT count(*) AS total FROM owned");
            [
                queries.load::<i64>(owned()).unwrap().len(),
                queries
                    .load::<(i64, String)>(joined.select((positions::id, owners::name)))
                    .unwrap()
                    .len(),
                queries.load::<Total>(raw).unwrap()[0].total as usize,
            ]
        };
        assert_eq!(answers(), [2; 3]);
        queries.reset_stats();
        assert_eq!((answers(), queries.stats().misses), ([2; 3], 0));
        bank.db.execute("INSERT INTO owners VALUES ('a2', 'Bob')");
        cache.sync().unwrap();
        assert_eq!(answers(), [4; 3]);
        bank.db.execute("DELETE FROM positions WHERE id = 1");
        bank.clock.advance(2 * HOUR);
        assert_eq!(answers(), [3; 3]);
    });
}

#[test]
fn a_query_that_writes_is_refused() {
    each_query_cache!(|bank, cache, queries| {
        let queries = queries.build().unwrap();
        assert!(
            queries
                .load::<Total>(diesel::sql_query("DELETE FROM positions RETURNING id AS total"))
                .is_err()
        );
        assert_eq!(bank.truth().len(), 10);
        assert_eq!(
            queries.load::<String>(diesel::select(sql::<Text>("'still works'"))).unwrap()[0],
            "still works"
        );
    });
}

#[test]
fn results_keep_to_their_budget_and_time_to_live() {
    each_query_cache!(|bank, cache, queries| {
        let queries = queries.max_memory(20_000).time_to_live(HOUR).build().unwrap();
        for least in 0..60 {
            let rows = queries
                .load::<Position>(positions::table.filter(positions::amount.gt(least)))
                .unwrap();
            assert_eq!(rows.len() as i64, 10 - least / 10);
            assert!(queries.stats().budget_used <= Some(20_000));
        }
        assert!(queries.stats().evictions > 0 && queries.stats().rows_held > 0);
        bank.clock.advance(HOUR);
        daytank_testkit::eventually(|| queries.stats().rows_held == 0);
    });
}
