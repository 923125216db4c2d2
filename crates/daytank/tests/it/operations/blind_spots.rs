//! What the log cannot see is held no longer than the bound.

use daytank::{Cached, Daytank, Loading, Result};
use daytank_testkit::{Backend, eventually};
use diesel::prelude::*;
use diesel::sql_types::BigInt;

use super::{BOUND, GRANTS, on_postgres, role, watch};
use crate::accounts::{Bank, HOUR, Position, each_bank, position, watched};

#[derive(QueryableByName, daytank::HeapSize)]
struct Number {
    #[diesel(sql_type = BigInt)]
    n: i64,
}

type Ask = Box<dyn Fn(&str) -> Result<i64>>;

/// A watched query cache, as a function from SQL to its one number.
pub(crate) fn asker(bank: &Bank, cache: &Daytank, has_time_to_live: bool) -> Ask {
    macro_rules! through {
        ($connection:ty) => {{
            let queries = cache.queries::<$connection>().max_staleness(BOUND);
            let queries = if has_time_to_live { queries.time_to_live(9 * BOUND) } else { queries };
            let queries = queries.build().unwrap();
            Box::new(move |sql| Ok(queries.load::<Number>(diesel::sql_query(sql))?[0].n))
        }};
    }
    match bank.db.backend() {
        #[cfg(feature = "postgres")]
        Backend::Postgres => through!(PgConnection),
        #[cfg(feature = "mariadb")]
        Backend::Mariadb => through!(MariadbConnection),
        #[cfg(feature = "mysql")]
        Backend::Mysql => through!(MysqlConnection),
        _ => through!(SqliteConnection),
    }
}

/// A cache whose follower runs by itself.
fn following(bank: &Bank) -> Daytank {
    let cache = bank.open();
    cache.install_triggers::<Position>().unwrap();
    cache
}

/// Lets the bound pass in small steps, so that the follower never loses its lease.
fn pass_the_bound(bank: &Bank, cache: &Daytank, witness: &daytank::TableCache<Position>) {
    for _ in 0..8 {
        bank.clock.advance(BOUND / 8);
        eventually(|| witness.stats().lag.is_some_and(|lag| lag.is_zero()));
    }
    eventually(|| cache.health().is_current());
}

#[test]
fn a_row_that_expires_leaves_a_query_within_the_bound() {
    each_bank(3, |bank| {
        let cache = following(bank);
        let (ask, witness) = (asker(bank, &cache, false), watched(&cache, Loading::Lazy));
        let now = match bank.db.backend() {
            Backend::Sqlite => "CAST(unixepoch('subsec') * 1000 AS INTEGER)",
            Backend::Postgres => "(extract(epoch FROM now()) * 1000)::int8",
            Backend::Mariadb | Backend::Mysql => "CAST(unix_timestamp(now(3)) * 1000 AS SIGNED)",
        };
        let live = format!("SELECT count(*) AS n FROM positions WHERE amount > {now}");
        eventually(|| {
            bank.db.execute(&format!("UPDATE positions SET amount = {now} + 700 WHERE id = 1"));
            cache.sync().unwrap();
            ask(&live).unwrap() == 1
        });
        eventually(|| bank.db.integer(&live) == 0);
        assert_eq!(ask(&live).unwrap(), 1, "it is cached");
        pass_the_bound(bank, &cache, &witness);
        assert_eq!(ask(&live).unwrap(), 0);
    });
}

