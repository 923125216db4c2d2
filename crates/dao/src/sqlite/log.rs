//! Following and pruning the log. SQLite has one writer, so ids are in commit order with no gaps.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use daytank_model::{Cursor, FeedStatus, Result, Subscription};
use diesel::SqliteConnection as Conn;
use diesel::sqlite::Sqlite;

use super::triggers;
use crate::change_log::{CHANGES, LOG, PRUNE_BATCH, Topic};
use crate::connection::in_transaction;
use crate::dialect::Dialect;
use crate::sql::{Sql, run_script};

pub(super) const NOW_MS: &str = "CAST((julianday('now') - 2440587.5) * 86400000 AS INTEGER)";

/// The last log row read, and the schema that the triggers were checked against. Any change of
/// schema starts over, because triggers that are there now may have been missing for a while.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Position {
    schema: i64,
    id: i64,
    nonce: i64,
}

pub(super) fn poll(conn: &mut Conn, subscriptions: &[Subscription]) -> Result<Vec<FeedStatus>> {
    let read = |conn: &mut Conn| {
        in_transaction::<Sqlite, _>(conn, Sqlite::BEGIN_READ, |conn| statuses(conn, subscriptions))
    };
    if let Some(statuses) = read(conn)? {
        return Ok(statuses);
    }
    // Somebody emptied the log, and a cursor needs a row to stand on.
    run_script(conn, &format!("INSERT INTO {CHANGES} (watch) VALUES ('')"))?;
    let unwatched = || subscriptions.iter().map(|each| Topic::parse(&each.topic).unwatched());
    Ok(read(conn)?.unwrap_or_else(|| unwatched().collect()))
}

fn statuses(conn: &mut Conn, subscriptions: &[Subscription]) -> Result<Option<Vec<FeedStatus>>> {
    let head = Sql::<Sqlite>::new(format!(
        "SELECT (SELECT schema_version FROM pragma_schema_version), id, nonce FROM {CHANGES} \
         ORDER BY id DESC LIMIT 1"
    ));
    let Some((schema, id, nonce)) = head.first(conn)? else { return Ok(None) };
    let head = Position { schema, id, nonce };
    let mut spans = HashMap::new();
    let mut statuses = Vec::new();
    for subscription in subscriptions {
        let topic = Topic::parse(&subscription.topic);
        // A cursor may come from a client, which must not choose another table's log with it.
        let known = subscription.cursor.as_ref().and_then(parse);
        let known = known.filter(|(_, watch)| watch.starts_with(&topic.trigger_prefix()));
        if let Some((from, watch)) = known.filter(|(from, _)| from.schema == head.schema) {
            let changed = match spans.entry(from) {
                Entry::Occupied(span) => span.into_mut(),
                Entry::Vacant(span) => span.insert(watches_between(conn, from, head)?),
            };
            if let Some(changed) = changed {
                let any = changed.iter().any(|name| name == watch);
                let status = if any { FeedStatus::Changed } else { FeedStatus::Unchanged };
                statuses.push(status(cursor(head, watch)));
                continue;
            }
        }
        statuses.push(match triggers::installed(conn, &topic)? {
            Some(watch) => FeedStatus::Restarted(cursor(head, &watch)),
            None => topic.unwatched(),
        });
    }
    Ok(Some(statuses))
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

pub(super) fn changed_keys(
    topic: &Topic,
    (from, to): (&Cursor, &Cursor),
    limit: i64,
) -> Option<Sql<Sqlite>> {
    let ((from, watch), (to, _)) = (parse(from)?, parse(to)?);
    let slots: Vec<_> = (0..topic.key.len()).map(|part| format!("k{part}")).collect();
    let nulls = vec!["NULL"; slots.len()].join(", ");
    let sql = intact(Sql::new(format!("SELECT {nulls} WHERE NOT ")), from, to);
    let sql = sql.text(&format!(" UNION ALL SELECT DISTINCT {} FROM {CHANGES}", slots.join(", ")));
    let sql = between(sql.text(" WHERE watch = ").bind(watch).text(" AND "), from, to);
    Some(sql.text(" LIMIT ").bind(limit))
}

/// The newest id is marked once each retention period, and what lay below the mark before goes.
/// So rows need no timestamp, and the row that an idle reader's cursor stands on stays.
pub(super) fn prune(conn: &mut Conn) -> Result<bool> {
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

fn cursor(at: Position, watch: &str) -> Cursor {
    Cursor::new(format!("sqlite1 {} {} {} {watch}", at.schema, at.id, at.nonce))
}

fn parse(cursor: &Cursor) -> Option<(Position, &str)> {
    let mut words = cursor.as_str().strip_prefix("sqlite1 ")?.splitn(4, ' ');
    let mut number = || words.next()?.parse().ok();
    let position = Position { schema: number()?, id: number()?, nonce: number()? };
    Some((position, words.next()?))
}
