//! Keys and indexes that the database compares unlike Rust.

use chrono::NaiveDateTime;
use daytank::{Cached, Daytank, Loading, TableCache};
use daytank_testkit::{Backend, TestDatabase, backends};
use diesel::prelude::*;

use crate::accounts::HOUR;

diesel::table! { codes (code) { code -> Text, label -> Text, number -> BigInt } }

#[derive(Clone, Debug, PartialEq, Queryable, Cached, serde::Serialize, serde::Deserialize)]
#[diesel(primary_key(code))]
struct Code {
    code: String,
    #[daytank(index)]
    label: String,
    #[daytank(index)]
    number: i64,
}

fn watched<R: Cached>(db: &TestDatabase, loading: Loading) -> (Daytank, TableCache<R>) {
    let cache = Daytank::builder().url(db.url()).poll_interval(HOUR).open().unwrap();
    cache.install_triggers::<R>().unwrap();
    let table = cache.table().loading(loading).chunk_rows(2).max_staleness(2 * HOUR).build();
    (cache, table.unwrap())
}

#[track_caller]
fn check(db: &TestDatabase, codes: &TableCache<Code>) {
    let mut conn = db.connect();
    let mut numbers = |condition: &str| {
        conn.integers(&format!("SELECT number FROM codes WHERE {condition} ORDER BY 1"))
    };
    let sorted = |rows: &[std::sync::Arc<Code>]| {
        let mut numbers = Vec::from_iter(rows.iter().map(|row| row.number));
        numbers.sort();
        numbers
    };
    let spellings = ["ann", "ANN", "ann ", "bob", "Bob", "cy", "CY", "nobody"].map(String::from);
    for (text, among_many) in spellings.iter().zip(codes.get_many(&spellings).unwrap()) {
        let expected = numbers(&format!("code = '{text}'"));
        assert_eq!(sorted(codes.get(text).unwrap().as_slice()), expected, "key {text:?}");
        assert_eq!(sorted(among_many.as_slice()), expected, "key {text:?}");
        let labelled = codes.get_by(Code::BY_LABEL, text).unwrap();
        assert_eq!(sorted(&labelled), numbers(&format!("label = '{text}'")), "label {text:?}");
    }
    assert_eq!(sorted(&codes.get_all().unwrap()), numbers("1 = 1"));
    assert_eq!(sorted(&codes.get_by(Code::BY_NUMBER, 1).unwrap()), numbers("number = 1"));
    assert!(codes.verify().unwrap().differing().is_empty());
}

/// A view holds the rows as they are stored, and compares them only if it is told to do so as Rust does.
#[track_caller]
fn check_view(db: &TestDatabase, cache: &Daytank, codes: &TableCache<Code>) {
    let view = cache.view().unwrap();
    let refusal = view.table(codes).unwrap_err().to_string();
    assert!(refusal.contains("table_exact"), "{refusal}");
    let all = view.table_exact(codes).unwrap();
    let total: i64 = all.iter().map(|row| row.number).sum();
    assert_eq!(total, db.integer("SELECT coalesce(sum(number), 0) FROM codes"));
    for row in all.iter() {
        let same = all.iter().filter(|other| other.label == row.label).count();
        assert_eq!(all.by(Code::BY_LABEL, &row.label).len(), same);
    }
}

