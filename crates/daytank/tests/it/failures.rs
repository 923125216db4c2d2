//! Mistakes and outages give prompt errors that name the cause.

use std::time::Duration;

use daytank::{Daytank, Error, ErrorKind, Loading, Lru};
use daytank_testkit::{Backend, ChildProcess, Role, TestDatabase, backends};
use diesel::SqliteConnection;
use diesel::r2d2::{ConnectionManager, Pool};

use crate::accounts::{CREATE, HOUR, Position, each_bank, position};

#[track_caller]
pub(crate) fn assert_error<T>(result: Result<T, Error>, kind: ErrorKind, words: &str) {
    let Err(error) = result else { panic!("expected an error with {words:?}") };
    assert!(error.kind() == kind && error.to_string().contains(words), "{error:?}");
}

#[test]
fn an_unreachable_database_is_named_and_its_password_is_not() {
    let folder = tempfile::tempdir().unwrap();
    assert_error(
        Daytank::sqlite(folder.path().join("no/such.db")),
        ErrorKind::Unavailable,
        "such.db",
    );
    std::fs::write(folder.path().join("text"), [b'x'; 200]).unwrap();
    assert_error(
        Daytank::sqlite(folder.path().join("text")),
        ErrorKind::Persistence,
        "not a database",
    );
    assert_error(
        Daytank::open("oracle://u:hunter2@127.0.0.1/db"),
        ErrorKind::Configuration,
        "postgres://",
    );
    assert_error(Daytank::open("dbname=x password=hunter2"), ErrorKind::Configuration, "pairs");
    for (backend, name) in [
        (Backend::Postgres, "PostgreSQL"),
        (Backend::Mariadb, "MariaDB"),
        (Backend::Mysql, "MySQL"),
    ] {
        if !backends().contains(&backend) {
            continue;
        }
        let (proxy, url) = TestDatabase::new(backend).proxy();
        proxy.refuse();
        for password in ["hunter2", "hunter2%zz"] {
            let url = format!("{backend}://me:{password}@{}", url.split_once('@').unwrap().1);
            let error = Daytank::open(url).unwrap_err();
            assert!(!format!("{error} {error:?}").contains("hunter2"), "{error:?}");
            assert_error::<()>(
                Err(error),
                ErrorKind::Unavailable,
                &format!("cannot connect to {name}"),
            );
        }
    }
}

#[test]
fn a_missing_table_or_column_or_a_wrong_type_fails_the_build() {
    for backend in backends() {
        let db = TestDatabase::new(backend);
        let cache = Daytank::open(db.url()).unwrap();
        let build = || cache.table::<Position>().loading(Loading::Lazy).build();
        assert_error(build(), ErrorKind::Schema, "does not exist");
        db.execute(&CREATE.replace("note TEXT,", ""));
        assert_error(build(), ErrorKind::Schema, "no column \"note\"");
        for wrong in ["amount TEXT", "amount DOUBLE PRECISION"] {
            db.execute(&format!(
                "DROP TABLE positions; {}",
                CREATE.replace("amount BIGINT", wrong)
            ));
            assert_error(build(), ErrorKind::Schema, "\"amount\"");
        }
    }
}

#[test]
fn a_value_of_the_wrong_type_is_an_error_that_does_not_quote_it() {
    let db = TestDatabase::new(Backend::Sqlite);
    db.execute(&format!("{CREATE} INSERT INTO positions VALUES (1, 'a', 'secret', NULL, 1)"));
    let table = Daytank::open(db.url()).unwrap().table::<Position>().build().unwrap();
    assert!(!format!("{:?}", table.get_all().unwrap_err()).contains("secret"));
    assert_error(table.get(&1), ErrorKind::Schema, "\"amount\"");
}

#[test]
fn an_exhausted_pool_is_named_and_the_next_call_works() {
    each_bank(3, |bank| {
        let builder = bank.builder().pool_size(1).connection_timeout(Duration::from_secs(1));
        let cache = builder.open().unwrap();
        let table = cache.table::<Position>().loading(Loading::Lazy).build().unwrap();
        assert_error(
            cache.transaction(|_| table.get(&1)),
            ErrorKind::Unavailable,
            "pool is exhausted",
        );
        assert!(table.get(&1).unwrap().is_some());
    });
}

#[test]
fn a_failed_read_is_never_an_empty_one() {
    each_bank(3, |bank| {
        let table = bank.table(Loading::Lazy);
        bank.db.execute("ALTER TABLE positions RENAME TO away");
        assert_error(table.get(&1), ErrorKind::Persistence, "positions");
        assert_error(table.get_by(Position::BY_ACCOUNT, "a1"), ErrorKind::Persistence, "positions");
        assert_error(table.iter().next().unwrap(), ErrorKind::Persistence, "positions");
        bank.db.execute("ALTER TABLE away RENAME TO positions");
        bank.check(&table);
    });
}

