//! PostgreSQL's ranges of rows, which come by `COPY` where they can.

use std::sync::Arc;

use daytank::{Cached, Daytank, ErrorKind, Loading, TableCache};
use daytank_testkit::{PgBouncer, eventually};
use diesel::deserialize::{self, FromSql, FromSqlRow};
use diesel::pg::{Pg, PgValue};
use diesel::prelude::*;
use diesel::sql_types::BigInt;

use super::{on_postgres, role};
use crate::accounts::{Bank, Position, ids, positions};

/// A table that reads its rows anew for each `get_all`.
fn uncached<R: Cached>(url: &str) -> TableCache<R> {
    Daytank::open(url).unwrap().table().loading(Loading::Off).chunk_rows(4).build().unwrap()
}

/// Puts a view in the table's place. Its `note` is this expression.
fn note_as(bank: &Bank, expression: &str) {
    bank.db.execute(&format!(
        "ALTER TABLE positions RENAME TO stored; \
         CREATE VIEW positions AS SELECT id, account, amount, {expression} AS note, version FROM stored"
    ));
}

/// Gives the first word of the statement that reads it.
const STATEMENT: &str = "split_part(current_query(), ' ', 1)";

fn notes<R>(rows: &[Arc<R>], note: impl Fn(&R) -> &Option<String>) -> Vec<&str> {
    rows.iter().map(|row| note(row).as_deref().unwrap()).collect()
}

#[derive(Queryable, Cached)]
#[diesel(table_name = positions)]
#[daytank(filter = positions::amount.gt(20).and(positions::amount.gt(i64::MIN).eq(true)))]
struct Large {
    id: i64,
    note: Option<String>,
}

#[derive(Queryable, Cached)]
#[diesel(table_name = positions)]
#[daytank(filter = positions::account.eq("a1"))]
struct OfOne {
    id: i64,
    note: Option<String>,
}

#[derive(Clone, Debug, FromSqlRow)]
struct TypeOfValue(u32);

impl FromSql<BigInt, Pg> for TypeOfValue {
    fn from_sql(value: PgValue<'_>) -> deserialize::Result<Self> {
        Ok(Self(value.get_oid().get()))
    }
}

#[derive(Queryable, Cached)]
#[diesel(table_name = positions)]
struct Curious {
    id: i64,
    amount: TypeOfValue,
}

#[test]
fn rows_are_copied_unless_text_is_bound_or_a_field_is_the_users_own() {
    on_postgres(|bank| {
        bank.db.execute(
            "CREATE DOMAIN cents AS bigint NOT NULL; ALTER TABLE positions ALTER amount TYPE cents",
        );
        note_as(bank, STATEMENT);
        let pooler = PgBouncer::start(&bank.db);
        for url in pooler.iter().map(PgBouncer::url).chain([bank.db.url()]) {
            let all = uncached::<Position>(url).get_all().unwrap();
            assert_eq!(notes(&all, |row| &row.note), ["COPY"; 6]);
            let large = uncached::<Large>(url).get_all().unwrap();
            assert_eq!(Vec::from_iter(large.iter().map(|row| row.id)), [3, 4, 5, 6]);
            assert_eq!(notes(&large, |row| &row.note), ["COPY"; 4]);
            let of_one = uncached::<OfOne>(url).get_all().unwrap();
            assert_eq!(notes(&of_one, |row| &row.note), ["SELECT"; 2]);
            let curious = uncached::<Curious>(url).get_all().unwrap();
            assert_eq!(Vec::from_iter(curious.iter().map(|row| row.amount.0)), [20; 6]);
        }
    });
}

diesel::table! { tickets (id) { id -> Uuid, note -> Nullable<Text> } }

#[derive(Queryable, Cached)]
struct Ticket {
    id: uuid::Uuid,
    note: Option<String>,
}