#[test]
fn any_collation_gives_the_same_answer_as_sql() {
    for backend in backends() {
        let icu = "SELECT count(*) FROM pg_collation WHERE collprovider = 'i'";
        let (prelude, types): (_, &[_]) = match backend {
            Backend::Postgres if TestDatabase::new(backend).integer(icu) == 0 => {
                ("CREATE DOMAIN padded AS char(8);", &["char(8)", "padded"])
            }
            Backend::Sqlite => ("", &["TEXT COLLATE NOCASE", "TEXT COLLATE RTRIM", "STRING", ""]),
            Backend::Postgres => (
                "CREATE DOMAIN padded AS char(8); CREATE COLLATION blind \
                 (provider = icu, locale = 'und-u-ks-level2', deterministic = false);",
                &["char(8)", "padded", "text COLLATE blind"],
            ),
            Backend::Mariadb | Backend::Mysql => {
                ("", &["VARCHAR(9) COLLATE utf8mb4_general_ci", "CHAR(8) COLLATE latin1_bin"])
            }
        };
        for odd in types {
            println!("on {backend:?} with {odd}");
            let db = TestDatabase::new(backend);
            db.execute(&format!(
                "{prelude} CREATE TABLE codes (code {odd} PRIMARY KEY, label {odd}, number BIGINT); \
                 INSERT INTO codes VALUES ('ann', 'ann', 1), ('Bob', 'ANN', 2), ('cy', 'ann ', 3), \
                 ('Di', 'x', 4), ('ed', 'x', 5)"
            ));
            let (cache, full) = watched::<Code>(&db, Loading::Full);
            let lazy =
                cache.table().loading(Loading::Lazy).max_staleness(2 * HOUR).build().unwrap();
            let tables = vec![full.clone(), lazy];
            #[cfg(all(feature = "client", feature = "server"))]
            let (_server, client, tables) = {
                let server = cache.server().table(&full).build().unwrap().listen(0).unwrap();
                cache.sync().and_then(|()| full.wait_loaded(HOUR)).unwrap();
                let client =
                    daytank::Client::builder().server(format!("http://{}", server.address()));
                let client = client.timeout(HOUR / 60).max_staleness(2 * HOUR).build().unwrap();
                let near = client.table().loading(Loading::Full).build().unwrap();
                (server, client, [tables, vec![near]].concat())
            };
            let check = || {
                cache.sync().unwrap();
                #[cfg(all(feature = "client", feature = "server"))]
                client.sync().unwrap();
                tables.iter().for_each(|codes| check(&db, codes));
                if !["STRING", ""].contains(odd) {
                    check_view(&db, &cache, &full);
                }
            };
            let stored = full.get_all().unwrap()[0].code.clone();
            full.reset_stats();
            full.get(&stored).unwrap().unwrap();
            assert_eq!(full.stats().hits, u64::from(!["STRING", ""].contains(odd)));
            check();
            for write in [
                "UPDATE codes SET code = 'ANN' WHERE number = 1",
                "UPDATE codes SET code = 'ann ', label = 'Bob' WHERE number = 1",
                "UPDATE codes SET number = number + 10",
            ] {
                db.execute(write);
                check();
            }
            let writers = [&full, &tables[tables.len() - 1]].into_iter().cycle();
            for (spelling, full) in ["CY", "cy ", "bob", "DI", "di "].into_iter().zip(writers) {
                let matches =
                    db.integer(&format!("SELECT count(*) FROM codes WHERE code = '{spelling}'"));
                let updated = full.update(spelling, |row| row.number += 10).unwrap();
                assert_eq!(updated.is_some(), matches == 1);
                check();
                assert_eq!(full.remove(spelling).unwrap(), matches == 1);
                check();
            }
        }
    }
}

#[cfg(feature = "postgres")]
#[test]
fn citext_ignores_case() {
    diesel::table! { users (email) { email -> Citext, logins -> Integer } }
    #[derive(Queryable, Cached)]
    #[diesel(primary_key(email))]
    struct User {
        email: String,
        logins: i32,
    }
    for backend in backends().into_iter().filter(|backend| *backend == Backend::Postgres) {
        let db = TestDatabase::new(backend);
        db.execute(
            "CREATE EXTENSION citext; CREATE TABLE users (email citext PRIMARY KEY, logins int); \
             INSERT INTO users VALUES ('Ann', 0), ('bob', 0), ('Cy', 0)",
        );
        let (cache, users) = watched::<User>(&db, Loading::Full);
        db.execute("UPDATE users SET email = upper(email), logins = 1");
        cache.sync().unwrap();
        assert_eq!(
            users.get("Ann").unwrap().map(|it| (it.email.clone(), it.logins)),
            Some(("ANN".into(), 1))
        );
        assert_eq!(users.get_all().unwrap().len(), 3);
    }
}

