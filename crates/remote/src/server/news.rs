//! Tells a client what changed since its cursor.
//!
//! A cursor holds a position in this run's journal, and the database's own cursor at about that
//! point. Any other server goes by the second, so a near cache outlives its server.

use daytank_model::{Clock, Cursor, Moment, Result};

use super::Core;
use super::journal::Room;
use super::table::Served;
use crate::limits::NEWS_KEYS;
use crate::wire::{Bytes, Changes, News, Request, Text};

/// A cursor grows with the transactions that were open, and so does the work of looking it up.
const MAX_LOG_CURSOR_BYTES: usize = 8192;

#[derive(Clone, Copy)]
struct Position<'a> {
    run: u64,
    journal: u64,
    /// Differs between servers that would read the same row differently.
    source: u64,
    log: &'a str,
}

impl Core {
    /// The news for each topic that a request follows.
    pub(super) fn news(&self, request: &Request, arrived: Moment) -> Vec<News> {
        let mut room = Room::REPLY;
        let news = |(topic, cursor): &(Text, Option<Text>)| match self.table(topic) {
            Ok(table) => self.news_of(
                table,
                cursor.as_deref().and_then(Position::parse),
                (request.client, arrived),
                &mut room,
            ),
            Err(error) => {
                News { changes: Changes::Broken(error.into()), confirmed_micros: 0, problem: None }
            }
        };
        request.following.iter().map(news).collect()
    }

    /// Whether a reply now would tell the client of a change. This does no I/O.
    pub(super) fn has_news(&self, request: &Request) -> bool {
        request.following.iter().any(|(topic, cursor)| {
            let (Ok(table), Some(from)) =
                (self.table(topic), cursor.as_deref().and_then(Position::parse))
            else {
                return false;
            };
            let page =
                || table.journal().read(from.journal, Some(request.client), &mut { Room::REPLY });
            from.run != self.run || page().is_none_or(|page| !page.keys.is_empty())
        })
    }

    /// Whether this run has yet to catch up with what the client has seen elsewhere.
    pub(super) fn is_stranger(&self, request: &Request) -> bool {
        let positions =
            request.following.iter().filter_map(|(_, cursor)| Position::parse(cursor.as_ref()?));
        request.trusted != Some(self.run)
            || positions.into_iter().any(|position| position.run != self.run)
    }

    /// The standing is read before the journal, which therefore has all that the standing covers.
    fn news_of(
        &self,
        table: &dyn Served,
        from: Option<Position<'_>>,
        (client, arrived): (u64, Moment),
        room: &mut Room,
    ) -> News {
        let standing = table.standing();
        // The arrival may have been later than the coarse clock showed.
        let arrived = arrived.plus(Clock::RESOLUTION);
        let confirmed_micros = standing.confirmed.since(arrived).as_micros() as i64
            - arrived.since(standing.confirmed).as_micros() as i64;
        let Some(log) = &standing.cursor else {
            let changes = standing
                .problem
                .map_or(Changes::Unknown, |problem| Changes::Broken(problem.into()));
            return News { changes, confirmed_micros, problem: None };
        };
        let now = Position {
            run: self.run,
            journal: table.journal().end(),
            source: table.source(),
            log: log.as_str(),
        };
        let changes = match from.filter(|from| from.source == now.source) {
            None => Ok(now.restarted()),
            Some(from) if from.run == now.run => Ok(from_journal(table, from, now, client, room)),
            Some(from) => from_log(table, from, now, room),
        };
        let changes = changes.and_then(|changes| match &changes {
            Changes::Keys { keys, .. } if self.hides_filtered_keys && table.may_hide(keys)? => {
                Ok(now.restarted())
            }
            _ => Ok(changes),
        });
        let problem = changes.as_ref().err().cloned().or(standing.problem.clone()).map(Into::into);
        News { changes: changes.unwrap_or(Changes::Unknown), confirmed_micros, problem }
    }
}

fn from_journal(
    table: &dyn Served,
    from: Position<'_>,
    now: Position<'_>,
    client: u64,
    room: &mut Room,
) -> Changes {
    let Some(page) = table.journal().read(from.journal, Some(client), room) else {
        return now.restarted();
    };
    let to = Position { journal: page.end, ..if page.more { from } else { now } };
    Changes::Keys { cursor: to.text(), keys: Bytes(page.keys), more: page.more }
}

fn from_log(
    table: &dyn Served,
    from: Position<'_>,
    now: Position<'_>,
    room: &mut Room,
) -> Result<Changes> {
    let (is_untouched, later) = (room.is_untouched(), || Changes::Keys {
        cursor: from.text(),
        keys: Bytes::default(),
        more: true,
    });
    if from.log.len() > MAX_LOG_CURSOR_BYTES {
        return Ok(now.restarted());
    } else if !room.take_lookup() {
        return Ok(later());
    }
    Ok(match table.changed_since(Cursor::new(from.log), NEWS_KEYS)? {
        Some((count, keys)) if room.take(count, keys.len()) => {
            Changes::Keys { cursor: now.text(), keys, more: false }
        }
        Some(_) if !is_untouched => later(),
        _ => now.restarted(),
    })
}

impl<'a> Position<'a> {
    fn parse(text: &'a str) -> Option<Self> {
        let mut words = text.strip_prefix("remote1 ")?.splitn(4, ' ');
        let mut number = || u64::from_str_radix(words.next()?, 16).ok();
        let (run, journal, source) = (number()?, number()?, number()?);
        Some(Self { run, journal, source, log: words.next()? })
    }

    fn text(self) -> Text {
        Text(format!("remote1 {:x} {:x} {:x} {}", self.run, self.journal, self.source, self.log))
    }

    fn restarted(self) -> Changes {
        Changes::Restarted { cursor: self.text() }
    }
}
