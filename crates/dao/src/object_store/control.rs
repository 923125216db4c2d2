//! Each set's tenure and log.
//!
//! A writer that logs, or that looks at the log, locks the set's row and takes its entry's number
//! from there. So entries commit in their order, which ids from a sequence would not. An owner's
//! writers only keep that row from being deleted, and run side by side.

use daytank_model::{
    ErrorKind, LogEntry, LogPosition, ObjectChange, Result, SetControl, StoredObject, Tenure,
    WriteGuard, Written,
};

use super::dialect::StoreDialect;
use super::statements::{self, SETS, number};
use super::{SqlStore, apply, count, fence, meta, steps};
use crate::connection::Transaction;
use crate::sql::Sql;

const LOG: &str = "__daytank_object_log";

impl<DB: StoreDialect> SetControl for SqlStore<DB> {
    fn head(&self, set: &str) -> Result<Option<(Tenure, LogPosition)>> {
        let sql = of_set::<DB>("SELECT term, note, last_entry, last_stamp FROM", SETS, set);
        let row = self.polls.read(move |conn| sql.first(conn))?;
        Ok(row.map(|(term, note, entry, stamp)| {
            (Tenure::new(count(term), note), position(entry, stamp))
        }))
    }

    fn swap(&self, set: &str, old: Option<&Tenure>, new: Option<&Tenure>) -> Result<bool> {
        let is = |sql: Sql<DB>, old: &Tenure| {
            sql.text(" AND term = ").bind(number(old.term)).text(" AND note = ").bind(&*old.note)
        };
        // The first statement changes one row if the tenure is still `old`.
        let statements: Vec<_> = match (old, new) {
            (Some(old), Some(new)) if old.term == new.term => {
                let sql = Sql::new(format!("UPDATE {SETS} SET note = ")).bind(&*new.note);
                vec![is(sql.text(" WHERE set_name = ").bind(set), old)]
            }
            (None, None) => return Ok(self.head(set)?.is_none()),
            // The deletion waits for the old term's writers.
            _ => (old.map(|old| is(of_set("DELETE FROM", SETS, set), old)).into_iter())
                .chain(new.map(|new| insert_tenure(set, new)))
                .chain([of_set("DELETE FROM", LOG, set)])
                .collect(),
        };
        // An owner that is late in wiping a challenger's mark is taken for dead.
        let mut transaction = match old.zip(new) {
            Some((old, new)) if old.term == new.term => {
                Transaction::begin_aside(&self.link, &self.polls)?
            }
            _ => Transaction::begin(&self.link)?,
        };
        let swapped = transaction.run(move |conn| {
            if statements[0].execute(conn)? != 1 {
                return Ok(false);
            }
            statements[1..].iter().try_for_each(|sql| sql.execute(conn).map(drop)).map(|()| true)
        });
        match swapped {
            Ok(true) => transaction.finish().map(|()| true),
            Err(error) if old.is_none() && error.kind() == ErrorKind::Constraint => Ok(false),
            other => other,
        }
    }

    fn log(&self, set: &str, from: u64) -> Result<Vec<LogEntry>> {
        let set = set.to_owned();
        self.polls.read(move |conn| entries::<DB>(conn, &set, from))
    }

    fn read_at(&self, set: &str, key: &str) -> Result<(Option<StoredObject>, LogPosition)> {
        type Number = Option<i64>;
        type Row = (Option<Vec<u8>>, Number, Number, Number, Number, Number);
        let row: Option<Row> = self.load(set, statements::read_at(set, key))?.pop();
        let (value, accesses, used_at, expires_at, entry, stamp) = row.unwrap_or_default();
        let object = accesses.zip(used_at).map(|(accesses, used_at)| {
            StoredObject::new(value.unwrap_or_default(), meta(accesses, used_at, expires_at))
        });
        Ok((object, position(entry.unwrap_or(0), stamp.unwrap_or(0))))
    }

