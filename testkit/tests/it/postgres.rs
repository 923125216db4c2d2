use std::path::Path;

use daytank_testkit::{
    Backend, ChildProcess, Durability, PostgresServer, Role, TestDatabase, backends, eventually,
};
use diesel::{Connection, PgConnection};

fn is_skipped() -> bool {
    !backends().contains(&Backend::Postgres)
}

#[test]
fn a_restarted_server_keeps_its_address_and_data() {
    if is_skipped() {
        return;
    }
    let server = PostgresServer::start(Durability::Ordinary);
    let database = TestDatabase::on(&server);
    database.execute("CREATE TABLE t AS SELECT 7 AS n");
    server.stop();
    assert!(PgConnection::establish(database.url()).is_err());
    server.resume();
    assert_eq!(database.integer("SELECT n FROM t"), 7);
    assert_eq!(database.text("SELECT current_setting('fsync')"), "on");
}

#[test]
fn a_killed_process_leaves_no_server_behind() {
    if let Some(role) = Role::current() {
        let database = TestDatabase::new(Backend::Postgres);
        role.say(&database.text("SELECT current_setting('data_directory')"));
        role.say(database.url());
        role.hear();
        return;
    }
    if is_skipped() {
        return;
    }
    let mut child = ChildProcess::spawn("owner", "");
    let (folder, url) = (child.hear(), child.hear());
    assert!(Path::new(&folder).exists());
    child.kill();
    eventually(|| !Path::new(&folder).exists());
    assert!(PgConnection::establish(&url).is_err());
}

#[test]
fn a_commit_whose_reply_is_cut_still_happens() {
    if is_skipped() {
        return;
    }
    let database = TestDatabase::new(Backend::Postgres);
    database.execute("CREATE TABLE t (n INTEGER)");
    let (proxy, url) = database.proxy();
    let mut connection = daytank_testkit::TestConnection::open(&url);
    proxy.cut_after("COMMIT");
    connection.execute("BEGIN; INSERT INTO t VALUES (1)");
    assert!(connection.try_execute("COMMIT").is_err());
    eventually(|| database.integer("SELECT count(*) FROM t") == 1);
}
