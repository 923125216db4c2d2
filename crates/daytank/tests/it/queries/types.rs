//! The types that results are narrowed by, and those that their rows have.

use chrono::NaiveDate;
use daytank::HeapSize;
use daytank_testkit::Backend;
use diesel::prelude::*;

use super::narrowing::summary;
use super::{Owner, owners};
use crate::accounts::{HOUR, Position, positions};

diesel::table! { things (a, b) { a -> Integer, b -> SmallInt, day -> Date, flag -> Bool, price -> Double, name -> Text } }

/// Asserts that each query is narrowed, outlives the first write, and is dropped by the second.
macro_rules! check_narrowed {
    ($bank:expr, $cache:expr, $queries:expr, $writes:expr; $($query:expr),+) => {
        let counts = || [$($queries.load::<i64>($query.count()).unwrap()[0]),+];
        assert!(counts().iter().all(|&count| count == 0));
        for (write, expected) in $writes.into_iter().zip([0, 1]) {
            $bank.db.execute(write);
            $cache.sync().unwrap();
            $queries.reset_stats();
            let counts = counts();
            assert!(counts.iter().all(|&count| count == expected), "{counts:?}");
            assert_eq!($queries.stats().misses, expected as u64 * counts.len() as u64);
        }
    };
}

#[test]
fn each_type_is_spelt_as_the_log_spells_it() {
    use things::{a, b, day, flag, name, price, table};
    each_query_cache!(|bank, cache, queries| {
        bank.db.execute(
            "CREATE TABLE things (a INT, b SMALLINT, day DATE, flag BOOLEAN, price DOUBLE PRECISION, \
             name VARCHAR(99), PRIMARY KEY (a, b))",
        );
        cache.install_triggers_by("things", &["day", "flag", "price", "name"]).unwrap();
        let queries = queries.max_staleness(2 * HOUR).build().unwrap();
        let (leap_day, long) = (NaiveDate::from_ymd_opt(2024, 2, 29).unwrap(), "aé\",".repeat(20));
        let second = format!(
            "INSERT INTO things VALUES (-70000, -3, '2024-02-29', true, 0, '{long}'), (5, 5, '2000-01-01', false, 0, '')"
        );
        let writes = ["INSERT INTO things VALUES (1, 1, '2024-03-01', false, 0, 'other')", &second];
        check_narrowed!(bank, cache, queries, writes;
            table.filter(a.eq(-70_000)), table.filter(b.eq_any([-3, 9])), table.filter(day.eq(leap_day)),
            table.filter(flag.eq(true)), table.filter(name.eq(&long)));
        assert_eq!(
            summary(queries.explain::<i64>(table.filter(price.eq(1.0)).count())),
            "things(*)"
        );
    });
}

#[test]
#[cfg(feature = "postgres")]
fn postgresqls_uuids_and_enums_narrow() {
    use diesel::sql_types::{Array, Uuid};

    #[derive(diesel::sql_types::SqlType, diesel::query_builder::QueryId)]
    #[diesel(postgres_type(name = "mood"))]
    struct MoodType;

    #[derive(Debug)]
    struct Glad;

    impl diesel::serialize::ToSql<MoodType, diesel::pg::Pg> for Glad {
        fn to_sql(
            &self,
            out: &mut diesel::serialize::Output<'_, '_, diesel::pg::Pg>,
        ) -> diesel::serialize::Result {
            std::io::Write::write_all(out, b"glad")?;
            Ok(diesel::serialize::IsNull::No)
        }
    }

    if !daytank_testkit::backends().contains(&Backend::Postgres) {
        return;
    }
    let bank = crate::accounts::Bank::on(daytank_testkit::TestDatabase::new(Backend::Postgres), 0);
    bank.db.execute("CREATE TYPE mood AS ENUM ('sad', 'glad'); CREATE TABLE people (id uuid PRIMARY KEY, mood mood)");
    let cache = bank.open_by_hand();
    cache.install_triggers_by("people", &["mood"]).unwrap();
    let queries = cache.queries::<PgConnection>().max_staleness(2 * HOUR).build().unwrap();
    let id = uuid::Uuid::from_u128(0xab << 64 | 0xcd);
    let count = |condition| {
        diesel::sql_query(format!("SELECT count(*) AS total FROM people WHERE {condition}"))
    };
    let totals_and_misses = |write: &str| {
        bank.db.execute(write);
        cache.sync().unwrap();
        queries.reset_stats();
        let totals = [
            queries.load::<super::Total>(count("id = $1").bind::<Uuid, _>(id)),
            queries.load(count("id = ANY($1)").bind::<Array<Uuid>, _>(vec![id])),
            queries.load(count("mood = $1").bind::<MoodType, _>(Glad)),
            queries.load(count("mood = ANY($1)").bind::<Array<MoodType>, _>(vec![Glad])),
        ];
        (totals.map(|total| total.unwrap()[0].total), queries.stats().misses)
    };
    assert_eq!(totals_and_misses("SELECT 1"), ([0; 4], 4));
    assert_eq!(
        totals_and_misses("INSERT INTO people VALUES (gen_random_uuid(), 'sad')"),
        ([0; 4], 0)
    );
    assert_eq!(
        totals_and_misses(&format!("INSERT INTO people VALUES ('{id}', 'glad')")),
        ([1; 4], 4)
    );
}

#[test]
fn rows_are_tuples_of_models_options_and_selections() {
    #[derive(HeapSize)]
    enum Remark {
        Silent,
        Said(String),
    }
    assert!((Remark::Silent.heap_size(), Remark::Said("x".repeat(99)).heap_size() / 99) == (0, 1));

    each_query_cache!(|_bank, _cache, queries| {
        let (queries, id) = (queries.build().unwrap(), positions::id);
        let joined =
            positions::table.left_join(owners::table.on(owners::account.eq(positions::account)));
        let selected =
            joined.select((positions::all_columns, Option::<Owner>::as_select())).order(id);
        let rows = queries.load::<(Position, Option<Owner>)>(selected).unwrap();
        assert_eq!((rows[0].0.id, rows[0].1.is_some(), rows[1].1.is_some()), (1, true, false));
        let wide = positions::table.find(2).select((id, id, id, id, id, id, id, id, id, id));
        assert_eq!(
            queries.load::<(i64, i64, i64, i64, i64, i64, i64, i64, i64, i64)>(wide).unwrap()[0].9,
            2
        );
    });
}
