//! A change drops only the results that it can affect.

use daytank::{ErrorKind, Explanation, Loading};
use daytank_testkit::Backend;
use diesel::dsl::{count_star, exists, not};
use diesel::prelude::*;

use super::{Total, owners};
use crate::accounts::{HOUR, Position, position, positions, watched};
use crate::failures::assert_error;

/// Each table with the columns that it is narrowed by, or `*`.
pub(super) fn summary(explanation: daytank::Result<Explanation>) -> String {
    let of_table = |table: &daytank::TableRead| {
        let name = table.name().trim_start_matches("public.").trim_matches('`');
        format!(
            "{name}({})",
            if table.is_whole() { "*".to_owned() } else { table.columns().join(" ") }
        )
    };
    Vec::from_iter(explanation.unwrap().tables().iter().map(of_table)).join(" ")
}

#[test]
fn diesels_queries_are_narrowed_where_that_can_be_proved() {
    use positions::{account, amount, id, note, table};
    each_query_cache!(|bank, cache, queries| {
        cache.install_triggers_by("owners", &[]).unwrap();
        let queries = queries.max_staleness(2 * HOUR).build().unwrap();
        macro_rules! check {
            ($($query:expr => $expected:literal,)+) => {$(
                assert_eq!(summary(queries.explain::<i64>($query)), $expected, "{}", stringify!($query));
            )+};
        }
        let (ids, of_a1, on) = (table.select(id), account.eq("a1"), owners::account.eq(account));
        let (inner, outer) =
            (table.inner_join(owners::table.on(on)), table.left_join(owners::table.on(on)));
        let twin = diesel::alias!(positions as twin);
        let twins = table.inner_join(twin.on(twin.field(account).eq(account)));
        check! {
            ids => "positions(*)",
            ids.find(1) => "positions(id)",
            ids.filter(of_a1).order(amount.desc()).limit(10).offset(1) => "positions(account)",
            ids.filter(of_a1).filter(amount.gt(5)).distinct().into_boxed() => "positions(account)",
            ids.filter(id.eq_any([1, 2]).or(note.is_null())) => "positions(id note)",
            ids.filter(account.eq_any(["a1", "a2"]).and(note.like("t%"))) => "positions(account)",
            ids.filter(id.eq_any(Vec::<i64>::new())) => "positions()",
            ids.filter(of_a1.or(amount.eq(5))) => "positions(*)",
            ids.filter(not(of_a1)) => "positions(*)",
            table.filter(of_a1).group_by(note).having(count_star().gt(0)).select(count_star()) => "positions(account)",
            ids.filter(of_a1).union(ids.find(2)) => "positions(account id)",
            ids.filter(of_a1).union_all(ids) => "positions(*)",
            inner.filter(of_a1).select(id) => "owners(account) positions(account)",
            inner.filter(owners::account.eq("a1")).select(id) => "owners(account) positions(account)",
            inner.filter(id.eq(1)).select(id) => "owners(*) positions(id)",
            outer.filter(of_a1).order(owners::name).select(id) => "owners(account) positions(account)",
            outer.filter(owners::account.is_null()).select(id) => "owners(*) positions(*)",
            table.left_join(owners::table.on(on.and(of_a1))).order(owners::name).select(id) => "owners(account) positions(*)",
            twins.filter(of_a1).select(id) => "positions(account)",
            twins.filter(id.eq(1)).select(id) => "positions(*)",
            ids.filter(of_a1.and(exists(owners::table.find("a2")))) => "owners(account) positions(account)",
        }
        let raw = |rest: &str| {
            queries.explain::<Total>(diesel::sql_query(format!(
                "SELECT count(*) AS total FROM {rest}"
            )))
        };
        let joined = "positions JOIN owners USING (account) WHERE owners.account = 'a1'";
        assert_eq!(summary(raw(joined)), "owners(account) positions(account)");
        let shadowed = "(WITH positions AS (SELECT amount AS id FROM owners, (SELECT 1 AS amount) one) \
            SELECT id FROM positions WHERE id = 1) inside, positions WHERE positions.id = 1";
        assert_eq!(summary(raw(shadowed)), "owners(*) positions(*)");
        bank.db.execute("CREATE VIEW every AS SELECT amount FROM positions");
        assert_eq!(
            summary(raw("positions, every WHERE positions.id = 1")),
            "every(*) positions(*)"
        );
        let unused = summary(queries.explain::<i64>(outer.filter(of_a1).select(id)));
        assert!(unused.ends_with("positions(account)"), "{unused}");
        let long = format!("positions WHERE id = 0{}", " OR id = 1".repeat(900));
        assert_eq!(summary(raw(&long)), "positions(id)");
        if bank.db.backend().is_mysql_like() {
            for loose in ["|| amount = 1", "XOR amount = 1"] {
                assert_eq!(
                    summary(raw(&format!("positions WHERE id = 1 AND amount = 0 {loose}"))),
                    "positions(*)"
                );
            }
        }
        let why = raw("positions WHERE amount = 7").unwrap().to_string();
        assert!(
            why.ends_with(": every row, because amount is not logged by the table's triggers"),
            "{why}"
        );
    });
}

