use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use daytank_model::{LogEntry, LogPosition};

/// How often a set that is being written counts the store again.
const RECOUNT_EVERY: Duration = Duration::from_secs(5);

/// How far a shared set's log has been followed.
///
/// Each copy knows where the log ended when it was read or written, so only later entries drop it.
#[derive(Default)]
pub(super) struct LogCursor {
    /// Every entry up to here has been applied.
    applied: LogPosition,
    /// The places beyond that which copies came from. A store that went back in time may have lost
    /// one of these, even if it still has the last entry applied.
    ahead: BTreeSet<LogPosition>,
    /// How often everything was dropped.
    restarts: u64,
    /// When the first entry came that the count of the store may lack.
    uncounted_since: Option<Instant>,
}

impl LogCursor {
    pub(super) fn applied(&self) -> LogPosition {
        self.applied
    }

    pub(super) fn restarts(&self) -> u64 {
        self.restarts
    }

    /// The highest number that the log is known to have reached.
    pub(super) fn farthest(&self) -> u64 {
        self.ahead.last().unwrap_or(&self.applied).number
    }

    pub(super) fn restart(&mut self, applied: LogPosition) {
        *self = Self { applied, restarts: self.restarts + 1, ..Self::default() };
    }

    pub(super) fn advance(&mut self, to: LogPosition) {
        self.applied = to;
        self.uncounted_since.get_or_insert_with(Instant::now);
        while self.ahead.first().is_some_and(|place| place.number <= to.number) {
            self.ahead.pop_first();
        }
    }

    pub(super) fn take_recount(&mut self) -> bool {
        self.uncounted_since.take_if(|since| since.elapsed() >= RECOUNT_EVERY).is_some()
    }

    /// Says whether to keep what the store had when its log ended at `place`. If the cursor has
    /// passed that place, an entry that outdates it may have gone by.
    pub(super) fn accept(&mut self, place: LogPosition) -> bool {
        let is_ahead = place.number > self.applied.number;
        self.ahead.extend(is_ahead.then_some(place));
        is_ahead || place == self.applied
    }

    /// Whether `entries`, which start at the cursor, carry on from all that was seen. The log had
    /// reached the number `known` before they were asked for.
    pub(super) fn leads_to(&self, entries: &[LogEntry], known: u64) -> bool {
        let start = (self.applied.number == 0).then_some(self.applied);
        let places: Vec<_> =
            start.into_iter().chain(entries.iter().map(|entry| entry.position)).collect();
        let last = places.last().map_or(0, |place| place.number);
        let mut due = self.ahead.iter().take_while(|place| place.number <= last);
        places.first() == Some(&self.applied)
            && places.windows(2).all(|pair| pair[0].number + 1 == pair[1].number)
            && last >= known
            && due.all(|place| places.binary_search(place).is_ok())
    }
}
