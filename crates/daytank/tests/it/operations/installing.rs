//! Installing makes it right, and uninstalling leaves nothing.

use daytank::{ErrorKind, Loading};
use daytank_testkit::Backend;

use super::{BOUND, CHANGES, GRANTS, on, on_postgres, role, rows_reloaded};
use crate::accounts::{Bank, CREATE, HOUR, Position, each_bank, position, watched};
use crate::failures::assert_error;

/// Scripts that keep changes from being logged, or from being read.
fn sabotage(bank: &Bank) -> Vec<String> {
    let scripts: &[&str] = match bank.db.backend() {
        Backend::Sqlite => &[
            "ALTER TABLE positions RENAME id TO old_id; ALTER TABLE positions ADD id BIGINT; UPDATE positions SET id = old_id + 100",
            "CREATE TRIGGER mute BEFORE INSERT ON LOG BEGIN SELECT RAISE(IGNORE); END",
            "DROP TRIGGER UPDATER; CREATE TRIGGER UPDATER AFTER UPDATE ON positions BEGIN SELECT 1; END",
            "ALTER TABLE positions RENAME TO old; CREATE TABLE positions AS SELECT * FROM old",
        ],
        Backend::Postgres => &[
            "ALTER TABLE positions DISABLE TRIGGER UPDATER",
            "ALTER TABLE positions ENABLE TRIGGER ALL",
            "CREATE RULE mute AS ON INSERT TO LOG DO INSTEAD NOTHING",
            "CREATE FUNCTION mute() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END'; \
             CREATE TRIGGER mute BEFORE INSERT ON LOG FOR EACH ROW EXECUTE FUNCTION mute()",
            "ALTER TABLE LOG ALTER xid SET DEFAULT '1'",
            "DO $$ BEGIN EXECUTE format('CREATE OR REPLACE FUNCTION %s RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER AS %L', \
             (SELECT tgfoid::regprocedure FROM pg_trigger WHERE tgname = 'UPDATER'), 'BEGIN RETURN NULL; END'); END $$",
            "DROP TABLE LOG",
            "DROP TABLE __daytank_log_v1",
            "ALTER TABLE positions RENAME TO old; CREATE TABLE positions AS SELECT * FROM old",
        ],
        Backend::Mariadb | Backend::Mysql => &[
            "CREATE TRIGGER mute BEFORE INSERT ON LOG FOR EACH ROW SET NEW.watch = ''",
            "DROP TRIGGER UPDATER; CREATE TRIGGER UPDATER AFTER UPDATE ON positions FOR EACH ROW DO 1",
            "ALTER TABLE LOG ENGINE = MyISAM",
            "DROP TABLE __daytank_log_v1",
            "RENAME TABLE positions TO old; CREATE TABLE positions AS SELECT * FROM old",
        ],
    };
    let updater = bank.db.text(match bank.db.backend() {
        Backend::Sqlite => "SELECT name FROM sqlite_master WHERE name GLOB '*[0-9a-f]_update' AND type = 'trigger'",
        Backend::Postgres => "SELECT tgname FROM pg_trigger WHERE tgname LIKE '%\\_update'",
        Backend::Mariadb | Backend::Mysql => "SELECT trigger_name FROM information_schema.triggers WHERE trigger_schema = database() \
             AND event_manipulation = 'UPDATE'",
    });
    scripts
        .iter()
        .map(|script| script.replace("UPDATER", &updater).replace("LOG", CHANGES))
        .collect()
}

#[test]
fn whatever_is_wrong_shows_in_health_gives_no_stale_row_and_is_repaired() {
    each_bank(4, |bank| {
        let cache = bank.open_by_hand();
        let table = watched(&cache, Loading::Full);
        for script in sabotage(bank) {
            println!("after {script}");
            bank.db.execute(&script);
            for _ in 0..2 {
                bank.db.execute("UPDATE positions SET amount = amount + 1");
                cache.sync().unwrap();
                bank.check(&table);
            }
            let health = format!("{:?}", cache.health());
            assert!(health.contains("install_triggers"), "{health}");

            cache.install_triggers::<Position>().unwrap();
            rows_reloaded(&cache, &table);
            bank.db.execute("UPDATE positions SET amount = amount + 1 WHERE id % 100 = 2");
            assert_eq!(rows_reloaded(&cache, &table), 1, "{:?}", cache.health());
            bank.check(&table);
        }
    });
}

