use std::path::Path;

use daytank_testkit::{
    Backend, ChildProcess, DatabaseServer, Durability, Role, TestConnection, TestDatabase,
    backends, eventually,
};

fn servers() -> impl Iterator<Item = Backend> {
    backends().into_iter().filter(|&backend| backend != Backend::Sqlite)
}

#[test]
fn a_stopped_or_killed_server_keeps_its_address_and_data() {
    for backend in servers() {
        let server = DatabaseServer::start(backend, Durability::Ordinary);
        let database = TestDatabase::on(&server);
        database.execute("CREATE TABLE t AS SELECT 7 AS n");
        for end in [DatabaseServer::stop, DatabaseServer::kill] {
            end(&server);
            assert!(TestConnection::try_open(database.url()).is_err());
            server.resume();
            assert_eq!(database.integer("SELECT n FROM t"), 7);
        }
        let flushes = match backend {
            Backend::Postgres => "SELECT current_setting('fsync')::bool::int",
            _ => "SELECT @@innodb_flush_log_at_trx_commit",
        };
        assert_eq!(database.integer(flushes), 1);
    }
}

#[test]
fn a_killed_process_leaves_no_server_behind() {
    if let Some(role) = Role::current() {
        let database = TestDatabase::new(role.argument().parse().unwrap());
        role.say(&database.text(match database.backend() {
            Backend::Postgres => "SELECT current_setting('data_directory')",
            _ => "SELECT @@datadir",
        }));
        role.say(database.url());
        role.hear();
        return;
    }
    for backend in servers() {
        let mut child = ChildProcess::spawn("owner", backend.name());
        let (folder, url) = (child.hear(), child.hear());
        assert!(Path::new(&folder).exists());
        child.kill();
        eventually(|| !Path::new(&folder).exists());
        assert!(TestConnection::try_open(&url).is_err());
    }
}

#[test]
fn a_commit_whose_reply_is_cut_still_happens() {
    for backend in servers() {
        let database = TestDatabase::new(backend);
        database.execute("CREATE TABLE t (n INTEGER)");
        let (proxy, url) = database.proxy();
        let mut connection = TestConnection::open(&url);
        proxy.cut_after("COMMIT");
        connection.execute("BEGIN; INSERT INTO t VALUES (1)");
        assert!(connection.try_execute("COMMIT").is_err());
        eventually(|| database.integer("SELECT count(*) FROM t") == 1);
    }
}