#[test]
fn health_names_what_moves_and_nothing_else() {
    each_bank(3, |bank| {
        let (steady, moving): (&[&str], &[&str]) = match bank.db.backend() {
            Backend::Sqlite => (
                &[
                    "length(date(amount))",
                    "length(strftime('%Y', amount))",
                    "(SELECT count(*) FROM json_each('[1]'))",
                ],
                &[
                    "length(CURRENT_DATE)",
                    "length(date('NOW'))",
                    "unixepoch()",
                    "strftime('%s') + 0",
                    "random()",
                    "(SELECT count(*) FROM sqlite_master)",
                    "(SELECT count(*) FROM pragma_table_list)",
                ],
            ),
            Backend::Postgres => (
                &[
                    "length(concat(lower(account), to_char(amount, '999')))",
                    "extract(year FROM to_timestamp(amount))::int8",
                ],
                &[
                    "length(current_date::text)",
                    "length('Tomorrow'::date::text)",
                    "length(age(timestamp '2020-01-01')::text)",
                    "random()::int8",
                    "length(\"now\" ()::text)",
                    "length(current_setting('work_mem'))",
                    "(SELECT count(*) FROM pg_class)",
                    "1 ### 2",
                    "positions.twice",
                    "(SELECT last_value FROM counter)",
                ],
            ),
            Backend::Mariadb | Backend::Mysql => (
                &["length(concat(lower(account), '@'))", "unix_timestamp(from_unixtime(amount))"],
                &[
                    "length(CURRENT_DATE)",
                    "unix_timestamp()",
                    "length(rand())",
                    "length(uuid())",
                    "coalesce(@tenant, 0)",
                    "twice(1)",
                ],
            ),
        };
        bank.db.execute(match bank.db.backend() {
            Backend::Sqlite => "SELECT 1",
            Backend::Postgres => {
                "CREATE FUNCTION plus(int, int) RETURNS int LANGUAGE sql AS 'SELECT $1 + $2'; \
                 CREATE OPERATOR ### (FUNCTION = plus, LEFTARG = int, RIGHTARG = int); CREATE SEQUENCE counter; \
                 CREATE FUNCTION twice(positions) RETURNS int8 LANGUAGE sql AS 'SELECT $1.amount * 2'"
            }
            Backend::Mariadb | Backend::Mysql => "CREATE FUNCTION twice(n INT) RETURNS INT NO SQL RETURN n * 2",
        });
        let cache = bank.open_by_hand();
        let cases =
            steady.iter().map(|sql| (sql, false)).chain(moving.iter().map(|sql| (sql, true)));
        for (expression, moves) in cases {
            let ask = asker(bank, &cache, false);
            ask(&format!("SELECT count({expression}) AS n FROM positions")).unwrap();
            let health = cache.health();
            assert_eq!(!health.blind_spots().is_empty(), moves, "{expression}: {health:?}");
            assert!(health.is_current() && health.problem().is_none());
        }
    });
}

#[test]
fn a_view_that_is_redefined_is_followed_unless_a_time_to_live_says_otherwise() {
    each_bank(3, |bank| {
        let view =
            |least| format!("CREATE VIEW large AS SELECT * FROM positions WHERE amount > {least}");
        bank.db.execute(&view(0));
        let (cache, patient) = (following(bank), following(bank));
        let witness = watched(&cache, Loading::Lazy);
        let asks = [asker(bank, &cache, false), asker(bank, &patient, true)];
        let counts = || asks.each_ref().map(|ask| ask("SELECT count(*) AS n FROM large").unwrap());
        assert_eq!(counts(), [3, 3]);
        // SQLite can only drop a view and make it again, which would reload its table.
        bank.db.execute(&match bank.is_sqlite() {
            true => format!(
                "PRAGMA writable_schema = ON; UPDATE sqlite_master SET sql = '{}' WHERE name = 'large'; \
                 PRAGMA writable_schema = RESET; CREATE TABLE unrelated (id INT)",
                view(10)
            ),
            false => view(10).replace("CREATE", "CREATE OR REPLACE"),
        });
        pass_the_bound(bank, &cache, &witness);
        eventually(|| patient.health().lag().is_zero());
        assert_eq!(counts(), [2, 3]);
        assert!(cache.health().blind_spots()[0].contains("view"), "{:?}", cache.health());
    });
}

diesel::table! { large (id) { id -> BigInt, amount -> BigInt } }

#[derive(Debug, PartialEq, Queryable, Cached)]
#[diesel(table_name = large)]
struct Large {
    id: i64,
    amount: i64,
}

#[test]
fn a_model_of_a_view_can_be_watched() {
    each_bank(3, |bank| {
        bank.db.execute("CREATE VIEW large AS SELECT id, amount FROM positions WHERE amount > 10");
        let cache = bank.builder().poll_interval(HOUR).open().unwrap();
        let table = watch::<Large>(&cache);
        bank.db.execute("UPDATE positions SET amount = 0 WHERE id = 2");
        assert_eq!(table.get_all().unwrap().len(), 2);
        cache.sync().unwrap();
        assert_eq!(table.get_all().unwrap().len(), 1);
    });
}

