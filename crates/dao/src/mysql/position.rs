//! How far a reader has got in a log whose ids have gaps and commit out of order.
//!
//! Each row names its writer, a connection, and one writer's transactions end in the order that they
//! began. So a position is a highest id, and the first uncommitted id of each writer that has one
//! below it. A `READ UNCOMMITTED` read shows those. An id that it does not show was rolled back or
//! never used, and needs no remembering. The one exception to that order is a prepared XA transaction
//! on MySQL, which a step reports as overtaken: see [`super::two_phase`].
//!
//! That leaves the id that a writer has drawn and not yet inserted. Ids are therefore ticks of
//! `UUID_SHORT()`, a counter that anybody can read outside a transaction. A trigger reads it again
//! after its insert, and logs anew if it has moved by more than [`SLACK`]. A reader moves it that far
//! past its highest id before it looks. So each change has a row that the reader either finds, or
//! that lies above that id. No clock or timeout has a part in this.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use daytank_model::{Error, ErrorKind, Result};

use super::two_phase::TwoPhase;
use super::{Conn, Family};
use crate::change_log::CHANGES;
use crate::connection::in_transaction;
use crate::sql::Sql;

/// Draws the next tick. The top byte is the server's id, which would not fit a signed number.
pub(super) const TICK: &str = "CAST(uuid_short() & 0xFFFFFFFFFFFFFF AS SIGNED)";
pub(super) const SLACK: i64 = 256;
/// A span longer than this is not counted, and its reader starts over after a restart.
const WITNESS_ROWS: i64 = 10_000;
/// How many rows one step reads at most.
const STEP_ROWS: i64 = 250_000;

/// The rows up to `head` have been reported, but for each open writer's from its first id on.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Position {
    pub(super) head: i64,
    open: BTreeMap<i64, i64>,
}

/// A span of the log that has the last commit which a reader saw, and how many rows it had.
///
/// A crash or a restore takes back the latest commits first. So if the span is no shorter after a
/// restart, none of those that the reader saw is gone.
#[derive(Clone, Copy)]
pub(super) struct Witness {
    after: i64,
    through: i64,
    rows: i64,
}

/// A move toward the end of the log.
pub(super) struct Step {
    pub(super) to: Position,
    /// The names that were logged under on the way.
    pub(super) watches: BTreeSet<String>,
    pub(super) is_last: bool,
    /// Whether an open writer may have committed later rows, which cannot be reported yet.
    pub(super) is_overtaken: bool,
}

/// The highest id, once no change can still be logged only at or below it. It may be uncommitted,
/// since finding a committed one would pass over all of a large transaction's rows at each poll.
pub(super) fn sealed_head<DB: Family>(conn: &mut Conn<DB>, tick: i64) -> Result<i64> {
    // Rows above the counter came from another server, or from before its clock was set back.
    let head = dirty(conn, |conn| last_id(conn, tick))?;
    if tick - head <= SLACK {
        let sql = Sql::<DB>::new(format!("SELECT benchmark({SLACK}, uuid_short()), {TICK}"));
        if sql.first::<(i64, i64)>(conn)?.is_none_or(|(_, tick)| tick - head <= SLACK) {
            return Err(Error::new(ErrorKind::Persistence, "UUID_SHORT() does not count up"));
        }
    }
    Ok(head)
}

/// The highest id in the log up to `most`.
pub(super) fn last_id<DB: Family>(conn: &mut Conn<DB>, most: i64) -> Result<i64> {
    let sql = Sql::<DB>::new(format!("SELECT id FROM {CHANGES} WHERE id <= ")).bind(most);
    Ok(sql.text(" ORDER BY id DESC LIMIT 1").first(conn)?.map_or(0, |(id,): (i64,)| id))
}

impl Position {
    pub(super) fn parse(text: &str) -> Option<Self> {
        let number = |text: &str| text.parse().ok().filter(|number| (0..1 << 56).contains(number));
        let mut parts = text.split(',');
        let head = number(parts.next()?)?;
        let entry = |part: &str| part.split_once(':').and_then(|(a, b)| number(a).zip(number(b)));
        Some(Self { head, open: parts.map(entry).collect::<Option<_>>()? })
    }

    /// The id up to which every row has been reported.
    pub(super) fn floor(&self) -> i64 {
        self.open.values().fold(self.head, |floor, first| floor.min(first - 1))
    }

    /// Whether it has no open writer, and lies below this tick.
    pub(super) fn is_settled_below(&self, tick: i64) -> bool {
        self.open.is_empty() && self.head < tick
    }

