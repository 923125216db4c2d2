//! What version 2 of the log holds.

use daytank::Loading;
use daytank_testkit::Backend;

use super::{CHANGES, on_postgres, rows_reloaded};
use crate::accounts::{Bank, each_bank, watched};

/// The accounts that a script leaves in the log.
fn accounts_logged(bank: &Bank, script: &str) -> Vec<String> {
    bank.db.execute(&format!("DELETE FROM {CHANGES} WHERE watch LIKE '%daytank%'; {script}"));
    let mut accounts = bank.db.texts(&match bank.db.backend() {
        Backend::Sqlite => format!("SELECT CAST(unhex(substr(k0, 1, instr(k0, ',') - 1)) AS TEXT) FROM {CHANGES} WHERE watch LIKE '%values'"),
        Backend::Postgres => format!("SELECT unnest(indexed[1 : cardinality(indexed) / 2]) FROM {CHANGES}"),
        Backend::Mariadb | Backend::Mysql => format!(
            "SELECT unhex(substring_index(substring_index(row_key, ',=,', -1), ',', 1)) FROM {CHANGES} WHERE row_key IS NOT NULL"
        ),
    });
    accounts.sort();
    accounts.dedup();
    accounts
}

#[test]
fn old_and_new_indexed_values_are_logged() {
    each_bank(4, |bank| {
        bank.open_by_hand();
        let check = |script: &str, expected: &[&str]| {
            assert_eq!(accounts_logged(bank, script), expected, "{script}")
        };
        check("UPDATE positions SET amount = 0 WHERE id = 1", &["a1"]);
        check("UPDATE positions SET account = 'moved' WHERE id IN (1, 2)", &["a1", "a2", "moved"]);
        check("DELETE FROM positions WHERE id = 3", &["a3"]);
        check(
            &format!("INSERT INTO positions VALUES (3, '{}', 0, NULL, 1)", "é".repeat(99)),
            &[&"é".repeat(64)],
        );
        if bank.db.backend() != Backend::Postgres {
            check("REPLACE INTO positions VALUES (4, 'other', 0, NULL, 1)", &["a4", "other"]);
        }
        if bank.is_sqlite() {
            check("UPDATE OR REPLACE positions SET id = 4 WHERE id = 1", &["moved", "other"]);
        }
    });
}

#[test]
fn a_statement_takes_one_row_and_its_keys_are_followed() {
    on_postgres(|bank| {
        bank.refill(500);
        let cache = bank.open_by_hand();
        let table = watched(&cache, Loading::Full);
        let rows = || bank.db.integer(&format!("SELECT count(*) FROM {CHANGES}"));
        let before = rows();
        bank.db.execute("UPDATE positions SET id = id + 1000 WHERE id > 300; UPDATE positions SET amount = 0 WHERE false");
        assert_eq!((rows() - before, rows_reloaded(&cache, &table)), (1, 200));
        bank.check(&table);
    });
}
