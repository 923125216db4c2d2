//! A clean restart costs no reload, and nothing that a crash or a restore takes back is served.

use daytank::Loading;
use daytank_testkit::{Backend, DatabaseServer, Durability, TestDatabase, backends, eventually};

use super::rows_reloaded;
use crate::accounts::{Bank, HOUR, watched};

#[test]
fn a_table_reloads_only_if_commits_may_have_been_taken_back() {
    for backend in backends().into_iter().filter(|&backend| backend != Backend::Sqlite) {
        println!("on {backend:?}");
        // Without GTIDs, MySQL cannot tell whether it was a replica between two runs.
        let gtids = "--gtid-mode=ON --enforce-gtid-consistency";
        let options = if backend == Backend::Mysql { gtids } else { "" };
        let server = DatabaseServer::start_with(backend, Durability::Off, options);
        let bank = Bank::on(TestDatabase::on(&server), 6);
        let cache = bank.open_by_hand();
        cache.set_log_retention(7 * HOUR).unwrap();
        let table = watched(&cache, Loading::Full);
        let set = |id, amount| {
            bank.db.execute(&format!("UPDATE positions SET amount = {amount} WHERE id = {id}"))
        };
        let reloaded = || {
            eventually(|| table.get(&-1).is_ok());
            let rows = rows_reloaded(&cache, &table);
            bank.check(&table);
            rows
        };
        server.restart();
        assert_eq!(reloaded(), 0);
        set(1, 1);
        server.stop();
        server.back_up();
        server.resume();
        set(2, 2);
        assert!((2..=3).contains(&reloaded()));

        // The restored server hands out the same transaction ids again.
        server.stop();
        server.restore();
        server.resume();
        (3..6).for_each(|id| set(id, 3));
        assert_eq!(reloaded(), 6);

        if backend == Backend::Postgres {
            bank.db.execute("SET synchronous_commit = off; UPDATE positions SET amount = 4");
            reloaded();
            bank.db.execute("BEGIN; UPDATE positions SET amount = 5; PREPARE TRANSACTION 'late'");
            server.kill();
            server.resume();
            assert_eq!(reloaded(), 6);
            bank.db.execute("COMMIT PREPARED 'late'");
            assert_eq!(reloaded(), 6);
            bank.db.execute("UPDATE __daytank_log_v1 SET id = id");
            assert_eq!(bank.db.integer("SELECT retention_ms FROM __daytank_log_v1"), 7 * 3_600_000);
        }
    }
}

#[test]
fn a_poll_does_not_read_the_statistics() {
    super::on_postgres(|bank| {
        bank.open_by_hand();
        let (_, url) = super::role(
            bank,
            &format!(
                "{} REVOKE EXECUTE ON FUNCTION pg_stat_get_bgwriter_stat_reset_time() FROM PUBLIC",
                super::GRANTS
            ),
        );
        let cache = bank.builder().url(url).poll_interval(HOUR).open().unwrap();
        let table = watched(&cache, Loading::Full);
        assert_eq!(rows_reloaded(&cache, &table), 0);
    });
}
