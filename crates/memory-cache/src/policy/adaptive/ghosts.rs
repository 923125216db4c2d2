use fastrand::Rng;

use super::pace::{Pace, Tick};

/// The paces of keys that have left, about four for each entry held.
///
/// A full bucket forgets a key at random. Forgetting the oldest would hide every key of a loop that
/// is longer than the table.
#[derive(Debug, Default)]
pub(super) struct Ghosts {
    buckets: Vec<[Slot; WAYS]>,
    /// How many keys have left by each [`Exit`].
    departures: [u32; 3],
}

/// How a key left.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Exit {
    Window,
    Main,
    /// The cache's owner took it out, so its absence is no fault of the policy.
    Removed,
}

/// What is remembered of a key that has come back.
pub(super) struct Ghost {
    pub(super) pace: Pace,
    pub(super) exit: Exit,
    /// How many keys have left the same way since.
    pub(super) followers: u32,
}

/// A ghost packed into 16 bytes.
#[derive(Clone, Copy, Debug, Default)]
struct Slot {
    tag: u32,
    last: Tick,
    departure: u32,
    /// The high bits of the `f32`, less its sign.
    gap: u16,
    gaps: u8,
    /// `None` in an empty slot.
    exit: Option<Exit>,
}

const WAYS: usize = 4;

/// The low bits of a gap that a slot does without.
const GAP_SHIFT: u32 = 15;

impl Ghosts {
    pub(super) fn remember(&mut self, tag: u32, pace: Pace, exit: Exit, rng: &mut Rng) {
        let departures = &mut self.departures[exit as usize];
        *departures = departures.wrapping_add(1);
        let slot = Slot {
            tag,
            last: pace.last,
            departure: *departures,
            gap: (pace.gap.to_bits() >> GAP_SHIFT) as u16,
            gaps: pace.gaps,
            exit: Some(exit),
        };
        self.place(slot, rng);
    }

    pub(super) fn take(&mut self, tag: u32) -> Option<Ghost> {
        let bucket = self.bucket(tag)?;
        let slot = bucket.iter_mut().find(|slot| slot.exit.is_some() && slot.tag == tag)?;
        let exit = slot.exit.take()?;
        let Slot { last, departure, gap, gaps, .. } = *slot;
        Some(Ghost {
            pace: Pace { last, gap: f32::from_bits(u32::from(gap) << GAP_SHIFT), gaps },
            exit,
            followers: self.departures[exit as usize].wrapping_sub(departure),
        })
    }

    /// Resizes the table if it has drifted from one bucket for each of `len` entries.
    pub(super) fn fit(&mut self, len: usize, rng: &mut Rng) {
        if (len - len / 4..=len + len / 8 + 4).contains(&self.buckets.len()) {
            return;
        }
        let old = std::mem::replace(&mut self.buckets, vec![Default::default(); len]);
        for slot in old.into_iter().flatten().filter(|slot| slot.exit.is_some()) {
            self.place(slot, rng);
        }
    }

    fn place(&mut self, slot: Slot, rng: &mut Rng) {
        if let Some(bucket) = self.bucket(slot.tag) {
            let empty = bucket.iter().position(|slot| slot.exit.is_none());
            bucket[empty.unwrap_or_else(|| rng.usize(..WAYS))] = slot;
        }
    }

    fn bucket(&mut self, tag: u32) -> Option<&mut [Slot; WAYS]> {
        let index = (u64::from(tag) * self.buckets.len() as u64) >> 32;
        self.buckets.get_mut(index as usize)
    }
}