#[test]
fn a_row_that_moves_drops_both_values_and_no_other_whoever_writes_it() {
    each_query_cache!(|bank, cache, queries| {
        let (queries, table) =
            (queries.max_staleness(2 * HOUR).build().unwrap(), watched(&cache, Loading::Full));
        let count = |account| {
            queries
                .load::<i64>(positions::table.filter(positions::account.eq(account)).count())
                .unwrap()[0]
        };
        let counts_and_misses = || {
            queries.reset_stats();
            (["a1", "a2", "a3"].map(count), queries.stats().misses)
        };
        assert_eq!(counts_and_misses(), ([2, 2, 2], 3));
        bank.db.execute("UPDATE positions SET account = 'a2' WHERE id = 1");
        cache.sync().unwrap();
        assert_eq!(counts_and_misses(), ([1, 3, 2], 2));

        // No poll comes between an own write and the read.
        table.update(&2, |row| row.account = "a3".into()).unwrap();
        assert_eq!(counts_and_misses(), ([1, 2, 3], 2));
        table.insert(&position(20, "other", 0)).unwrap();
        assert_eq!(counts_and_misses(), ([1, 2, 3], 0));
        table.remove(&6).unwrap();
        assert_eq!(counts_and_misses(), ([0, 2, 3], 1));
        let delete = |tx: &mut daytank::Transaction<'_>| {
            Ok::<_, daytank::Error>(crate::writes::own_sql(
                bank,
                tx,
                true,
                "DELETE FROM positions WHERE id = 3",
            ))
        };
        cache.transaction(delete).unwrap().unwrap();
        assert_eq!(counts_and_misses(), ([0, 2, 2], 1));

        // That may be for a change that no trigger saw.
        table.invalidate(&4);
        assert_eq!(counts_and_misses(), ([0, 2, 2], 3));
    });
}

#[test]
fn named_columns_join_a_models_and_a_migration_is_noticed() {
    each_query_cache!(|bank, cache, queries| {
        assert_error(
            cache.install_triggers_by("positions", &["amuont"]),
            ErrorKind::Schema,
            "amuont",
        );
        let queries = queries.max_staleness(2 * HOUR).build().unwrap();
        let query = |amount: i64| {
            positions::table.filter(positions::amount.eq(amount).or(positions::account.eq("b")))
        };
        let count = |amount| queries.load::<Position>(query(amount)).unwrap().len();
        assert_eq!(
            (count(10), summary(queries.explain::<Position>(query(10)))),
            (1, "positions(*)".into())
        );
        cache.install_triggers_by("positions", &["amount"]).unwrap();
        cache.install_triggers::<Position>().unwrap();
        cache.sync().unwrap();
        assert_eq!((count(10), count(20)), (1, 1));
        bank.db.execute("UPDATE positions SET amount = 0 WHERE id = 1");
        cache.sync().unwrap();
        queries.reset_stats();
        assert_eq!((count(10), count(20), queries.stats().misses), (0, 1, 1));

        // The same statement comes to read another table.
        cache.install_triggers_on("owners").unwrap();
        let named = |name| {
            queries.load::<i64>(owners::table.filter(owners::name.eq(name)).count()).unwrap()[0]
        };
        assert_eq!(named("Ann"), 1);
        bank.db.execute(
            "DROP TABLE owners; CREATE VIEW owners AS SELECT account, note AS name FROM positions",
        );
        cache.sync().unwrap();
        assert_eq!((named("Ann"), named("third")), (0, 3));
        cache.table::<Position>().loading(Loading::Lazy).build().unwrap().remove(&3).unwrap();
        assert_eq!(named("third"), 2);
    });
}

#[test]
fn what_a_result_depends_on_counts_in_the_budget() {
    each_query_cache!(|_bank, cache, queries| {
        let queries = queries.max_staleness(2 * HOUR).build().unwrap();
        let keys = || Vec::from_iter(100..600_i64);
        queries
            .load::<i64>(positions::table.filter(positions::amount.eq_any(keys())).count())
            .unwrap();
        let of_whole = queries.stats().budget_used.unwrap();
        queries.load::<i64>(positions::table.filter(positions::id.eq_any(keys())).count()).unwrap();
        assert!(queries.stats().budget_used.unwrap() > 2 * of_whole + 500 * 80);
        cache.invalidate_all();
        assert_eq!(queries.stats().budget_used, Some(0));
    });
}