    /// The witness of a reader that has come here from `after`. A row that commits later than the
    /// reader looked would spoil the count, so there must be no open writer.
    pub(super) fn witness<DB: Family>(
        &self,
        conn: &mut Conn<DB>,
        after: i64,
    ) -> Result<Option<Witness>> {
        if !self.open.is_empty() {
            return Ok(None);
        }
        let rows = count(conn, after, self.head)?;
        Ok((1..WITNESS_ROWS).contains(&rows).then_some(Witness { after, through: self.head, rows }))
    }

    /// The condition on the rows that have been reported at `later`, and had not been here.
    pub(super) fn news(&self, later: &Self) -> String {
        let mut moved = self.open.clone();
        moved.retain(|writer, first| later.open.get(writer) != Some(first));
        format!(
            "id <= {} AND (id > {} OR {}) AND NOT ({})",
            later.head,
            self.head,
            from_on(&moved),
            from_on(&later.open),
        )
    }

    /// Moves toward a head from [`sealed_head`].
    pub(super) fn step<DB: Family>(
        &self,
        conn: &mut Conn<DB>,
        head: i64,
        two_phase: TwoPhase,
    ) -> Result<Step> {
        let to = Self { head: head.max(self.head), open: self.still_open(conn)? };
        let mut step = Step { to, watches: BTreeSet::new(), is_last: true, is_overtaken: false };
        if two_phase.may_have_prepared(conn, step.to.open.keys())? {
            let committing = step.to.committing(conn)?;
            if !committing.is_empty() {
                step.to.open = self.still_open(conn)?;
                step.is_overtaken = committing.iter().any(|it| step.to.open.contains_key(it));
            }
        }
        let ended = self.open.iter().filter(|(writer, _)| !step.to.open.contains_key(writer));
        let start = ended.fold(self.head, |start, (_, first)| start.min(first - 1));
        if start == step.to.head {
            return Ok(step);
        }
        let end = end_of_step(conn, start, step.to.head)?;
        let news = self.news(&step.to);
        step.read(conn, &format!("FROM {CHANGES} WHERE id > {start} AND id <= {end} AND {news}"))?;
        step.is_last = end == step.to.head;
        step.to.head = end.max(self.head);
        if end < self.head {
            // The rest of a long transaction's rows is left for the next step.
            for (&writer, &first) in &self.open {
                step.to.open.entry(writer).or_insert(first.max(end + 1));
            }
        }
        Ok(step)
    }

    /// The open writers that have a committed row from their first on, or all of them if there are
    /// too many rows to search.
    fn committing<DB: Family>(&self, conn: &mut Conn<DB>) -> Result<Vec<i64>> {
        let (floor, rows) = (self.floor(), from_on(&self.open));
        if self.head - floor > STEP_ROWS
            && dirty(conn, |conn| end_of_step(conn, floor, self.head))? < self.head
        {
            return Ok(Vec::from_iter(self.open.keys().copied()));
        }
        let sql = format!("SELECT DISTINCT writer FROM {CHANGES} WHERE id > {floor} AND ({rows})");
        let found = Sql::<DB>::new(sql).unprepared().load::<(i64,)>(conn)?;
        Ok(Vec::from_iter(found.into_iter().map(|(writer,)| writer)))
    }

    /// The writers whose first row is there and not committed. Their later rows are not either, so
    /// a transaction that stays open for hours costs two lookups, however large it is.
    fn still_open<DB: Family>(&self, conn: &mut Conn<DB>) -> Result<BTreeMap<i64, i64>> {
        if self.open.is_empty() {
            return Ok(BTreeMap::new());
        }
        let ids: Vec<_> = self.open.values().map(i64::to_string).collect();
        let sql = format!("SELECT writer, id FROM {CHANGES} WHERE id IN ({})", ids.join(", "));
        let sql = Sql::<DB>::new(sql).unprepared();
        let committed: Vec<(i64, i64)> = sql.load(conn)?;
        let mut open = self.open.clone();
        open.retain(|&writer, &mut first| !committed.contains(&(writer, first)));
        if !open.is_empty() {
            let present: Vec<(i64, i64)> = dirty(conn, |conn| sql.load(conn))?;
            open.retain(|&writer, &mut first| present.contains(&(writer, first)));
        }
        Ok(open)
    }
}

