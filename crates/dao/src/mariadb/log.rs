//! Following the log. A cursor is a [`Position`], with what that takes for granted.

use std::collections::hash_map::Entry;
use std::collections::{BTreeSet, HashMap};

use daytank_model::{Cursor, Error, ErrorKind, FeedStatus, Result, Subscription};
use diesel::MariadbConnection as Conn;
use diesel::mariadb::Mariadb;

use super::coverage::{self, Inspector};
use super::position::{Position, sealed_head};
use super::state::{EPOCH, Server, State};
use super::triggers::decode;
use crate::change_log::{CHANGES, LOG, Topic};
use crate::errors::schema_error;
use crate::sql::Sql;
use crate::table::facts::ColumnFacts;

/// A reader that is more steps behind than this starts over, which is then the quicker way.
const MOST_STEPS: usize = 4;

/// So does one with more logged keys to read than this, since the server sorts those out on disk.
const MOST_KEYS: usize = 30_000;

struct Place {
    source: Source,
    epoch: i64,
    position: Position,
}

/// Where a topic's changes come from.
#[derive(PartialEq)]
struct Source {
    fingerprint: u64,
    watch: String,
}

/// Where a reader has got to, and the names that were logged under on the way.
type Progress = Option<(Position, BTreeSet<String>)>;

pub(super) fn poll(conn: &mut Conn, subscriptions: &[Subscription]) -> Result<Vec<FeedStatus>> {
    let server = Server::read(conn)?;
    if server.is_clustered {
        let reason =
            "a Galera node cannot be watched, since each node numbers the log in its own way";
        let broken = FeedStatus::Broken(Error::new(ErrorKind::Configuration, reason));
        return Ok(vec![broken; subscriptions.len()]);
    }
    let head = sealed_head(conn, server.tick)?;
    let sources = sources(conn, subscriptions, &server)?;
    let mut progress = HashMap::new();
    let mut places = Vec::new();
    for (subscription, source) in subscriptions.iter().zip(&sources) {
        let place = subscription.cursor.as_ref().and_then(Place::parse).filter(|place| {
            source.as_ref().is_ok_and(|source| *source == place.source)
                && place.position.head <= server.tick
        });
        if let Some(Entry::Vacant(slot)) =
            place.as_ref().map(|at| progress.entry(at.position.clone()))
        {
            let reached = advance(conn, slot.key(), head)?;
            slot.insert(reached);
        }
        places.push(place);
    }

    // Read after the log, this tells of any row that was deleted before it could be seen.
    let Some(state) = State::read(conn, &server)? else {
        return Ok(subscriptions
            .iter()
            .map(|each| Topic::parse(&each.topic).unwatched())
            .collect());
    };
    let (epoch, mut fresh, mut statuses) = (state.epoch, None, Vec::new());
    for (place, source) in places.into_iter().zip(sources) {
        let intact = place.filter(|at| at.epoch == epoch && at.position.floor() >= state.pruned);
        statuses.push(match (source, intact.and_then(|at| progress.get(&at.position)?.as_ref())) {
            (Err(problem), _) => FeedStatus::Broken(problem),
            (Ok(source), Some((position, watches))) => {
                let changed = watches.contains(&source.watch);
                let cursor = Place { source, epoch, position: position.clone() }.cursor();
                if changed { FeedStatus::Changed(cursor) } else { FeedStatus::Unchanged(cursor) }
            }
            (Ok(source), None) => {
                let position = fresh.map_or_else(|| state.catch_up(conn, &server, head), Ok)?;
                fresh = Some(position.clone());
                FeedStatus::Restarted(Place { source, epoch, position }.cursor())
            }
        });
    }
    Ok(statuses)
}