#[test]
fn cascades_truncation_and_dropped_columns_are_seen() {
    each_query_cache!(|bank, cache, queries| {
        bank.db.execute(
            "CREATE TABLE pets (id INT PRIMARY KEY, account VARCHAR(9), legs INT, tails INT, \
               FOREIGN KEY (account) REFERENCES owners (account) ON DELETE CASCADE); \
             INSERT INTO pets VALUES (1, 'a1', 4, 1), (2, NULL, 4, 1), (3, NULL, 4, 1)",
        );
        cache.install_triggers_by("pets", &["legs", "tails"]).unwrap();
        let queries = queries.max_staleness(2 * HOUR).build().unwrap();
        let query = || diesel::sql_query("SELECT count(*) AS total FROM pets WHERE legs = 4");
        assert_eq!(summary(queries.explain::<Total>(query())), "pets(legs)");
        let empty = if bank.is_sqlite() { "DELETE FROM pets" } else { "TRUNCATE pets" };
        for (script, expected) in [
            ("SELECT 1", 3),
            ("DELETE FROM owners", 2),
            ("ALTER TABLE pets DROP COLUMN tails", 2),
            ("UPDATE pets SET legs = 2 WHERE id = 2", 1),
            (empty, 0),
        ] {
            bank.db.execute(script);
            cache.sync().unwrap();
            assert_eq!(queries.load::<Total>(query()).unwrap()[0].total, expected, "{script}");
        }
    });
}

#[test]
#[cfg(feature = "postgres")]
fn a_partitioned_table_is_narrowed_unless_a_partition_is_named() {
    if !daytank_testkit::backends().contains(&Backend::Postgres) {
        return;
    }
    let bank = crate::accounts::Bank::on(daytank_testkit::TestDatabase::new(Backend::Postgres), 0);
    bank.db.execute(
        "CREATE TABLE sales (id int PRIMARY KEY, shop int) PARTITION BY RANGE (id); \
         CREATE TABLE early PARTITION OF sales FOR VALUES FROM (0) TO (9); \
         CREATE TABLE late PARTITION OF sales DEFAULT; INSERT INTO sales VALUES (1, 1), (2, 2)",
    );
    let cache = bank.open_by_hand();
    cache.install_triggers_by("sales", &["shop"]).unwrap();
    let queries = cache.queries::<PgConnection>().max_staleness(2 * HOUR).build().unwrap();
    let totals_and_misses = |write: &str| {
        bank.db.execute(write);
        cache.sync().unwrap();
        queries.reset_stats();
        let totals =
            ["sales WHERE shop = 1", "sales WHERE shop = 2", "sales, late WHERE sales.shop = 2"]
                .map(|rest| {
                    let query = diesel::sql_query(format!("SELECT count(*) AS total FROM {rest}"));
                    queries.load::<Total>(query).unwrap()[0].total
                });
        (totals, queries.stats().misses)
    };
    assert_eq!(totals_and_misses("SELECT 1"), ([1, 1, 0], 3));
    assert_eq!(totals_and_misses("INSERT INTO late VALUES (10, 1)"), ([2, 1, 1], 2));
    assert_eq!(
        totals_and_misses("UPDATE sales SET id = 11, shop = 3 WHERE id = 1"),
        ([1, 1, 2], 2)
    );
}

#[test]
fn using_after_a_comma_may_mean_an_earlier_table() {
    let bank = crate::accounts::Bank::on(daytank_testkit::TestDatabase::new(Backend::Sqlite), 0);
    let cache = bank.open_by_hand();
    for (table, value) in [("a", 1), ("b", 2), ("c", 1)] {
        bank.db.execute(&format!(
            "CREATE TABLE {table} (x INT); INSERT INTO {table} VALUES ({value})"
        ));
        cache.install_triggers_by(table, &["x"]).unwrap();
    }
    let queries = cache.queries::<SqliteConnection>().max_staleness(2 * HOUR).build().unwrap();
    for expected in [1, 2] {
        let query =
            diesel::sql_query("SELECT count(*) AS total FROM a, b JOIN c USING (x) WHERE c.x = 1");
        assert_eq!(queries.load::<Total>(query).unwrap()[0].total, expected);
        bank.db.execute("INSERT INTO b VALUES (2)");
        cache.sync().unwrap();
    }
}

#[test]
#[cfg(feature = "postgres")]
fn a_function_behind_a_view_may_read_a_table_for_only_some_values() {
    if !daytank_testkit::backends().contains(&Backend::Postgres) {
        return;
    }
    let bank = crate::accounts::Bank::on(daytank_testkit::TestDatabase::new(Backend::Postgres), 2);
    bank.db.execute(
        "CREATE FUNCTION everything() RETURNS int8 LANGUAGE plpgsql STABLE AS \
           'BEGIN RETURN (SELECT sum(amount) FROM positions); END'; \
         CREATE TABLE shops (id int); INSERT INTO shops VALUES (1); \
         CREATE VIEW totals AS SELECT id, everything() AS total FROM shops",
    );
    let cache = bank.open_by_hand();
    let table = watched(&cache, Loading::Lazy);
    let queries = cache.queries::<PgConnection>().max_staleness(2 * HOUR).build().unwrap();
    let total = |id: i32| {
        let query = diesel::sql_query("SELECT total FROM totals WHERE id = $1");
        let rows = queries.load::<Total>(query.bind::<diesel::sql_types::Integer, _>(id)).unwrap();
        rows.first().map(|row| row.total)
    };
    assert_eq!([total(0), total(1)], [None, Some(30)]);
    table.remove(&1).unwrap();
    assert_eq!(total(1), Some(20));
}