impl Step {
    /// Notes the names of the committed rows in `span`, and each writer's first uncommitted one.
    fn read<DB: Family>(&mut self, conn: &mut Conn<DB>, span: &str) -> Result<()> {
        let select = |text: String| Sql::<DB>::new(text).unprepared();
        let mut committed = BTreeMap::<i64, i64>::new();
        let sql = select(format!("SELECT writer, watch, count(*) {span} GROUP BY writer, watch"));
        for (writer, watch, rows) in sql.load::<(i64, _, i64)>(conn)? {
            *committed.entry(writer).or_default() += rows;
            self.watches.insert(watch);
        }

        // Only a writer that has rows of both kinds needs a look at each row.
        let mut mixed = Vec::new();
        let of = |writers: &[String]| format!("{span} AND writer IN ({})", writers.join(", "));
        let mut pending: BTreeSet<(i64, i64)> = dirty(conn, |conn| {
            let sql = select(format!("SELECT writer, min(id), count(*) {span} GROUP BY writer"));
            for (writer, first, rows) in sql.load::<(i64, i64, i64)>(conn)? {
                match committed.get(&writer) {
                    None => self.to.open.extend([(writer, first)]),
                    Some(&done) => mixed.extend((done != rows).then(|| writer.to_string())),
                }
            }
            if mixed.is_empty() {
                return Ok(BTreeSet::new());
            }
            select(format!("SELECT writer, id {}", of(&mixed))).load(conn).map(BTreeSet::from_iter)
        })?;
        if mixed.is_empty() {
            return Ok(());
        }
        let sql = select(format!("SELECT writer, id, watch {} ORDER BY id", of(&mixed)));
        let mut last = BTreeMap::new();
        for (writer, id, watch) in sql.load::<(i64, i64, _)>(conn)? {
            pending.remove(&(writer, id));
            last.insert(writer, id);
            self.watches.insert(watch);
        }
        for (writer, id) in pending {
            self.to.open.entry(writer).or_insert(id);
            self.is_overtaken |= last.get(&writer).is_some_and(|&last| last > id);
        }
        Ok(())
    }
}

impl Witness {
    pub(super) fn parse(text: &str) -> Option<Self> {
        let mut numbers = text.split('+').map(|number| number.parse().ok());
        Some(Self { after: numbers.next()??, through: numbers.next()??, rows: numbers.next()?? })
    }

    pub(super) fn holds<DB: Family>(&self, conn: &mut Conn<DB>) -> Result<bool> {
        Ok(count(conn, self.after, self.through)? == self.rows)
    }
}

impl fmt::Display for Witness {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}+{}+{}", self.after, self.through, self.rows)
    }
}

fn count<DB: Family>(conn: &mut Conn<DB>, after: i64, through: i64) -> Result<i64> {
    let sql = Sql::<DB>::new(format!("SELECT count(*) FROM (SELECT id FROM {CHANGES} WHERE id > "));
    let sql = sql.bind(after).text(" AND id <= ").bind(through);
    let sql = sql.text(&format!(" LIMIT {WITNESS_ROWS}) AS span"));
    Ok(sql.first(conn)?.map_or(0, |(rows,): (i64,)| rows))
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.head)?;
        self.open.iter().try_for_each(|(writer, first)| write!(f, ",{writer}:{first}"))
    }
}

fn end_of_step<DB: Family>(conn: &mut Conn<DB>, start: i64, head: i64) -> Result<i64> {
    if head - start <= STEP_ROWS {
        return Ok(head);
    }
    let sql = Sql::<DB>::new(format!("SELECT id FROM {CHANGES} WHERE id > ")).bind(start);
    let sql = sql.text(&format!(" ORDER BY id LIMIT 1 OFFSET {STEP_ROWS}"));
    Ok(sql.first(conn)?.map_or(head, |(end,): (i64,)| end.min(head)))
}

/// The condition on each writer's rows from an id on.
fn from_on(firsts: &BTreeMap<i64, i64>) -> String {
    let each =
        firsts.iter().map(|(writer, first)| format!(" OR (writer = {writer} AND id >= {first})"));
    format!("FALSE{}", each.collect::<String>())
}

fn dirty<DB: Family, T>(
    conn: &mut Conn<DB>,
    read: impl FnOnce(&mut Conn<DB>) -> Result<T>,
) -> Result<T> {
    const BEGIN: &str =
        "SET TRANSACTION ISOLATION LEVEL READ UNCOMMITTED; START TRANSACTION READ ONLY";
    in_transaction::<DB, _>(conn, BEGIN, read)
}