#[test]
fn a_grant_that_a_policy_reads_is_withdrawn_within_the_bound() {
    on_postgres(|bank| {
        let admin = following(bank);
        let (_, url) = role(
            bank,
            &format!(
                "{GRANTS} CREATE TABLE grants (account text); INSERT INTO grants VALUES ('a1'); GRANT SELECT ON grants TO APP; \
             CREATE POLICY granted ON positions USING (account IN (TABLE grants))"
            ),
        );
        let cache = bank.builder().url(url).open().unwrap();
        let (table, ask) = (watched(&cache, Loading::Full), asker(bank, &cache, false));
        let counts = || {
            (table.get_all().unwrap().len(), ask("SELECT count(*) AS n FROM positions").unwrap())
        };
        assert_eq!(counts(), (6, 6));
        bank.db.execute("ALTER TABLE positions ENABLE ROW LEVEL SECURITY");
        cache.sync().unwrap();
        assert_eq!(counts(), (2, 2));
        assert_eq!(cache.health().blind_spots(), ["positions has row security"]);
        bank.db.execute("DELETE FROM grants");
        assert!(table.get(&1).unwrap().is_some(), "it is cached");
        pass_the_bound(bank, &cache, &watched(&admin, Loading::Lazy));
        assert_eq!((table.get(&1).unwrap(), counts()), (None, (0, 0)));
    });
}

#[test]
fn a_function_that_hides_what_it_reads_is_outdated_by_any_write() {
    on_postgres(|bank| {
        bank.db.execute(
            "CREATE FUNCTION amount_of(wanted int8) RETURNS int8 LANGUAGE plpgsql AS $$ DECLARE found_one int8; \
             BEGIN SELECT amount INTO STRICT found_one FROM positions WHERE id = wanted; RETURN found_one; \
             EXCEPTION WHEN no_data_found THEN RETURN -1; END $$",
        );
        let cache = bank.open_by_hand();
        let (ask, table) = (asker(bank, &cache, false), watched(&cache, Loading::Lazy));
        let amount = |id| ask(&format!("SELECT amount_of({id}) AS n")).unwrap();
        assert_eq!((amount(8), amount(9)), (-1, -1));
        table.insert(&position(8, "own", 5)).unwrap();
        assert_eq!((amount(8), amount(9)), (5, -1));
        bank.db.execute("INSERT INTO positions VALUES (9, 'other', 7, NULL, 1)");
        cache.sync().unwrap();
        assert_eq!(amount(9), 7);
    });
}

#[test]
fn a_materialized_view_is_cached_and_fresh_after_a_refresh() {
    on_postgres(|bank| {
        bank.db.execute("CREATE MATERIALIZED VIEW totals AS SELECT count(*) AS n FROM positions; CREATE UNIQUE INDEX ON totals (n)");
        let cache = following(bank);
        cache.install_triggers_on("totals").unwrap();
        let (ask, witness) = (asker(bank, &cache, false), watched(&cache, Loading::Lazy));
        assert_eq!(ask("TABLE totals").unwrap(), 6);
        bank.db.execute(
            "DELETE FROM positions WHERE id = 1; REFRESH MATERIALIZED VIEW CONCURRENTLY totals",
        );
        assert_eq!(ask("TABLE totals").unwrap(), 6);
        pass_the_bound(bank, &cache, &witness);
        assert_eq!(ask("TABLE totals").unwrap(), 5);
    });
}

#[derive(Debug, Queryable, Cached)]
#[diesel(table_name = crate::accounts::positions)]
#[daytank(filter = diesel::dsl::sql::<diesel::sql_types::Bool>("amount > (SELECT bar FROM limits)"))]
struct AboveLimit {
    id: i64,
}

#[test]
fn a_filter_that_reads_other_rows_is_checked_again_within_the_bound() {
    each_bank(3, |bank| {
        bank.db.execute("CREATE TABLE limits (bar BIGINT); INSERT INTO limits VALUES (0)");
        let cache = following(bank);
        let table = watch::<AboveLimit>(&cache);
        bank.db.execute("UPDATE limits SET bar = 20");
        pass_the_bound(bank, &cache, &watched(&cache, Loading::Lazy));
        assert_eq!(Vec::from_iter(table.get_all().unwrap().iter().map(|row| row.id)), [3]);
        assert_eq!(cache.health().blind_spots(), ["the filter of AboveLimit reads other rows"]);
    });
}