#[test]
fn ranges_of_uuids_are_copied() {
    on_postgres(|bank| {
        bank.db.execute(&format!(
            "CREATE VIEW tickets AS SELECT md5(id::text)::uuid AS id, {STATEMENT} AS note FROM positions"
        ));
        let rows = uncached::<Ticket>(bank.db.url()).get_all().unwrap();
        assert_eq!(notes(&rows, |row| &row.note), ["COPY"; 6]);
        let keys = Vec::from_iter(rows.iter().map(|row| row.id.to_string()));
        assert_eq!(keys, bank.db.texts("SELECT id FROM tickets ORDER BY id"));
    });
}

#[test]
fn row_security_and_column_rights_hold() {
    on_postgres(|bank| {
        let (_, url) = role(
            bank,
            "ALTER TABLE positions ADD secret text, ENABLE ROW LEVEL SECURITY; \
             CREATE POLICY even ON positions USING (id % 2 = 0); \
             GRANT SELECT (id, account, amount, note, version) ON positions TO APP",
        );
        assert_eq!(ids(uncached::<Position>(&url).get_all().unwrap().iter()), [2, 4, 6]);
    });
}

#[test]
fn a_column_whose_type_was_changed_is_never_misread() {
    // The bytes of each new type would pass for the old.
    for change in ["amount TYPE float8", "note TYPE jsonb USING to_jsonb(note)"] {
        on_postgres(|bank| {
            let table = uncached::<Position>(bank.db.url());
            bank.db.execute(&format!("ALTER TABLE positions ALTER {change}"));
            assert_eq!(table.get_all().unwrap_err().kind(), ErrorKind::Schema, "{change}");
        });
    }
}

#[test]
fn a_failure_after_the_first_rows_keeps_its_kind_and_harms_no_later_read() {
    let failures = [
        ("1 / (id - 3) > 0", ErrorKind::Persistence),
        ("pg_cancel_backend(pg_backend_pid()) AND pg_sleep(60) IS NULL", ErrorKind::Persistence),
        ("pg_terminate_backend(pg_backend_pid()) AND pg_sleep(60) IS NULL", ErrorKind::Unavailable),
        ("pg_sleep(60) IS NULL", ErrorKind::Timeout),
    ];
    for (failure, kind) in failures {
        on_postgres(|bank| {
            let note = format!("CASE WHEN id = 3 AND amount > 0 THEN ({failure})::text END");
            note_as(bank, &note);
            let limit = if kind == ErrorKind::Timeout { 1000 } else { 0 };
            let url = format!("{}?options=-cstatement_timeout%3D{limit}", bank.db.url());
            let table = uncached::<Position>(&url);
            let error = table.get_all().unwrap_err();
            assert_eq!(error.kind(), kind, "{failure}: {error:?}");
            bank.db.execute("UPDATE stored SET amount = 0");
            assert_eq!(ids(table.get_all().unwrap().iter()), [1, 2, 3, 4, 5, 6]);
        });
    }
}

#[test]
fn a_range_that_waits_for_a_migration_shows_what_that_left() {
    on_postgres(|bank| {
        let builder = Daytank::open(bank.db.url()).unwrap();
        let table = builder.table::<Position>().loading(Loading::Off).build().unwrap();
        let (before, mut migration) = (bank.truth(), bank.db.connect());
        migration.execute(
            "BEGIN; ALTER TABLE positions RENAME amount TO old; \
             ALTER TABLE positions ADD amount bigint NOT NULL DEFAULT 0; \
             UPDATE positions SET amount = old; ALTER TABLE positions DROP old",
        );
        std::thread::scope(|scope| {
            let reading = scope.spawn(|| table.get_all().unwrap());
            let waiting = "SELECT count(*) FROM pg_stat_activity \
                           WHERE datname = current_database() AND wait_event_type = 'Lock'";
            eventually(|| bank.db.integer(waiting) > 0);
            migration.execute("COMMIT");
            let rows = reading.join().unwrap();
            assert!(rows.iter().map(|row| row.amount).eq(before.iter().map(|row| row.amount)));
        });
    });
}