#[test]
fn installing_needs_no_rights_when_all_is_well() {
    on_postgres(|bank| {
        let admin = bank.open_by_hand();
        let (_, url) = role(bank, GRANTS);
        let cache = bank.builder().url(url).poll_interval(HOUR).open().unwrap();
        cache.install_triggers::<Position>().unwrap();
        let table = watched(&cache, Loading::Full);
        assert!(table.remove(&1).unwrap());

        bank.db.execute(&format!(
            "ALTER TABLE {CHANGES} ENABLE ROW LEVEL SECURITY; UPDATE positions SET amount = 0"
        ));
        cache.sync().unwrap();
        bank.check(&table);
        assert!(
            cache.health().problem().unwrap().to_string().contains("DISABLE ROW LEVEL SECURITY")
        );
        bank.db.execute(&format!("ALTER TABLE {CHANGES} DISABLE ROW LEVEL SECURITY"));
        admin.remove_triggers::<Position>().unwrap();
        assert_error(
            cache.install_triggers::<Position>(),
            ErrorKind::Persistence,
            "cannot install",
        );
    });
    on(&[Backend::Sqlite], |bank| {
        let _keeps_the_files = bank.open_by_hand();
        let read_only =
            bank.builder().url(format!("file:{}?mode=ro", bank.db.url())).open().unwrap();
        read_only.install_triggers::<Position>().unwrap();
    });
    on(&[Backend::Mariadb, Backend::Mysql], |bank| {
        bank.open_by_hand();
        let name = bank.db.text("SELECT database()");
        let grant =
            |rights: &str| bank.db.execute(&format!("GRANT {rights} TO app_{name}@'127.0.0.1'"));
        bank.db.execute(&format!("CREATE USER app_{name}@'127.0.0.1'"));
        grant(&format!("SELECT, TRIGGER ON {name}.*"));
        let url = bank.db.url().replace("root@", &format!("app_{name}@"));
        let install = || bank.builder().url(&url).open().unwrap().install_triggers::<Position>();
        assert_error(install(), ErrorKind::Schema, "GRANT PROCESS");
        grant("PROCESS ON *.*");
        install().unwrap();
    });
}

#[test]
fn one_migration_serves_each_tenant() {
    on_postgres(|bank| {
        let sql = bank.open().trigger_sql::<Position>().unwrap();
        for tenant in ["one", "\"two's\""] {
            let path = format!("SET search_path = {tenant};");
            bank.db.execute(&format!(
                "CREATE SCHEMA {tenant}; {path} {CREATE} {} {}",
                sql.up(),
                sql.up()
            ));
            let encoded = tenant.replace('"', "%22").replace('\'', "%27");
            let url = format!("{}?options=-csearch_path%3D{encoded}", bank.db.url());
            let cache = bank.builder().url(url).poll_interval(HOUR).open().unwrap();
            let table = watched(&cache, Loading::Full);
            bank.db
                .execute(&format!("INSERT INTO {tenant}.positions VALUES (1, 'own', 0, NULL, 1)"));
            cache.install_triggers::<Position>().unwrap();
            assert_eq!(rows_reloaded(&cache, &table), 1);
            bank.db.execute(&format!("{path} {}", sql.down()));
        }
        assert_eq!(
            bank.db
                .integer("SELECT count(*) FROM pg_trigger WHERE starts_with(tgname, '__daytank')"),
            0
        );
        assert_eq!(bank.db.text(&format!("SELECT to_regclass('{CHANGES}') IS NULL")), "true");
    });
}

