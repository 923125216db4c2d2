/// The policy's clock, which ticks once for each use that it hears of.
///
/// It wraps after four billion ticks. An entry unused for that long looks younger than it is, which
/// only delays its eviction.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Tick(u32);

/// How often a key is used.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Pace {
    /// The last use that was counted.
    pub(super) last: Tick,
    /// The mean number of ticks between uses.
    pub(super) gap: f32,
    /// How many gaps that mean rests on.
    pub(super) gaps: u8,
}

/// The mean follows about this many of the latest gaps.
const MEMORY: u8 = 32;

/// A key that was used only once is expected to wait this many times as long as it has so far.
const STRANGER_WAIT: f32 = 8.0;

/// How many gaps' worth of doubt a newcomer has to overcome to displace a held entry.
const DOUBT: f32 = 2.0;

impl Tick {
    pub(super) fn advance(&mut self) {
        self.0 = self.0.wrapping_add(1);
    }

    pub(super) fn since(self, earlier: Self) -> u32 {
        self.0.wrapping_sub(earlier.0)
    }
}

impl Pace {
    pub(super) fn first_use(now: Tick) -> Self {
        Self { last: now, gap: 0.0, gaps: 0 }
    }

    pub(super) fn count_use(&mut self, now: Tick) {
        self.gaps = (self.gaps + 1).min(MEMORY);
        self.gap += (now.since(self.last) as f32 - self.gap) / f32::from(self.gaps);
        self.last = now;
    }

    /// The ticks that one hit on this key is expected to take, in a cache of `len` entries.
    ///
    /// Age counts only once the key is overdue, so all the keys of a loop tie. The longer its
    /// record, the more lateness a key is forgiven.
    pub(super) fn wait(&self, now: Tick, len: usize) -> f32 {
        let age = now.since(self.last) as f32;
        match self.gaps {
            0 => (age + len as f32) * STRANGER_WAIT,
            gaps => self.gap + (age - self.gap).max(0.0) / f32::from(gaps).sqrt(),
        }
    }

    /// The factor by which a newcomer must beat a held entry, since a few short gaps may be luck.
    /// A key that was used only once never does, which is what keeps scans out.
    pub(super) fn handicap(&self) -> f32 {
        match self.gaps {
            0 => f32::INFINITY,
            gaps => 1.0 + DOUBT / f32::from(gaps),
        }
    }
}