    fn write_in(
        &self,
        set: &str,
        guard: WriteGuard,
        changes: &[ObjectChange<'_>],
    ) -> Result<Option<Written>> {
        self.check(changes)?;
        let mut written = Written::default();
        if guard.since.is_none() && guard.stamp.is_none() && !changes.is_empty() {
            let displaced = self.change(set, Some(guard.term), steps(set, changes))?;
            written.displaced = displaced.unwrap_or_default();
            return Ok(displaced.map(|_| written));
        }
        let mut transaction = self.begin(set)?;
        let Some((end, later)) = lock(&mut transaction, set, guard)? else { return Ok(None) };
        let (changes, skipped) = guard.sift(changes, end, &later);
        written.skipped = skipped;
        if let [first, rest @ ..] = &changes[..] {
            let displaced = apply(&mut transaction, set, None, steps(set, &changes))?;
            written.displaced = displaced.unwrap_or_default();
            let key = rest.is_empty().then(|| first.key());
            written.position = append(&mut transaction, set, guard, end + 1, key)?;
            self.commit(set, transaction)?;
        }
        Ok(Some(written))
    }

    fn clear_in(&self, set: &str, mut guard: WriteGuard) -> Result<bool> {
        guard.since = None;
        let mut transaction = self.begin(set)?;
        let Some((end, _)) = lock(&mut transaction, set, guard)? else { return Ok(false) };
        apply(&mut transaction, set, None, [(Vec::new(), statements::clear(set))])?;
        append(&mut transaction, set, guard, end + 1, None)?;
        self.commit(set, transaction).map(|()| true)
    }
}

/// Takes the turn to write. If the set is in the guard's term, gives the number at which the log
/// ends, and its entries after the guard's `since`.
fn lock<DB: StoreDialect>(
    transaction: &mut Transaction<DB>,
    set: &str,
    guard: WriteGuard,
) -> Result<Option<(u64, Vec<LogEntry>)>> {
    let sql = DB::join_writers(Sql::new("SELECT term, last_entry"), fence::lock(set));
    let sql =
        sql.text(&format!(" FROM {SETS} WHERE set_name = ")).bind(set).text(DB::SYNTAX.for_update);
    let set = set.to_owned();
    transaction.run(move |conn| {
        let row = sql.first::<(i64, i64)>(conn)?.filter(|&(term, _)| count(term) == guard.term);
        let Some(end) = row.map(|(_, end)| count(end)) else { return Ok(None) };
        let later = guard.since.filter(|&since| since < end);
        let later = later.map_or(Ok(Vec::new()), |since| entries::<DB>(conn, &set, since + 1))?;
        Ok(Some((end, later)))
    })
}

fn append<DB: StoreDialect>(
    transaction: &mut Transaction<DB>,
    set: &str,
    guard: WriteGuard,
    entry: u64,
    key: Option<&str>,
) -> Result<Option<LogPosition>> {
    let Some(stamp) = guard.stamp else { return Ok(None) };
    let insert = format!("INSERT INTO {LOG} (set_name, entry, stamp, object_key) VALUES (");
    let insert = Sql::<DB>::new(insert).bind(set).text(", ").bind(number(entry)).text(", ");
    let insert = insert.bind(number(stamp)).text(", ");
    let insert = match key {
        Some(key) => insert.bind(key).text(")"),
        None => insert.text("NULL)"),
    };
    let advance = Sql::new(format!("UPDATE {SETS} SET last_entry = ")).bind(number(entry));
    let advance = advance.text(", last_stamp = ").bind(number(stamp));
    let mut statements = vec![insert, advance.text(" WHERE set_name = ").bind(set)];
    let keep = guard.keep.max(1);
    if entry.is_multiple_of(keep) {
        let prune = of_set("DELETE FROM", LOG, set).text(" AND entry <= ");
        statements.push(prune.bind(number(entry - keep)));
    }
    transaction
        .run(move |conn| statements.iter().try_for_each(|sql| sql.execute(conn).map(drop)))?;
    Ok(Some(LogPosition::new(entry, stamp)))
}

fn entries<DB: StoreDialect>(
    conn: &mut DB::Connection,
    set: &str,
    from: u64,
) -> Result<Vec<LogEntry>> {
    let sql = of_set::<DB>("SELECT entry, stamp, object_key FROM", LOG, set);
    let rows = sql.text(" AND entry >= ").bind(number(from)).text(" ORDER BY entry").load(conn)?;
    let read = |(entry, stamp, key)| LogEntry::new(position(entry, stamp), key);
    Ok(rows.into_iter().map(read).collect())
}

fn insert_tenure<DB: StoreDialect>(set: &str, tenure: &Tenure) -> Sql<DB> {
    let sql = format!("INSERT INTO {SETS} (set_name, term, note, last_entry, last_stamp) VALUES (");
    let sql = Sql::new(sql).bind(set).text(", ").bind(number(tenure.term)).text(", ");
    sql.bind(&*tenure.note).text(", 0, 0)")
}

fn of_set<DB: StoreDialect>(start: &str, table: &str, set: &str) -> Sql<DB> {
    Sql::new(format!("{start} {table} WHERE set_name = ")).bind(set)
}

fn position(entry: i64, stamp: i64) -> LogPosition {
    LogPosition::new(count(entry), count(stamp))
}
