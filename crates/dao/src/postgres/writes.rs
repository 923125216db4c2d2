use daytank_model::Result;
use diesel::pg::Pg;

use super::catalog::persistence;
use super::connection::Conn;
use crate::catalog::{ColumnFacts, TableFacts};
use crate::dialect::{Dialect, Kind, Param};
use crate::sql::{Sql, run_script};
use crate::table::{FLOORS, Floors, WriteDialect};

const SPARE_FLOOR: &str = "__daytank_spare_floor_v1";

impl WriteDialect for Pg {
    /// A subscriber that lacks the table would stop at its first row. So where a publication takes in
    /// every new table, this one is unlogged, and has a row that only a crash removes. Sequences are
    /// never published, so one holds the spare floor.
    const CREATE_FLOORS: &'static str = "DO $floors$ BEGIN\n\
        IF NOT EXISTS (SELECT FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace \
        WHERE relname = '__daytank_versions_v1' AND nspname = ANY (current_schemas(false))) THEN\n\
        CREATE TABLE __daytank_versions_v1 (table_name text PRIMARY KEY, first_version bigint NOT NULL);\n\
        CREATE SEQUENCE IF NOT EXISTS __daytank_spare_floor_v1 MINVALUE 0;\n\
        IF EXISTS (SELECT FROM pg_publication_tables WHERE tablename = '__daytank_versions_v1' \
        AND schemaname = current_schema()) THEN\n\
        ALTER TABLE __daytank_versions_v1 SET UNLOGGED;\n\
        INSERT INTO __daytank_versions_v1 VALUES ('#' || random(), 0);\n\
        END IF;\n\
        END IF;\n\
        END $floors$;\n";

    /// Without a target, the clause fails on a table with any deferrable constraint.
    fn unless_present(table: &TableFacts, (key, is_primary): (&[&str], bool)) -> Option<String> {
        (is_primary && !table.defers_key)
            .then(|| format!(" ON CONFLICT ({}) DO NOTHING", key.join(", ")))
    }

    /// Not every type has an equality, and some have a loose one, but all have their text.
    fn is_exactly(sql: Sql<Pg>, column: &ColumnFacts, kind: Kind, value: Param<Pg>) -> Sql<Pg> {
        let name = Pg::quote(&column.name);
        match kind {
            Kind::Binary | Kind::Timestamp | Kind::SmallInt | Kind::Integer | Kind::BigInt => {
                sql.text(&format!("{name} IS NOT DISTINCT FROM ")).bind(value)
            }
            _ => {
                let sql = sql.text(&format!("{name}::text COLLATE \"C\" IS NOT DISTINCT FROM "));
                sql.bind(value).text("::text")
            }
        }
    }

    fn floors(conn: &mut Conn) -> Result<Floors> {
        Ok(match persistence(conn, FLOORS)?.as_deref() {
            None => Floors::Missing,
            Some("u") if persistence(conn, SPARE_FLOOR)?.is_some() => Floors::Volatile,
            Some(_) => Floors::Durable,
        })
    }

    fn spare_floor(conn: &mut Conn) -> Result<Option<i64>> {
        let sql = format!(
            "SELECT last_value FROM {SPARE_FLOOR} \
             WHERE NOT EXISTS (SELECT FROM {FLOORS} WHERE starts_with(table_name, '#'))"
        );
        Ok(Sql::<Pg>::new(sql).first(conn)?.map(|(floor,)| floor))
    }

    /// The exception gives the lock up at once, and leaves the sequence as it was set.
    fn raise_spare_floor(conn: &mut Conn, floor: i64) -> Result<()> {
        let script = format!(
            "DO $$ BEGIN PERFORM pg_advisory_xact_lock(x'64617974616e6c'::int8); \
             PERFORM setval('{SPARE_FLOOR}', {floor}) FROM {SPARE_FLOOR} WHERE last_value < {floor}; \
             RAISE EXCEPTION 'done'; EXCEPTION WHEN raise_exception THEN NULL; END $$"
        );
        run_script(conn, &script)
    }
}
