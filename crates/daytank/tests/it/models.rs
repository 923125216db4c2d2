//! Models with other keys, filters and column types, and those that must be refused.

use daytank::{Cached, Daytank, ErrorKind, Loading, TableCache};
use daytank_testkit::{Backend, TestDatabase, backends};
use diesel::prelude::*;

diesel::table! { codes (code) { code -> Text, label -> Text } }
diesel::table! { prices (shop, sku) { shop -> Integer, sku -> Text, sold -> Bool, day -> Date } }
diesel::table! { history (id) { id -> Integer, number -> Text, owner -> Text, active -> Bool } }
diesel::table! {
    #[sql_name = "odd \"name\" `x`; --"]
    odd (id) { id -> Integer, #[sql_name = "it's $q$ \"a\""] text -> Text }
}

#[derive(Clone, Debug, PartialEq, Queryable, Cached)]
#[diesel(primary_key(code))]
struct Code {
    code: String,
    #[daytank(index)]
    label: String,
}

#[derive(Clone, Debug, PartialEq, Queryable, Cached)]
#[diesel(primary_key(shop, sku))]
struct Price {
    shop: i32,
    sku: String,
    #[daytank(index)]
    sold: bool,
    #[daytank(index)]
    day: chrono::NaiveDate,
}

#[derive(Clone, Debug, PartialEq, Queryable, Cached)]
#[diesel(table_name = history)]
#[daytank(filter = history::active.eq(true))]
struct Contract {
    #[daytank(generated)]
    id: i32,
    #[daytank(key)]
    number: String,
    #[daytank(index)]
    owner: String,
    active: bool,
}

/// Converts a column, skips another, and has no `Clone`.
#[derive(Debug, Queryable, Cached)]
#[diesel(table_name = history)]
struct Owner {
    #[diesel(deserialize_as = i32, serialize_as = i32)]
    id: Number,
    #[diesel(column_name = owner, deserialize_as = String)]
    name: Name,
}

/// Can be read, and not written.
#[derive(Debug)]
struct Name(String);

impl From<String> for Name {
    fn from(name: String) -> Self {
        Self(name)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Number(i32);

impl From<i32> for Number {
    fn from(number: i32) -> Self {
        Self(number)
    }
}

impl From<Number> for i32 {
    fn from(number: Number) -> Self {
        number.0
    }
}

fn each_table<R: Cached>(
    setup: impl Fn(Backend) -> String,
    test: impl Fn(&TestDatabase, &Daytank, TableCache<R>),
) {
    for backend in backends() {
        for &loading in Loading::ALL {
            println!("on {backend:?} with {loading:?}");
            let db = TestDatabase::new(backend);
            db.execute(&setup(backend));
            let cache = Daytank::open(db.url()).unwrap();
            cache.install_triggers::<R>().unwrap();
            test(
                &db,
                &cache,
                cache.table().loading(loading).chunk_rows(2).watch().build().unwrap(),
            );
        }
    }
}

pub(crate) fn serial(backend: Backend) -> &'static str {
    match backend {
        Backend::Sqlite => "INTEGER PRIMARY KEY",
        Backend::Postgres => "SERIAL PRIMARY KEY",
        Backend::Mariadb | Backend::Mysql => "INTEGER AUTO_INCREMENT PRIMARY KEY",
    }
}

fn history(backend: Backend) -> String {
    format!(
        "CREATE TABLE history (id {}, number TEXT NOT NULL, owner TEXT NOT NULL, active BOOLEAN NOT NULL); \
         INSERT INTO history (number, owner, active) VALUES ('n1', 'old', false), ('n1', 'ann', true), \
         ('n2', 'bob', false), ('n3', 'ann', true), ('n4', 'cy', true)",
        serial(backend)
    )
}

#[test]
fn text_keys_are_exact_and_stay_text() {
    let setup = "CREATE TABLE codes (code VARCHAR(40) PRIMARY KEY, label TEXT NOT NULL); INSERT INTO codes \
        VALUES ('a', 'x'), ('A', 'x'), ('a ', 'X'), ('é', 'x'), ('', ''), ('''; DROP TABLE codes; --', 'q')";
    each_table::<Code>(
        |_| setup.to_owned(),
        |db, cache, codes| {
            assert_eq!(codes.get("a ").unwrap().unwrap().label, "X");
            assert!(codes.get("É").unwrap().is_none() && codes.get("a\0").unwrap().is_none());
            assert!(codes.get_by(Code::BY_LABEL, "\0").unwrap().is_empty());
            assert_eq!(codes.get("'; DROP TABLE codes; --").unwrap().unwrap().label, "q");
            let keys =
                |rows: daytank::Rows<Code>| Vec::from_iter(rows.iter().map(|row| row.code.clone()));
            assert_eq!(keys(codes.get_by(Code::BY_LABEL, "x").unwrap()), ["A", "a", "é"]);
            assert_eq!(codes.get_all().unwrap().len(), 6);
            db.execute("UPDATE codes SET code = '{\"NULL\",}' WHERE code = ''");
            cache.sync().unwrap();
            assert_eq!(keys(codes.get_by(Code::BY_LABEL, "").unwrap()), ["{\"NULL\",}"]);
            db.execute("UPDATE codes SET code = 'É' WHERE code = 'é'");
            cache.sync().unwrap();
            assert!(codes.get("é").unwrap().is_none() && codes.get("É").unwrap().is_some());
        },
    );
}

#[test]
fn composite_keys_work_in_ranges_batches_and_the_log() {
    let setup = "CREATE TABLE prices (shop INTEGER, sku VARCHAR(9), sold BOOLEAN NOT NULL, day DATE NOT NULL, \
        PRIMARY KEY (shop, sku)); INSERT INTO prices VALUES (1, 'b', true, '2026-01-02'), \
        (1, 'a', false, '2026-01-02'), (2, 'a', true, '2026-03-04'), (-5, 'z', true, '2026-03-04'), \
        (2000000000, 'a', false, '2026-01-02')";
    each_table::<Price>(
        |_| setup.to_owned(),
        |db, cache, prices| {
            let keys = [(1, "a".to_owned()), (2, "b".to_owned()), (2, "a".to_owned())];
            let found = prices.get_many(&keys).unwrap();
            assert_eq!(Vec::from_iter(found.iter().map(Option::is_some)), [true, false, true]);
            let day = chrono::NaiveDate::from_ymd_opt(2026, 1, 2).unwrap();
            assert_eq!(prices.get_by(Price::BY_DAY, day).unwrap().len(), 3);
            assert_eq!(prices.get_all().unwrap().len(), 5);
            db.execute("UPDATE prices SET shop = 2 WHERE sku = 'b'");
            cache.sync().unwrap();
            prices.update(&keys[0], |price| price.sold = true).unwrap();
            let sold = prices.get_by(Price::BY_SOLD, true).unwrap();
            let sold = Vec::from_iter(sold.iter().map(|row| (row.shop, &*row.sku)));
            assert_eq!(sold, [(-5, "z"), (1, "a"), (2, "a"), (2, "b")]);
        },
    );
}

#[test]
fn a_filter_and_a_cache_key_follow_reads_and_writes() {
    each_table::<Contract>(history, |db, cache, contracts| {
        assert_eq!(contracts.get("n1").unwrap().unwrap().owner, "ann");
        assert!(contracts.get("n2").unwrap().is_none());
        assert_eq!(contracts.get_all().unwrap().len(), 3);

        assert!(!contracts.update("n1", |row| row.active = false).unwrap().unwrap().active);
        assert!(contracts.get("n1").unwrap().is_none());
        let new = Contract { id: 0, number: "n1".into(), owner: "dee".into(), active: true };
        assert_eq!(contracts.upsert(&new).unwrap().id, 6);
        let archived = contracts.insert(&Contract { active: false, ..new }).unwrap();
        assert_eq!((archived.id, contracts.get("n1").unwrap().unwrap().id), (7, 6));

        db.execute(
            "UPDATE history SET active = NOT active, owner = 'ann' WHERE number IN ('n2', 'n3')",
        );
        cache.sync().unwrap();
        let of_ann = contracts.get_by(Contract::BY_OWNER, "ann").unwrap();
        assert_eq!(Vec::from_iter(of_ann.iter().map(|row| &*row.number)), ["n2"]);
    });
}

#[test]
fn a_stale_copy_cannot_overwrite_the_next_row_under_its_key() {
    each_table::<Contract>(history, |db, _, contracts| {
        let old = contracts.get("n3").unwrap().unwrap();
        db.execute("UPDATE history SET active = false; INSERT INTO history (number, owner, active) VALUES ('n3', 'new', true)");
        assert_eq!(contracts.save(&old).unwrap_err().kind(), ErrorKind::Conflict);
        assert_eq!(contracts.remove_unchanged(&old).unwrap_err().kind(), ErrorKind::Conflict);
        assert_eq!(contracts.get("n3").unwrap().unwrap().owner, "new");
    });
}

#[test]
fn two_rows_under_one_key_are_an_error_that_names_it() {
    each_table::<Contract>(history, |db, cache, contracts| {
        contracts.get_all().unwrap();
        db.execute("UPDATE history SET active = true WHERE owner = 'old'");
        cache.sync().unwrap();
        let errors = [
            contracts.get("n1").map(drop),
            contracts.get_by(Contract::BY_OWNER, "old").map(drop),
            contracts.get_all().map(drop),
            contracts.remove("n1").map(drop),
            cache.table::<Contract>().loading(Loading::KeysFirst).build().map(drop),
        ];
        for error in errors.map(Result::unwrap_err) {
            assert_eq!(error.kind(), ErrorKind::DuplicateKey);
            assert!(error.to_string().contains("\"n1\""), "{error}");
        }
        assert_eq!(contracts.get_by(Contract::BY_OWNER, "cy").unwrap().len(), 1);
        assert_eq!(db.integer("SELECT count(*) FROM history"), 5);
    });
}

#[test]
fn a_read_only_model_needs_no_more_derives_and_hears_of_other_models_writes() {
    each_table::<Owner>(history, |_, cache, owners| {
        assert_eq!(owners.get(&Number(2)).unwrap().unwrap().name.0, "ann");
        let unwatched = cache.table::<Owner>().loading(Loading::Full).build().unwrap();
        let contracts = cache.table::<Contract>().build().unwrap();
        contracts.update("n1", |row| row.owner = "eve".into()).unwrap();
        for owners in [&owners, &unwatched] {
            assert_eq!(owners.get(&Number(2)).unwrap().unwrap().name.0, "eve");
        }
        unwatched.get_all().unwrap();
        contracts
            .insert(&Contract { id: 0, number: "n9".into(), owner: "z".into(), active: false })
            .unwrap();
        assert_eq!(unwatched.get_all().unwrap().len(), 6);
        let error = owners.insert(&Owner { id: Number(9), name: Name("x".into()) }).unwrap_err();
        assert!(error.to_string().contains("Owner is read-only"), "{error}");
    });
}

#[test]
fn odd_names_stay_names() {
    #[derive(Clone, Queryable, Cached)]
    #[diesel(table_name = odd)]
    struct Odd {
        id: i32,
        #[daytank(key)]
        text: String,
    }
    let table = r#""odd ""name"" `x`; --""#;
    let setup = format!(
        r#"CREATE TABLE {table} (id INTEGER PRIMARY KEY, "it's $q$ ""a""" VARCHAR(9) NOT NULL UNIQUE)"#
    );
    each_table::<Odd>(
        |_| setup.clone(),
        |db, cache, rows| {
            rows.insert(&Odd { id: 1, text: "one".into() }).unwrap();
            assert_eq!(rows.get_all().unwrap().len(), 1);
            db.execute(&format!("INSERT INTO {table} VALUES (2, 'two')"));
            cache.sync().unwrap();
            assert_eq!(rows.get("two").unwrap().unwrap().id, 2);
        },
    );
}

#[test]
fn a_null_key_is_an_error_and_never_a_short_answer() {
    for backend in backends() {
        let db = TestDatabase::new(backend);
        db.execute("CREATE TABLE codes (code TEXT, label TEXT); INSERT INTO codes VALUES ('a', ''), ('b', ''), ('c', ''), (NULL, '')");
        let codes = Daytank::open(db.url()).unwrap().table::<Code>().chunk_rows(2).build().unwrap();
        let error = codes.get_all().unwrap_err();
        assert!(error.to_string().contains("\"code\" holds NULL"), "{error}");
    }
}

#[test]
fn a_model_of_thirty_columns_works() {
    macro_rules! wide {
        ($($column:ident)+) => {{
            diesel::table! { wides (id) { id -> BigInt, $($column -> BigInt,)+ } }
            #[derive(Clone, Debug, Default, PartialEq, Queryable, Cached)]
            struct Wide { id: i64, $($column: i64,)+ }
            for backend in backends() {
                let db = TestDatabase::new(backend);
                db.execute(concat!("CREATE TABLE wides (id BIGINT PRIMARY KEY", $(", ", stringify!($column), " BIGINT",)+ ")"));
                let wides = Daytank::open(db.url()).unwrap().table::<Wide>().build().unwrap();
                let mut numbers = 1..;
                let row = Wide { id: 0, $($column: numbers.next().unwrap(),)+ };
                wides.insert(&row).unwrap();
                wides.clear();
                assert_eq!(*wides.get(&0).unwrap().unwrap(), row);
                assert_eq!(db.integer("SELECT c29 FROM wides"), 29);
            }
        }};
    }
    wide!(c1 c2 c3 c4 c5 c6 c7 c8 c9 c10 c11 c12 c13 c14 c15 c16 c17 c18 c19 c20 c21 c22 c23 c24 c25 c26 c27 c28 c29);
}

#[cfg(any(feature = "postgres", feature = "mariadb"))]
#[test]
fn uuid_keys_work_on_servers() {
    diesel::table! { tokens (id) { id -> Uuid, uses -> Integer } }
    #[derive(Clone, Queryable, Cached)]
    struct Token {
        id: uuid::Uuid,
        uses: i32,
    }
    for backend in backends() {
        let db = TestDatabase::new(backend);
        let cache = Daytank::open(db.url()).unwrap();
        // Diesel has no `Uuid` for these two.
        if matches!(backend, Backend::Sqlite | Backend::Mysql) {
            let error = cache.table::<Token>().build().unwrap_err();
            assert!(error.to_string().contains("cannot use Token on "), "{error}");
            continue;
        }
        db.execute("CREATE TABLE tokens (id uuid PRIMARY KEY, uses int)");
        db.execute(match backend {
            Backend::Mariadb => "INSERT INTO tokens SELECT uuid(), 0 FROM seq_1_to_9",
            _ => "INSERT INTO tokens SELECT md5(i::text)::uuid, 0 FROM generate_series(1, 9) i",
        });
        cache.install_triggers::<Token>().unwrap();
        let tokens = cache.table::<Token>().chunk_rows(2).watch().build().unwrap();
        let ids = Vec::from_iter(tokens.get_all().unwrap().iter().map(|token| token.id));
        db.execute("UPDATE tokens SET uses = 1");
        cache.sync().unwrap();
        assert_eq!(
            tokens.get_many(&ids).unwrap().iter().flatten().map(|token| token.uses).sum::<i32>(),
            9
        );
    }
}

#[test]
fn uuid_keys_work_on_sqlite_as_bytes() {
    diesel::table! { tokens (id) { id -> Binary, uses -> Integer } }
    #[derive(Clone, Queryable, Cached)]
    struct Token {
        #[diesel(deserialize_as = Vec<u8>, serialize_as = Vec<u8>)]
        id: uuid::Uuid,
        uses: i32,
    }
    let db = TestDatabase::new(Backend::Sqlite);
    db.execute("CREATE TABLE tokens (id BLOB PRIMARY KEY, uses INT)");
    let (cache, id) = (Daytank::open(db.url()).unwrap(), uuid::Uuid::from_u128(7));
    cache.install_triggers::<Token>().unwrap();
    let tokens = cache.table::<Token>().watch().build().unwrap();
    tokens.insert(&Token { id, uses: 0 }).unwrap();
    db.execute("UPDATE tokens SET uses = 3");
    cache.sync().unwrap();
    assert_eq!(tokens.get(&id).unwrap().unwrap().uses, 3);
}

#[test]
fn columns_that_diesel_skips_are_not_written() {
    diesel::table! { marks (id) { id -> Integer, made -> Integer, edited -> Integer } }
    #[derive(Clone, Debug, PartialEq, Queryable, Cached)]
    struct Mark {
        id: i32,
        #[diesel(skip_update)]
        made: i32,
        #[diesel(skip_insertion)]
        edited: i32,
    }
    let setup =
        "CREATE TABLE marks (id INTEGER PRIMARY KEY, made INTEGER, edited INTEGER DEFAULT 0)";
    for backend in backends() {
        let db = TestDatabase::new(backend);
        db.execute(setup);
        let marks = Daytank::open(db.url()).unwrap().table::<Mark>().build().unwrap();
        let mark = |made, edited| Mark { id: 1, made, edited };
        assert_eq!(*marks.insert(&mark(1, 1)).unwrap(), mark(1, 0));
        assert_eq!(*marks.save(&mark(2, 2)).unwrap(), mark(1, 2));
        assert_eq!(*marks.upsert(&mark(3, 3)).unwrap(), mark(1, 3));
        assert_eq!(db.integer("SELECT made * 10 + edited FROM marks"), 13);
    }
}

#[test]
fn sqlite_dates_read_as_diesel_reads_them() {
    diesel::table! { times (id) { id -> Integer, at -> Timestamp, day -> Nullable<Date> } }
    #[derive(Debug, PartialEq, Queryable, Cached)]
    struct Time {
        id: i32,
        at: chrono::NaiveDateTime,
        day: Option<chrono::NaiveDate>,
    }
    let db = TestDatabase::new(Backend::Sqlite);
    db.execute(
        "CREATE TABLE times (id INTEGER PRIMARY KEY, at TIMESTAMP, day DATE); INSERT INTO times (at, day) VALUES \
         ('2024-02-29 23:59:59', '2024-02-29'), ('2024-01-02 03:04:05.06', '0001-01-01'), ('2024-01-02T03:04:05', NULL), \
         ('2024-01-02 03:04:05.123456789', '2024-1-2'), ('2016-12-31 23:59:60', '+12024-01-02'), (2460000.25, NULL), \
         ('2024-01-02 03:04', NULL), ('2024-01-02 03:04:05.1234567891', NULL), ('2024-01-02 03:04:05Z', NULL)",
    );
    let plain: Vec<Time> =
        times::table.load(&mut SqliteConnection::establish(db.url()).unwrap()).unwrap();
    let cached =
        Daytank::open(db.url()).unwrap().table::<Time>().build().unwrap().get_all().unwrap();
    assert_eq!(Vec::from_iter(cached.iter().map(|row| &**row)), Vec::from_iter(&plain));
}
