//! Following and pruning the log. SQLite has one writer, so ids are in commit order with no gaps.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use daytank_model::{Cursor, FeedStatus, Result};
use diesel::SqliteConnection as Conn;
use diesel::sqlite::Sqlite;

use super::schema::Schema;
use crate::catalog::{Catalog, ColumnFacts};
use crate::change_log::{CHANGES, LOG, LogDialect, PRUNE_BATCH, Topic, blind};
use crate::connection::{Driver, in_transaction};
use crate::sql::{Sql, is_in_transaction, run_script};

pub(super) const NOW_MS: &str = "CAST((julianday('now') - 2440587.5) * 86400000 AS INTEGER)";

/// The last log row read.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Position {
    id: i64,
    nonce: i64,
}

/// What a cursor holds.
struct Place {
    position: Position,
    /// How many statements had changed the schema.
    schema_version: i64,
    /// `None` in a cursor of version 1.
    seen: Option<Seen>,
    watch: String,
}

/// What a reader saw of the schema.
#[derive(Clone, Copy, Debug)]
struct Seen {
    fingerprint: u64,
    tables: i64,
    /// How many indexes, views and triggers there were.
    others: i64,
}

/// How each topic stood under the schema version of the last poll.
#[derive(Debug, Default)]
pub(crate) struct Memory {
    schema_version: i64,
    topics: HashMap<String, Result<(String, Seen), FeedStatus>>,
}

impl LogDialect for Sqlite {
    type Memory = Memory;

    fn poll(
        conn: &mut Conn,
        memory: &mut Memory,
        subscriptions: &[(Topic, Option<Cursor>)],
    ) -> Result<Vec<FeedStatus>> {
        let mut read = |conn: &mut Conn| {
            if is_in_transaction::<Sqlite>(conn) {
                return statuses(conn, memory, subscriptions);
            }
            in_transaction::<Sqlite, _>(conn, Sqlite::BEGIN_READ, |conn| {
                statuses(conn, memory, subscriptions)
            })
        };
        if let Some(statuses) = read(conn)? {
            return Ok(statuses);
        }
        // Somebody emptied the log, and a cursor needs a row to stand on.
        run_script(conn, &format!("INSERT INTO {CHANGES} (watch) VALUES ('')"))?;
        let broken =
            subscriptions.iter().map(|(topic, _)| FeedStatus::Broken(topic.lacks_triggers()));
        Ok(read(conn)?.unwrap_or_else(|| broken.collect()))
    }

    fn changed_keys(
        key: &[ColumnFacts],
        span: (&Cursor, &Cursor),
        limit: i64,
    ) -> Option<Sql<Sqlite>> {
        let slots = ["k0", "k1", "k2", "k3", "k4", "k5"];
        rows_between(&Place::parse(span.1)?.watch, slots.get(..key.len())?, span, limit)
    }

    /// The newest id is marked once each retention period, and what lay below the mark before goes.
    /// So rows need no timestamp, and the row that an idle reader's cursor stands on stays.
    fn prune(conn: &mut Conn) -> Result<bool> {
        let due = format!("{NOW_MS} - marked_at_ms >= retention_ms");
        let state = Sql::<Sqlite>::new(format!(
            "SELECT {due}, min(prune_below, (SELECT max(id) FROM {CHANGES})), \
         (SELECT min(id) FROM {CHANGES}) FROM {LOG}"
        ));
        let Some((due_now, Some(below), Some(oldest))) =
            state.first::<(i64, Option<i64>, Option<i64>)>(conn)?
        else {
            return Ok(false);
        };
        if oldest < below {
            let sql = Sql::<Sqlite>::new(format!("DELETE FROM {CHANGES} WHERE id < "));
            sql.bind(below.min(oldest.saturating_add(PRUNE_BATCH as i64))).execute(conn)?;
        } else if due_now == 1 {
            let mark = format!(
                "UPDATE {LOG} SET prune_below = mark, marked_at_ms = {NOW_MS}, \
             mark = coalesce((SELECT max(id) FROM {CHANGES}), 0) WHERE {due}"
            );
            run_script(conn, &mark)?;
        }
        Ok(oldest < below)
    }
}

