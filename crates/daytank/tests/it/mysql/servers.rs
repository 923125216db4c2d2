//! Servers that are set up in other ways, or reached through the other one's connection.

use daytank::{Daytank, ErrorKind, Loading};
use daytank_testkit::{Backend, DatabaseServer, Durability, TestDatabase, backends, eventually};

use crate::accounts::{Bank, HOUR, Position, watched};
use crate::failures::assert_error;

/// Runs a test on a server of its own.
fn on_own(backend: Backend, options: &str, test: impl FnOnce(&std::sync::Arc<DatabaseServer>)) {
    if backends().contains(&backend) {
        test(&DatabaseServer::start_with(backend, Durability::Off, options));
    }
}

#[cfg(all(feature = "mariadb", feature = "mysql"))]
#[test]
fn either_connection_reaches_either_server() {
    use crate::accounts::position;

    super::on_both(6, |bank| {
        let other =
            if bank.db.backend() == Backend::Mysql { Backend::Mariadb } else { Backend::Mysql };
        let url = format!("{other}://{}", bank.db.url().split_once("://").unwrap().1);
        bank.db.execute("ALTER TABLE positions ADD CHECK (amount >= 0)");
        with_connection!(other, Conn, {
            use diesel::r2d2::{ConnectionManager, Pool};
            let pool = Pool::builder().max_size(4).build(ConnectionManager::<Conn>::new(&url));
            let cache = bank.builder().pool(pool.unwrap()).poll_interval(HOUR).open().unwrap();
            cache.install_triggers::<Position>().unwrap();
            let (table, ordinary) = (watched(&cache, Loading::Full), bank.open_by_hand());
            let (seen, objects) = (watched(&ordinary, Loading::Full), cache.objects::<i64>("n"));
            table.upsert(&position(7, "a", 1)).unwrap();
            table.update(&1, |row| row.amount += 1).unwrap();
            assert!(table.remove(&2).unwrap());
            assert_error(table.insert(&position(8, "a", -1)), ErrorKind::Constraint, "constraint");
            bank.db.execute("UPDATE positions SET amount = 0 WHERE id = 3");
            for (cache, table) in [(&cache, &table), (&ordinary, &seen)] {
                cache.sync().unwrap();
                bank.check(table);
                assert_eq!(cache.view().unwrap().table(table).unwrap().len(), 6);
            }
            let queries = cache.queries::<Conn>().max_staleness(2 * HOUR).build().unwrap();
            let count = diesel::QueryDsl::count(crate::accounts::positions::table);
            assert_eq!(*queries.load::<i64>(count).unwrap(), [6]);
            let objects = objects.build().unwrap();
            objects.put("k", &1).and_then(|()| objects.flush()).unwrap();
            assert_eq!(bank.db.integer("SELECT count(*) FROM __daytank_objects"), 1);
        });
    });
}

#[test]
fn a_galera_node_is_refused_with_the_reason() {
    if !backends().contains(&Backend::Mariadb) {
        return;
    }
    let provider = std::path::Path::new("/usr/lib/galera/libgalera_smm.so");
    let found = provider.exists().then_some(provider.display());
    let Some(provider) = daytank_testkit::required(found, "Galera was not found") else { return };
    let options = format!(
        "--wsrep-on --wsrep-provider={provider} --wsrep-cluster-address=gcomm:// --binlog-format=ROW \
         --wsrep-node-address=127.0.0.1 --innodb-autoinc-lock-mode=2 --innodb-doublewrite=1 \
         --wsrep-provider-options=gmcast.listen_addr=tcp://127.0.0.1:0;gcache.size=1M"
    );
    on_own(Backend::Mariadb, &options, |server| {
        assert_error(Daytank::open(server.url("mysql")), ErrorKind::Configuration, "Galera");
    });
}

#[test]
fn a_user_who_may_not_create_triggers_is_told_why_and_loses_none() {
    on_own(Backend::Mysql, "--skip-log-bin-trust-function-creators", |server| {
        let bank = Bank::on(TestDatabase::on(server), 3);
        bank.db.execute(
            "CREATE USER app@'127.0.0.1'; GRANT PROCESS ON *.* TO app@'127.0.0.1'; \
             GRANT ALL ON * TO app@'127.0.0.1'",
        );
        let url = bank.db.url().replace("root@", "app@");
        let cache = bank.builder().url(&url).poll_interval(HOUR).open().unwrap();
        assert_error(cache.install_triggers::<Position>(), ErrorKind::Schema, "SUPER privilege");

        bank.open_by_hand();
        cache.install_triggers::<Position>().unwrap();
        let up = cache.trigger_sql::<Position>().unwrap().up().to_owned();
        daytank_testkit::TestConnection::open(&url).try_execute(&up).unwrap_err();
        let table = watched(&cache, Loading::Full);
        bank.db.execute("UPDATE positions SET amount = 0");
        cache.sync().unwrap();
        bank.check(&table);
    });
}

#[test]
fn what_a_replica_applies_is_never_passed_over() {
    // The source starts first, so its ticks lie below any of the replica's.
    on_own(Backend::Mysql, "--server-id=1", |source| {
        let bank = Bank::on(TestDatabase::on(source), 3);
        bank.open_by_hand();
        on_own(Backend::Mysql, "--server-id=2 --relay-log=relay", |replica| {
            let name = bank.db.text("SELECT database()");
            let mut admin = daytank_testkit::TestConnection::open(&replica.url("mysql"));
            admin.execute(&format!(
                "CHANGE REPLICATION SOURCE TO SOURCE_HOST = '127.0.0.1', SOURCE_PORT = {}, \
                 SOURCE_USER = 'root', SOURCE_LOG_FILE = 'binlog.000001', SOURCE_LOG_POS = 4; START REPLICA",
                source.port()
            ));
            let mut apply = |amount: i64, then: &str| {
                bank.db.execute(&format!("UPDATE positions SET amount = {amount}"));
                let arrived =
                    format!("SELECT 1 FROM {name}.positions WHERE amount = {amount} LIMIT 1");
                admin.execute("START REPLICA");
                eventually(|| {
                    admin.try_execute(&arrived).is_ok() && !admin.texts(&arrived).is_empty()
                });
                admin.execute(then);
            };
            // A write of the replica's own takes its readers past the source's ticks.
            apply(1, &format!("STOP REPLICA; UPDATE {name}.positions SET amount = 2 WHERE id = 1"));
            let cache = bank.builder().url(replica.url(&name)).poll_interval(HOUR).open().unwrap();
            let table = watched(&cache, Loading::Full);
            apply(3, "STOP REPLICA");
            cache.sync().unwrap();
            bank.check(&table);

            apply(4, "DO 0");
            cache.sync().unwrap();
            assert!(format!("{:?}", cache.health()).contains("watch the primary"));
            apply(5, "DO 0");
            bank.clock.advance(3 * HOUR);
            cache.sync().unwrap();
            bank.check(&table);
        });
    });
}