#[test]
fn inheritance_and_new_partitions_are_watched() {
    on_postgres(|bank| {
        let child = |name: &str, id| {
            format!(
                "CREATE TABLE {name} (extra int) INHERITS (positions); INSERT INTO {name} VALUES ({id}, 'c', 0, NULL, 1)"
            )
        };
        bank.db.execute(&child("child", 7));
        let cache = bank.open_by_hand();
        let table = watched(&cache, Loading::Full);
        let follows = |script: &str, rows| {
            bank.db.execute(script);
            assert_eq!(rows_reloaded(&cache, &table), rows, "{script}");
            bank.check(&table);
        };
        follows("UPDATE child SET amount = 1", 1);
        follows("UPDATE positions SET amount = 2 WHERE id > 5", 2);
        follows(&child("later", 8), 8);
        follows("UPDATE later SET amount = 3", 8);
        assert!(cache.health().blind_spots()[0].contains("later"));
        cache.install_triggers::<Position>().unwrap();
        follows("SELECT 1", 8);
        follows("UPDATE later SET amount = 4", 1);

        // Under a parent, its rows can be written with no statement on the table itself.
        bank.db.execute(&format!(
            "DROP TABLE child, later; {} ALTER TABLE whole ATTACH PARTITION positions FOR VALUES FROM (0) TO (50)",
            CREATE.replace("positions", "whole").replace(';', " PARTITION BY RANGE (id);")
        ));
        follows("UPDATE whole SET amount = 5", 6);
        follows("UPDATE whole SET amount = 6", 6);
        cache.install_triggers::<Position>().unwrap();
        follows("SELECT 1", 6);
        follows("UPDATE whole SET amount = 7 WHERE id = 1", 1);

        bank.db
            .execute("ALTER TABLE positions RENAME TO low; ALTER TABLE whole RENAME TO positions");
        cache.install_triggers::<Position>().unwrap();
        follows("CREATE TABLE high PARTITION OF positions FOR VALUES FROM (50) TO (99)", 6);
        follows("INSERT INTO high VALUES (50, 'h', 0, NULL, 1)", 1);
        follows("UPDATE low SET amount = 8 WHERE id = 1", 1);
        follows(
            "SET session_replication_role = replica; UPDATE low SET amount = 9 WHERE id = 1",
            1,
        );

        // A partition that was detached gets triggers of its own, and leaves its parent's alone.
        follows("ALTER TABLE positions DETACH PARTITION low", 1);
        let up = cache.trigger_sql::<Position>().unwrap().up().replace("\"positions\"", "low");
        bank.db.execute(&up);
        follows("UPDATE low SET amount = 10", 0);
        follows("UPDATE high SET amount = 10", 1);
    });
}

#[test]
fn the_advice_for_a_table_without_a_model_can_be_followed() {
    each_bank(0, |bank| {
        bank.db
            .execute("CREATE TABLE \"Odd.name\" (n BIGINT); INSERT INTO \"Odd.name\" VALUES (1)");
        let cache = bank.open_by_hand();
        let ask = super::blind_spots::asker(bank, &cache, false);
        let name = if bank.db.backend().is_mysql_like() { "`Odd.name`" } else { "\"Odd.name\"" };
        let advice = ask(&format!("SELECT n FROM {name}")).unwrap_err().to_string();
        let quoted =
            advice.split_once("install_triggers_on(").unwrap().1.split_once("), or").unwrap().0;
        cache.install_triggers_on(&serde_json::from_str::<String>(quoted).unwrap()).unwrap();
        assert_eq!(ask(&format!("SELECT n FROM {name}")).unwrap(), 1);
    });
}

#[test]
fn uninstalling_leaves_the_database_as_it_was() {
    each_bank(3, |bank| {
        let schema = || {
            bank.db.texts(match bank.db.backend() {
                Backend::Sqlite => "SELECT name FROM sqlite_master ORDER BY 1",
                Backend::Postgres => "SELECT relname FROM pg_class WHERE oid >= 16384 UNION SELECT proname FROM pg_proc \
                     WHERE oid >= 16384 UNION SELECT tgname FROM pg_trigger ORDER BY 1",
                Backend::Mariadb | Backend::Mysql => "SELECT table_name FROM information_schema.tables WHERE table_schema = database() \
                     UNION SELECT trigger_name FROM information_schema.triggers WHERE trigger_schema = database()",
            })
        };
        let before = schema();
        for by_migration in [false, true] {
            let cache = bank.open_by_hand();
            cache.install_triggers_on("positions").unwrap();
            let database = daytank_dao::Database::open(bank.db.url(), Default::default()).unwrap();
            database.object_store().unwrap();
            database.receipts().maintain(0).unwrap();
            let table = cache.table::<Position>().max_staleness(BOUND).build().unwrap();
            table.insert(&position(9, "gone", 0)).and_then(|_| table.remove(&9)).unwrap();
            match by_migration {
                true => bank.db.execute(&cache.uninstall_sql().unwrap()),
                false => cache.uninstall().unwrap(),
            }
            assert_eq!(schema(), before);
            bank.db.execute("UPDATE positions SET amount = amount + 1");
            cache.sync().unwrap();
            bank.check(&table);
            cache.uninstall().unwrap();
        }
    });
}