/// Selects these expressions from the rows that were logged under a name between two cursors, with a
/// row of NULLs among them if the log has lost part of that span.
pub(super) fn rows_between(
    watch: &str,
    selected: &[&str],
    (from, to): (&Cursor, &Cursor),
    limit: i64,
) -> Option<Sql<Sqlite>> {
    let (from, to) = (Place::parse(from)?.position, Place::parse(to)?.position);
    let nulls = vec!["NULL"; selected.len()].join(", ");
    let sql = intact(Sql::new(format!("SELECT {nulls} WHERE NOT ")), from, to);
    let sql =
        sql.text(&format!(" UNION ALL SELECT DISTINCT {} FROM {CHANGES}", selected.join(", ")));
    let sql = between(sql.text(" WHERE watch = ").bind(watch).text(" AND "), from, to);
    Some(sql.text(" LIMIT ").bind(limit))
}

fn statuses(
    conn: &mut Conn,
    memory: &mut Memory,
    subscriptions: &[(Topic, Option<Cursor>)],
) -> Result<Option<Vec<FeedStatus>>> {
    let head = Sql::<Sqlite>::new(format!(
        "SELECT (SELECT schema_version FROM pragma_schema_version), id, nonce FROM {CHANGES} \
         ORDER BY id DESC LIMIT 1"
    ));
    let Some((schema_version, id, nonce)) = head.first(conn)? else { return Ok(None) };
    if memory.schema_version != schema_version {
        *memory = Memory { schema_version, topics: HashMap::new() };
    }
    let (position, mut spans, mut statuses) = (Position { id, nonce }, HashMap::new(), Vec::new());
    for (topic, cursor) in subscriptions {
        let standing = match memory.topics.entry(topic.to_string()) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(slot) => slot.insert(inspect(conn, topic)?),
        };
        let to = match standing.clone() {
            Ok((watch, seen)) => Place { position, schema_version, seen: Some(seen), watch },
            Err(status) => {
                statuses.push(status);
                continue;
            }
        };
        let from = cursor.as_ref().and_then(Place::parse).filter(|from| from.leads_to(&to));
        let changed = match from.map(|from| (from.position, spans.entry(from.position))) {
            Some((_, Entry::Occupied(span))) => &*span.into_mut(),
            Some((from, Entry::Vacant(span))) => {
                span.insert(watches_between(conn, from, position)?)
            }
            None => &None,
        };
        statuses.push(match changed {
            Some(watches) if watches.contains(&to.watch) => FeedStatus::Changed(to.cursor()),
            Some(_) => FeedStatus::Unchanged(to.cursor()),
            None => FeedStatus::Restarted(to.cursor()),
        });
    }
    Ok(Some(statuses))
}

/// The name that a topic is logged under, or how it stands without one.
fn inspect(conn: &mut Conn, topic: &Topic) -> Result<Result<(String, Seen), FeedStatus>> {
    let Some(table) = Sqlite::describe(conn, &topic.table)? else {
        return Ok(Err(FeedStatus::Broken(topic.missing_table())));
    };
    if let Some(reason) = table.unwatchable {
        return Ok(Err(blind(reason)));
    }
    let schema = Schema::read(conn, &table)?;
    let Some(watch) = schema.watch(conn, topic, &table)? else {
        return Ok(Err(FeedStatus::Broken(topic.lacks_triggers())));
    };
    // What comes and goes along with another object is not counted.
    let census = Sql::<Sqlite>::new(
        "SELECT count(*) FILTER (WHERE type = 'table'), count(*) FILTER (WHERE type <> 'table') \
         FROM sqlite_master AS own WHERE sql IS NOT NULL AND instr(name, 'sqlite_') <> 1 \
         AND NOT EXISTS (SELECT 1 FROM sqlite_master WHERE type = 'table' AND rootpage = 0 \
           AND instr(own.tbl_name, name || '_') = 1)",
    );
    let (tables, others) = census.first(conn)?.unwrap_or_default();
    let mut fingerprint = schema.fingerprint;
    // VACUUM may give rows other rowids, and shows only as one more change of the schema.
    if topic.key.iter().any(|name| table.column::<Sqlite>(name).is_err()) {
        let version = Sql::<Sqlite>::new("SELECT schema_version FROM pragma_schema_version");
        fingerprint ^= version.first(conn)?.map_or(0, |(version,): (i64,)| version as u64);
    }
    Ok(Ok((watch, Seen { fingerprint, tables, others })))
}

