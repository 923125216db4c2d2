use std::sync::Arc;
use std::time::Duration;

use daytank_dao::{ConnectionSettings, Database, sqlite_store};
use daytank_model::ObjectChange::{Put, Remove};
use daytank_model::{ErrorKind, ObjectMeta, ObjectStore, Result, Tenure, check_object_store};
use daytank_testkit::{Backend, ChildProcess, Role, TestDatabase, backends};

fn open(url: &str) -> Result<Arc<dyn ObjectStore>> {
    Database::open(url, ConnectionSettings::default())?.object_store()
}

#[test]
fn the_store_conforms() {
    for backend in backends() {
        check_object_store(&*open(TestDatabase::new(backend).url()).unwrap()).unwrap();
    }
}

/// On SQLite, the transaction that fills the pool would have the write lock too.
#[test]
fn a_full_pool_does_not_keep_a_holder_from_answering_a_challenge() {
    for backend in backends().into_iter().filter(|backend| !matches!(backend, Backend::Sqlite)) {
        let (server, mut settings) = (TestDatabase::new(backend), ConnectionSettings::default());
        settings.pool_size = 1;
        let database = Database::open(server.url(), settings).unwrap();
        let store = database.object_store().unwrap();
        let control = store.control().unwrap();
        let [marked, wiped] = ["marked", "wiped"].map(|note| Tenure::new(1, note.into()));
        assert!(control.swap("s", None, Some(&marked)).unwrap());
        let _busy = database.begin().unwrap();
        assert!(control.swap("s", Some(&marked), Some(&wiped)).unwrap());
        assert_eq!(control.head("s").unwrap().unwrap().0, wiped);
    }
}

#[test]
fn a_local_file_keeps_objects_between_openings() {
    let database = TestDatabase::new(Backend::Sqlite);
    let path = std::path::Path::new(database.url()).with_file_name("new.db");
    sqlite_store(&path).unwrap().write("s", &[Put("k", b"v", ObjectMeta::default())]).unwrap();
    assert_eq!(sqlite_store(&path).unwrap().read("s", "k").unwrap().unwrap().value, b"v");
}

#[test]
fn migrations_leave_diesels_alone_and_refuse_a_newer_schema() {
    for backend in backends() {
        let database = TestDatabase::new(backend);
        database.execute(
            "CREATE TABLE __diesel_schema_migrations (version TEXT);
             INSERT INTO __diesel_schema_migrations VALUES ('20260101')",
        );
        open(database.url()).unwrap();
        open(database.url()).unwrap();
        let tables = database.texts(match backend {
            Backend::Sqlite => "SELECT name FROM sqlite_master WHERE type = 'table' ORDER BY 1",
            Backend::Postgres => "SELECT relname FROM pg_stat_user_tables ORDER BY 1",
            Backend::Mariadb | Backend::Mysql => {
                "SELECT table_name FROM information_schema.tables WHERE table_schema = database() \
                 AND table_name <> '__daytank_object_fences' ORDER BY BINARY table_name"
            }
        });
        let own = ["migrations", "object_log", "object_sets", "objects"];
        assert_eq!(tables[..4], own.map(|name| format!("__daytank_{name}")));
        assert_eq!(tables[4..], ["__diesel_schema_migrations"]);
        assert_eq!(database.text("SELECT version FROM __diesel_schema_migrations"), "20260101");

        database.execute("UPDATE __daytank_migrations SET version = 99");
        let error = open(database.url()).err().unwrap();
        assert_eq!(error.kind(), ErrorKind::Schema);
        assert!(error.to_string().contains("version 99"), "{error}");
    }
}

