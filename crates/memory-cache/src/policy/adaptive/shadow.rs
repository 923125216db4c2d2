use std::collections::VecDeque;

use super::pace::Tick;

/// Tells what an LRU cache of the same capacity would hold, in a few kilobytes.
///
/// LRU holds exactly the keys last used after some moment. To find that moment it is enough to know
/// how much weight was last used in each span of time.
#[derive(Debug, Default)]
pub(super) struct Shadow {
    /// Oldest first. The first span straddles the edge of a full cache.
    spans: VecDeque<Span>,
    weight: u64,
    capacity: u64,
}

/// Whether LRU would have held a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Hit,
    Miss,
    TooCloseToCall,
}

#[derive(Clone, Copy, Debug)]
struct Span {
    start: Tick,
    weight: u64,
}

/// A span holds about this fraction of the capacity.
const GRAIN: u64 = 64;

/// Merging leaves about half as many.
const MAX_SPANS: usize = 4 * GRAIN as usize;

impl Shadow {
    /// The policy is within its budget at this weight and had to evict to get there.
    pub(super) fn set_capacity(&mut self, capacity: u64) {
        self.capacity = capacity;
    }

    /// The policy holds this weight, so the budget may have grown.
    pub(super) fn allow(&mut self, weight: u64) {
        self.capacity = self.capacity.max(weight);
    }

    /// Takes out a key that was last used at `seen`.
    pub(super) fn take(&mut self, seen: Tick, weight: u32, now: Tick) -> Verdict {
        let age = now.since(seen);
        let started = self.spans.partition_point(|span| now.since(span.start) >= age);
        let Some(index) = started.checked_sub(1) else { return Verdict::Miss };
        let on_edge = index == 0 && self.weight > self.capacity;
        let taken = self.spans[index].weight.min(weight.into());
        self.spans[index].weight -= taken;
        self.weight -= taken;
        if on_edge { Verdict::TooCloseToCall } else { Verdict::Hit }
    }

    /// Puts in a key that is used now.
    pub(super) fn put(&mut self, weight: u32, now: Tick) {
        let (weight, grain) = (u64::from(weight), self.capacity / GRAIN);
        self.weight += weight;
        match self.spans.back_mut() {
            Some(newest) if newest.weight + weight <= grain => newest.weight += weight,
            _ => self.spans.push_back(Span { start: now, weight }),
        }
        while let Some(oldest) = self.spans.front()
            && self.weight - oldest.weight >= self.capacity
        {
            self.weight -= oldest.weight;
            self.spans.pop_front();
        }
        if self.spans.len() >= MAX_SPANS {
            self.merge(grain);
        }
    }

    /// Joins neighbours that have been thinned by later uses of their keys.
    fn merge(&mut self, grain: u64) {
        let mut spans = Vec::from(std::mem::take(&mut self.spans));
        spans.dedup_by(|newer, older| {
            let fits = older.weight + newer.weight <= grain;
            if fits {
                older.weight += newer.weight;
            }
            fits
        });
        self.spans = spans.into();
    }
}
