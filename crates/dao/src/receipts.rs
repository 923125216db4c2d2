//! The table in which servers record how each write request ended.

use std::sync::Arc;

use daytank_model::{Error, Receipts, Result, SourceTransaction};

use crate::catalog::Catalog;
use crate::connection::{Link, Transaction, change_schema};
use crate::sql::Sql;

const TABLE: &str = "__daytank_receipts_v1";

struct SqlReceipts<DB: Catalog>(Arc<Link<DB>>);

pub(crate) fn open<DB: Catalog>(link: &Arc<Link<DB>>) -> Arc<dyn Receipts> {
    Arc::new(SqlReceipts(link.clone()))
}

/// An id's two halves are its key.
fn create<DB: Catalog>() -> String {
    let table = format!(
        "CREATE TABLE IF NOT EXISTS {TABLE} (id_high BIGINT NOT NULL, id_low BIGINT NOT NULL, \
         expires_ms BIGINT NOT NULL, outcome {} NOT NULL, PRIMARY KEY (id_high, id_low)",
        DB::SYNTAX.bytes
    );
    if DB::SYNTAX.indexes_in_create_table {
        format!("{table}, INDEX {TABLE}_expiry (expires_ms)) ENGINE = InnoDB;")
    } else {
        format!("{table}); CREATE INDEX IF NOT EXISTS {TABLE}_expiry ON {TABLE} (expires_ms);")
    }
}

impl<DB: Catalog> Receipts for SqlReceipts<DB> {
    fn maintain(&self, now_unix_millis: u64) -> Result<()> {
        if !self.0.read(|conn| DB::has_table(conn, TABLE))? {
            let create = create::<DB>();
            let script = create.clone();
            let created = change_schema(&self.0, move |conn| {
                DB::run_ddl(conn, &script)?;
                DB::check_new_tables(conn, &script)
            });
            return created.map_err(|cause| {
                Error::with_cause(
                    cause.kind(),
                    format!("writes through a server need this run: {create}"),
                    cause,
                )
            });
        }
        // Ten seconds' worth at a time, so that a backlog never holds up writers for long.
        let oldest = |conn: &mut DB::Connection| {
            Sql::<DB>::new(format!("SELECT min(expires_ms) FROM {TABLE}"))
                .first::<(Option<i64>,)>(conn)
        };
        let now = now_unix_millis as i64;
        while let Some((Some(oldest),)) = self.0.read(oldest)?
            && oldest < now
        {
            let delete = Sql::<DB>::new(format!("DELETE FROM {TABLE} WHERE expires_ms < "));
            let delete = delete.bind(now.min(oldest.saturating_add(10_000)));
            let mut transaction = Transaction::begin(&self.0)?;
            let deleted = transaction.run(move |conn| delete.execute(conn))?;
            transaction.finish()?;
            if deleted == 0 {
                break;
            }
        }
        Ok(())
    }

    fn record(
        &self,
        transaction: &mut dyn SourceTransaction,
        id: u128,
        outcome: Vec<u8>,
        expires_unix_millis: u64,
    ) -> Result<()> {
        let sql = Sql::<DB>::new(format!("INSERT INTO {TABLE} VALUES ("));
        let sql = sql.bind((id >> 64) as i64).text(", ").bind(id as i64).text(", ");
        let sql = sql.bind(expires_unix_millis as i64).text(", ").bind(outcome).text(")");
        Transaction::<DB>::from_any(transaction)?.run(move |conn| sql.execute(conn)).map(drop)
    }

    fn find(&self, id: u128) -> Result<Option<Vec<u8>>> {
        let sql = Sql::<DB>::new(format!("SELECT outcome FROM {TABLE} WHERE id_high = "));
        let sql = sql.bind((id >> 64) as i64).text(" AND id_low = ").bind(id as i64);
        Ok(self.0.read(move |conn| sql.first(conn))?.map(|(outcome,)| outcome))
    }
}