#[test]
fn eight_processes_open_one_fresh_database_together() {
    if let Some(role) = Role::current() {
        while let Some(url) = role.hear() {
            let put = Put("k", b"v", ObjectMeta::default());
            open(&url).unwrap().write(role.argument(), &[put]).unwrap();
            role.say("done");
        }
        return;
    }
    let mut children: Vec<_> =
        (0..8).map(|n| ChildProcess::spawn("opener", &n.to_string())).collect();
    for backend in backends().repeat(3) {
        let database = TestDatabase::new(backend);
        children.iter_mut().for_each(|child| child.say(database.url()));
        children.iter_mut().for_each(|child| assert_eq!(child.hear(), "done"));
        assert_eq!(database.integer("SELECT count(*) FROM __daytank_objects"), 8);
    }
    children.into_iter().for_each(ChildProcess::join);
}

#[test]
fn a_commit_that_was_given_up_on_cannot_land_after_a_later_removal() {
    for backend in backends().into_iter().filter(|backend| *backend == Backend::Postgres) {
        let database = TestDatabase::new(backend);
        open(database.url()).unwrap();
        let mut settings = ConnectionSettings::default();
        settings.statement_timeout = Duration::from_secs(1);
        let store = Database::open(database.url(), settings).unwrap().object_store().unwrap();
        // The trigger holds up an insert's commit for as long as this test has the lock.
        let mut blocker = database.connect();
        blocker.execute(
            "CREATE FUNCTION hold() RETURNS trigger LANGUAGE plpgsql AS
                 'BEGIN PERFORM pg_advisory_xact_lock(1); RETURN NULL; END';
             CREATE CONSTRAINT TRIGGER hold AFTER INSERT ON __daytank_objects
                 INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION hold();
             SELECT pg_advisory_lock(1)",
        );
        let error = store.write("s", &[Put("k", b"old", ObjectMeta::default())]).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::UnknownOutcome);
        assert!(store.write("s", &[Remove("k")]).is_err());

        blocker.execute("SELECT pg_advisory_unlock(1)");
        assert_eq!(store.write("s", &[Remove("k")]).unwrap().objects, 1);
        assert_eq!(database.integer("SELECT count(*) FROM __daytank_objects"), 0);
    }
}

#[test]
fn a_value_above_the_packet_limit_is_refused_by_name() {
    for backend in backends().into_iter().filter(|backend| backend.is_mysql_like()) {
        let database = TestDatabase::new(backend);
        let store = open(database.url()).unwrap();
        let value = vec![7; database.integer("SELECT @@max_allowed_packet") as usize];
        let fitting = &value[4096..];
        store.write("s", &[Put("k", fitting, ObjectMeta::default())]).unwrap();
        let error = store.write("s", &[Put("k", &value, ObjectMeta::default())]).unwrap_err();
        assert!(error.to_string().contains("max_allowed_packet"), "{error}");
        assert!(store.read("s", "k").unwrap().unwrap().value == fitting);
    }
}

#[test]
fn a_new_store_on_mysql_or_mariadb_waits_for_the_writers_before_it() {
    for backend in backends().into_iter().filter(|backend| backend.is_mysql_like()) {
        let database = TestDatabase::new(backend);
        let earlier = open(database.url()).unwrap();
        let mut blocker = database.connect();
        blocker.execute(
            "CREATE TRIGGER hold AFTER INSERT ON __daytank_objects FOR EACH ROW \
             DO get_lock(database(), 60); DO get_lock(database(), 0)",
        );
        let await_query = |pattern: &str| {
            let running = format!(
                "SELECT count(*) FROM information_schema.processlist WHERE db = database() \
                 AND id <> connection_id() AND info LIKE '{pattern}'"
            );
            daytank_testkit::eventually(|| database.integer(&running) == 1);
        };
        std::thread::scope(|scope| {
            scope.spawn(|| earlier.write("s", &[Put("k", b"old", ObjectMeta::default())]).unwrap());
            await_query("DO get_lock%");
            let later = scope.spawn(|| open(database.url()).unwrap().read("s", "k").unwrap());
            await_query("%fences%FOR UPDATE");
            drop(blocker);
            assert_eq!(later.join().unwrap().unwrap().value, b"old");
        });
    }
}