#[test]
fn sqlite_timestamps_match_as_in_diesel() {
    diesel::table! { visits (id) { id -> Integer, at -> Timestamp } }
    #[derive(Queryable, Cached)]
    struct Visit {
        id: i32,
        #[daytank(index)]
        at: NaiveDateTime,
    }
    #[derive(Queryable, Cached)]
    #[diesel(table_name = visits, primary_key(at, id))]
    struct Keyed {
        id: i32,
        at: NaiveDateTime,
    }
    let db = TestDatabase::new(Backend::Sqlite);
    db.execute(
        "CREATE TABLE visits (id INTEGER PRIMARY KEY, at TIMESTAMP); INSERT INTO visits (at) VALUES \
         ('2024-01-02 03:04:05'), ('2024-01-02T03:04:05'), ('2024-01-02T03:04:05Z'), ('2024-01-02 03:04:05')",
    );
    let (visits, keyed) =
        (watched::<Visit>(&db, Loading::Full).1, watched::<Keyed>(&db, Loading::Full).1);
    let at = visits.get(&2).unwrap().unwrap().at;
    let plain = visits::table.filter(visits::at.eq(at)).select(visits::id);
    let plain: Vec<i32> = plain.load(&mut SqliteConnection::establish(db.url()).unwrap()).unwrap();
    assert_eq!(plain, [1, 4]);
    assert_eq!(
        Vec::from_iter(visits.get_by(Visit::BY_AT, at).unwrap().iter().map(|it| it.id)),
        plain
    );
    assert_eq!(
        Vec::from_iter((1..=4).filter(|&id| keyed.get(&(at, id)).unwrap().is_some())),
        plain
    );
    assert_eq!(keyed.get_all().unwrap().len(), 4);
}

#[test]
fn sqlite_keys_are_cached_as_print_schema_wrote_them() {
    diesel::table! { lines (rowid) { rowid -> Integer, body -> Text } }
    diesel::table! { posts (id) { id -> Nullable<Integer>, body -> Text } }
    #[derive(Clone, Queryable, Cached)]
    #[diesel(primary_key(rowid))]
    struct Line {
        #[daytank(generated)]
        rowid: i32,
        #[daytank(index)]
        body: String,
    }
    #[derive(Clone, Queryable, Cached)]
    struct Post {
        id: Option<i32>,
        body: String,
    }
    let db = TestDatabase::new(Backend::Sqlite);
    db.execute(
        "CREATE TABLE lines (body TEXT); INSERT INTO lines VALUES ('a'), ('b'), ('c'); \
         CREATE TABLE posts (id INTEGER PRIMARY KEY, body TEXT)",
    );
    let (cache, lines) = watched::<Line>(&db, Loading::Full);
    assert_eq!(lines.insert(&Line { rowid: 0, body: "d".into() }).unwrap().rowid, 4);
    lines.update(&3, |line| line.body = "C".into()).unwrap();
    for write in ["DELETE FROM lines WHERE body = 'a'", "VACUUM"] {
        db.execute(write);
        cache.sync().unwrap();
        let all = lines.get_all().unwrap();
        let all = Vec::from_iter(all.iter().map(|line| format!("{}{}", line.rowid, line.body)));
        assert_eq!(all, db.texts("SELECT rowid || body FROM lines"));
    }

    let (cache, posts) = watched::<Post>(&db, Loading::Full);
    assert_eq!(posts.insert(&Post { id: None, body: "a".into() }).unwrap().id, Some(1));
    db.execute("UPDATE posts SET body = 'b'");
    cache.sync().unwrap();
    assert_eq!(posts.get(&Some(1)).unwrap().unwrap().body, "b");
    assert!(posts.get(&None).unwrap().is_none());
    db.execute("DROP TABLE posts; CREATE TABLE posts (id INT, body TEXT); INSERT INTO posts VALUES (NULL, '')");
    let error = cache.table::<Post>().loading(Loading::Full).build().unwrap_err();
    assert!(error.to_string().contains("\"id\" holds NULL"), "{error}");
}

/// `VACUUM` can renumber a rowid, and the log notices that only of a key.
#[test]
fn a_rowid_outside_the_key_is_refused() {
    diesel::table! { words (word) { word -> Text, rowid -> Integer } }
    #[derive(Queryable, Cached)]
    #[diesel(primary_key(word))]
    struct Word {
        word: String,
        rowid: i32,
    }
    let db = TestDatabase::new(Backend::Sqlite);
    db.execute("CREATE TABLE words (word TEXT NOT NULL PRIMARY KEY)");
    let built = Daytank::open(db.url()).unwrap().table::<Word>().build();
    crate::failures::assert_error(built, daytank::ErrorKind::Schema, "rowid");
}