#[test]
fn an_in_memory_database_is_refused_unless_its_pool_has_one_connection() {
    let pool = |size| {
        Pool::builder()
            .max_size(size)
            .build(ConnectionManager::<SqliteConnection>::new(":memory:"))
            .unwrap()
    };
    for refused in [
        Daytank::sqlite(":memory:"),
        Daytank::open("file:x?mode=memory"),
        Daytank::from_pool(pool(4)),
    ] {
        assert_error(refused, ErrorKind::Configuration, "in-memory");
    }
    let pool = pool(1);
    diesel::connection::SimpleConnection::batch_execute(&mut pool.get().unwrap(), CREATE).unwrap();
    let table = Daytank::from_pool(pool).unwrap().table::<Position>().build().unwrap();
    table.insert(&position(1, "a", 5)).unwrap();
    assert_eq!(table.get_all().unwrap().len(), 1);
}

#[test]
fn the_applications_own_pool_serves_reads_writes_and_watching() {
    each_bank(20, |bank| {
        let url = bank.db.url();
        let cache = match bank.db.backend() {
            #[cfg(feature = "postgres")]
            Backend::Postgres => Daytank::from_pool(
                Pool::builder()
                    .max_size(3)
                    .build(ConnectionManager::<diesel::PgConnection>::new(url))
                    .unwrap(),
            ),
            #[cfg(feature = "mariadb")]
            Backend::Mariadb => Daytank::from_pool(
                Pool::builder()
                    .max_size(3)
                    .build(ConnectionManager::<diesel::MariadbConnection>::new(url))
                    .unwrap(),
            ),
            #[cfg(feature = "mysql")]
            Backend::Mysql => Daytank::from_pool(
                Pool::builder()
                    .max_size(3)
                    .build(ConnectionManager::<diesel::MysqlConnection>::new(url))
                    .unwrap(),
            ),
            _ => Daytank::from_pool(
                Pool::new(ConnectionManager::<SqliteConnection>::new(url)).unwrap(),
            ),
        };
        let cache = cache.unwrap();
        cache.install_triggers::<Position>().unwrap();
        let table = cache.table::<Position>().chunk_rows(3).watch().build().unwrap();
        table.update(&1, |row| row.amount = 0).unwrap();
        bank.db.execute("DELETE FROM positions WHERE id = 2");
        cache.sync().unwrap();
        bank.check(&table);
    });
}

#[test]
fn conflicting_settings_are_refused_with_the_reason() {
    each_bank(0, |bank| {
        let cache = bank.open();
        let table = || cache.table::<Position>();
        let refused = [
            (table().chunk_rows(0), "chunk_rows"),
            (table().policy(Lru::default()), "needs a budget"),
            (table().serve_stale_for(HOUR), "watched"),
            (table().time_to_live(Duration::ZERO), "time_to_live"),
            (table().max_staleness(Duration::from_millis(20)), "poll_interval"),
            (table().loading(Loading::Off).snapshots(), "Off"),
        ];
        for (builder, words) in refused {
            assert_error(builder.build(), ErrorKind::Configuration, words);
        }
        assert_error(bank.builder().pool_size(0).open(), ErrorKind::Configuration, "pool_size");
        assert_error(Daytank::builder().open(), ErrorKind::Configuration, "url");
    });
}

#[test]
fn eight_processes_open_one_fresh_database_together() {
    if let Some(role) = Role::current() {
        role.say("ready");
        role.hear();
        let cache = Daytank::open(role.argument()).unwrap();
        role.say("open");
        role.hear();
        cache.install_triggers::<Position>().unwrap();
        let table = cache.table::<Position>().watch().build().unwrap();
        table.insert(&position(role.name().parse().unwrap(), "a", 0)).unwrap();
        return;
    }
    for backend in backends() {
        let db = TestDatabase::new(backend);
        let mut children =
            Vec::from_iter((0..8).map(|n| ChildProcess::spawn(&n.to_string(), db.url())));
        for word in ["ready", "open"] {
            children.iter_mut().for_each(|child| assert_eq!(child.hear(), word));
            if word == "open" {
                db.execute(CREATE);
            }
            children.iter_mut().for_each(|child| child.say("go"));
        }
        children.into_iter().for_each(ChildProcess::join);
        assert_eq!(db.integer("SELECT count(*) FROM positions"), 8);
    }
}