pub(super) fn changed_keys(
    key: &[ColumnFacts],
    (from, to): (&Cursor, &Cursor),
    limit: i64,
) -> Option<Sql<Mariadb>> {
    let (from, to) = (Place::parse(from)?, Place::parse(to)?);
    if from.source != to.source {
        return None;
    }
    let parts: Vec<_> = key.iter().enumerate().map(|(at, column)| decode(at, column)).collect();
    let news = from.position.news(&to.position);
    let logged = |sql: Sql<Mariadb>| {
        sql.text(&format!("FROM {CHANGES} WHERE {news} AND watch = ")).bind(&*from.source.watch)
    };
    let too_many = |sql: Sql<Mariadb>| {
        logged(sql.text("(SELECT id ")).text(&format!(" LIMIT 1 OFFSET {MOST_KEYS})"))
    };
    let sql = too_many(Sql::new(format!(
        "SELECT {} FROM (SELECT NULL AS row_key FROM DUAL WHERE NOT EXISTS \
           (SELECT 1 FROM {LOG} WHERE {EPOCH} = {} AND pruned <= {}) OR ",
        parts.join(", "),
        from.epoch,
        from.position.floor(),
    )));
    let sql = logged(sql.text(" IS NOT NULL UNION ALL (SELECT DISTINCT row_key ")).text(" AND ");
    Some(too_many(sql).text(&format!(" IS NULL LIMIT {limit})) AS changed")).unprepared())
}

/// Each subscription's source, or why it has none.
fn sources(
    conn: &mut Conn,
    subscriptions: &[Subscription],
    server: &Server,
) -> Result<Vec<Result<Source>>> {
    let (mut inspector, mut covered) = (Inspector::default(), Vec::new());
    for subscription in subscriptions {
        let topic = Topic::parse(&subscription.topic);
        let found = finding(inspector.coverage(conn, &topic))?;
        covered.push(found.and_then(|coverage| {
            let watch = coverage.watch(&topic).ok_or_else(|| {
                schema_error(format!(
                    "{}. Seeing them takes the TRIGGER privilege",
                    topic.lacks_triggers()
                ))
            })?;
            Ok((coverage, watch))
        }));
    }
    let tables: BTreeSet<_> =
        covered.iter().flatten().map(|(coverage, _)| coverage.file()).collect();
    let files = finding(coverage::files(conn, &Vec::from_iter(tables)))?;
    let server = format!("{} {}", server.run, server.replicated);
    let source = |(coverage, watch): (coverage::Coverage, String)| {
        let fingerprint =
            coverage.fingerprint(&watch, files.as_ref().map_err(Error::clone)?, &server);
        Ok(Source { fingerprint: fingerprint.ok_or_else(coverage::without_process)?, watch })
    };
    Ok(covered.into_iter().map(|found| found.and_then(source)).collect())
}

/// Sets an error that says what is wrong with a table apart from one that says a statement failed.
fn finding<T>(outcome: Result<T>) -> Result<Result<T>> {
    match outcome {
        Err(error) if error.kind() != ErrorKind::Schema => Err(error),
        outcome => Ok(outcome),
    }
}

fn advance(conn: &mut Conn, from: &Position, head: i64) -> Result<Progress> {
    let (mut position, mut watches) = (from.clone(), BTreeSet::new());
    for _ in 0..MOST_STEPS {
        let step = position.step(conn, head)?;
        position = step.to;
        watches.extend(step.watches);
        if step.is_last {
            return Ok(Some((position, watches)));
        }
    }
    Ok(None)
}

impl Place {
    fn cursor(&self) -> Cursor {
        let Self { source: Source { fingerprint, watch }, epoch, position } = self;
        Cursor::new(format!("mariadb1 {fingerprint} {epoch} {position} {watch}"))
    }

    fn parse(cursor: &Cursor) -> Option<Self> {
        let mut words = cursor.as_str().strip_prefix("mariadb1 ")?.splitn(4, ' ');
        let (fingerprint, epoch) = (words.next()?.parse().ok()?, words.next()?.parse().ok()?);
        let position = Position::parse(words.next()?)?;
        Some(Self {
            source: Source { fingerprint, watch: words.next()?.to_owned() },
            epoch,
            position,
        })
    }
}