impl Place {
    /// Whether the table and its triggers have been as they are all along.
    ///
    /// That they look the same is not enough: a trigger or a column may have been dropped and made
    /// again. But that takes two statements which leave no trace, and SQLite counts statements.
    fn leads_to(&self, later: &Self) -> bool {
        let statements = later.schema_version.wrapping_sub(self.schema_version);
        let is_intact = match self.seen.zip(later.seen) {
            None => statements == 0,
            Some((old, new)) => {
                let added = new.others.saturating_sub(old.others).max(0);
                let visible = added.saturating_add_unsigned(new.tables.abs_diff(old.tables));
                old.fingerprint == new.fingerprint
                    && (0..=visible.saturating_add(1)).contains(&statements)
            }
        };
        // A cursor may come from a client, which must not choose another table's log with it.
        is_intact && self.watch == later.watch
    }

    fn cursor(&self) -> Cursor {
        let Self { position: Position { id, nonce }, schema_version, seen, watch } = self;
        let seen = seen.map(|it| format!(" {} {} {}", it.fingerprint, it.tables, it.others));
        Cursor::new(format!(
            "sqlite2 {schema_version} {id} {nonce} {watch}{}",
            seen.unwrap_or_default()
        ))
    }

    fn parse(cursor: &Cursor) -> Option<Self> {
        let words: Vec<_> = cursor.as_str().split(' ').collect();
        let ["sqlite1" | "sqlite2", version, id, nonce, watch, rest @ ..] = &words[..] else {
            return None;
        };
        let seen = match rest {
            [] => None,
            [print, tables, others] => Some(Seen {
                fingerprint: print.parse().ok()?,
                tables: tables.parse().ok()?,
                others: others.parse().ok()?,
            }),
            _ => return None,
        };
        let position = Position { id: id.parse().ok()?, nonce: nonce.parse().ok()? };
        Some(Self {
            position,
            schema_version: version.parse().ok()?,
            seen,
            watch: (*watch).to_owned(),
        })
    }
}

/// Who logged something after `from`, or `None` if the log no longer has all of it.
fn watches_between(conn: &mut Conn, from: Position, to: Position) -> Result<Option<Vec<String>>> {
    if from == to {
        return Ok(Some(Vec::new()));
    }
    if intact(Sql::new("SELECT "), from, to).first::<(i64,)>(conn)? != Some((1,)) {
        return Ok(None);
    }
    let sql = Sql::<Sqlite>::new(format!("SELECT DISTINCT watch FROM {CHANGES} WHERE id > "));
    Ok(Some(sql.bind(from.id).load(conn)?.into_iter().map(|(watch,)| watch).collect()))
}

/// Appends the condition that the log has the row at `from`, and every one after it up to `to`.
fn intact(sql: Sql<Sqlite>, from: Position, to: Position) -> Sql<Sqlite> {
    let sql = sql.text(&format!("(EXISTS (SELECT 1 FROM {CHANGES} WHERE id = ")).bind(from.id);
    let sql = sql.text(" AND nonce = ").bind(from.nonce);
    let sql = sql.text(&format!(") AND (SELECT count(*) FROM {CHANGES} WHERE "));
    between(sql, from, to).text(") = ").bind(to.id.saturating_sub(from.id)).text(")")
}

fn between(sql: Sql<Sqlite>, from: Position, to: Position) -> Sql<Sqlite> {
    sql.text("id > ").bind(from.id).text(" AND id <= ").bind(to.id)
}
