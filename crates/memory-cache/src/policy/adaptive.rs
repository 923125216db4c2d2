//! The default policy for tables.
//!
//! New entries go into a *window*, kept in LRU order. The oldest entry of a full window moves to the
//! *main area* only if it is used clearly more often than the worst entry found there; otherwise it
//! is the one evicted. A large window makes this LRU, and a small one a frequency filter that scans
//! and loops cannot flush. [`Split`] moves the boundary.

mod ghosts;
mod pace;
mod shadow;
mod split;

use std::fmt;

use daytank_model::{EntryId, EvictionPolicy};
use fastrand::Rng;

use self::ghosts::{Exit, Ghosts};
use self::pace::{Pace, Tick};
use self::shadow::{Shadow, Verdict};
use self::split::Split;
use super::queue::Queue;
use crate::slots;

/// Adapts between keeping what was used lately and what is used often, and survives scans and loops.
///
/// Hits take no lock. It has nothing to set: it learns the capacity from when it is asked to evict.
pub struct Adaptive {
    nodes: Vec<Option<Node>>,
    window: Queue,
    main: Vec<EntryId>,
    /// The position in `main` of the worst entry in the last sample, which joins the next one.
    suspect: usize,
    len: usize,
    weight: u64,
    window_weight: u64,
    /// Whether there has been an eviction since the last insertion.
    was_full: bool,
    now: Tick,
    ghosts: Ghosts,
    shadow: Shadow,
    split: Split,
    rng: Rng,
}

#[derive(Clone, Copy)]
struct Node {
    /// Knows the key again once it is a ghost.
    tag: u32,
    weight: u32,
    /// The last use, whether or not the pace counted it.
    seen: Tick,
    pace: Pace,
    /// Its position in the main area, or [`IN_WINDOW`].
    position: u32,
}

const IN_WINDOW: u32 = u32::MAX;

/// How many entries of the main area are drawn to find a victim.
const SAMPLE: usize = 8;

/// Uses in the window that come closer together than this fraction of the cache are one burst, and
/// say nothing of how soon the key returns.
const BURST: usize = 4;

impl Default for Adaptive {
    fn default() -> Self {
        Self {
            nodes: Vec::new(),
            window: Queue::default(),
            main: Vec::new(),
            suspect: 0,
            len: 0,
            weight: 0,
            window_weight: 0,
            was_full: false,
            now: Tick::default(),
            ghosts: Ghosts::default(),
            shadow: Shadow::default(),
            split: Split::default(),
            rng: Rng::with_seed(0),
        }
    }
}

impl EvictionPolicy for Adaptive {
    fn insert(&mut self, entry: EntryId, hash: u64, weight: u64) {
        self.remove(entry);
        if std::mem::take(&mut self.was_full) {
            self.settle();
        }
        self.now.advance();
        let tag = (hash.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32;
        let weight = narrow(weight);
        let pace = self.recall(tag, weight);
        let node = Node { tag, weight, seen: self.now, pace, position: IN_WINDOW };
        *slots::reach(&mut self.nodes, entry.index()) = Some(node);
        self.window.push(entry);
        self.shadow.allow(self.weight);
        self.shadow.put(weight, self.now);
        self.len += 1;
        self.weight += u64::from(weight);
        self.window_weight += u64::from(weight);
    }

    fn access(&mut self, entry: EntryId) {
        if let Some(node) = self.node(entry) {
            self.touch(entry, node, node.weight);
        }
    }

    fn remove(&mut self, entry: EntryId) {
        if let Some(node) = self.node(entry) {
            self.shadow.take(node.seen, node.weight, self.now);
            self.release(entry, Exit::Removed);
        }
    }

    fn evict(&mut self) -> Option<EntryId> {
        self.was_full = true;
        let (loser, exit) = match (self.window_overflow(), self.worst_in_main()) {
            (Some(oldest), Some(worst)) if self.displaces(oldest, worst) => {
                self.promote(oldest);
                (worst, Exit::Main)
            }
            (None, Some(worst)) => (worst, Exit::Main),
            _ => (self.window.oldest()?, Exit::Window),
        };
        self.release(loser, exit);
        Some(loser)
    }

    fn replace(&mut self, entry: EntryId, hash: u64, weight: u64) {
        match self.node(entry) {
            Some(node) => self.touch(entry, node, narrow(weight)),
            None => self.insert(entry, hash, weight),
        }
    }

    fn ranking(&self) -> Vec<EntryId> {
        let held = self.window.newest_first().chain(self.main.iter().copied());
        let mut costs: Vec<_> = held.map(|entry| (self.cost(entry), entry)).collect();
        costs.sort_by(|a, b| a.0.total_cmp(&b.0));
        costs.into_iter().map(|(_, entry)| entry).collect()
    }

    fn needs_every_read(&self) -> bool {
        false
    }

    fn renumber(&mut self, moves: &[(EntryId, EntryId)], len: usize) -> bool {
        for &(from, to) in moves {
            let node = self.nodes.get_mut(from.index()).and_then(Option::take);
            *slots::reach(&mut self.nodes, to.index()) = node;
            if let Some(node) = node.filter(|node| node.position != IN_WINDOW) {
                self.main[node.position as usize] = to;
            }
        }
        self.window.renumber(moves, len);
        slots::cut(&mut self.nodes, len);
        self.main.shrink_to_fit();
        true
    }
}

impl Adaptive {
    fn node(&self, entry: EntryId) -> Option<Node> {
        *self.nodes.get(entry.index())?
    }

    /// The pace of a key that is coming in. Its absence is evidence for the split.
    fn recall(&mut self, tag: u32, weight: u32) -> Pace {
        let ghost = self.ghosts.take(tag);
        let evicted = ghost.as_ref().filter(|ghost| ghost.exit != Exit::Removed);
        let lru = evicted
            .map_or(Verdict::Miss, |ghost| self.shadow.take(ghost.pace.last, weight, self.now));
        self.split.miss(evicted, lru, self.len);
        let Some(mut pace) = ghost.map(|ghost| ghost.pace) else {
            return Pace::first_use(self.now);
        };
        pace.count_use(self.now);
        pace
    }

    /// Records a use of a held entry, which now has this weight.
    fn touch(&mut self, entry: EntryId, mut node: Node, weight: u32) {
        self.now.advance();
        let lru = self.shadow.take(node.seen, node.weight, self.now);
        self.shadow.put(weight, self.now);
        self.weight = self.weight - u64::from(node.weight) + u64::from(weight);
        if node.position == IN_WINDOW {
            self.window_weight = self.window_weight - u64::from(node.weight) + u64::from(weight);
            self.window.push(entry);
        } else if lru == Verdict::Miss {
            self.split.beat_lru(self.main.len(), self.len);
        }
        if node.position != IN_WINDOW || self.now.since(node.pace.last) as usize > self.len / BURST
        {
            node.pace.count_use(self.now);
        }
        self.nodes[entry.index()] = Some(Node { weight, seen: self.now, ..node });
    }

    /// The owner has stopped evicting, so what is held fits the budget, and whatever the window holds
    /// beyond its share has room in the main area. Doing this while it still evicts would let a
    /// batch of new entries past the filter.
    fn settle(&mut self) {
        self.shadow.set_capacity(self.weight);
        while let Some(oldest) = self.window_overflow() {
            self.promote(oldest);
        }
    }

    /// The window's oldest entry, if it holds more than its share.
    fn window_overflow(&self) -> Option<EntryId> {
        let mut room = self.split.window(self.weight);
        // Even the least window has room for one entry, unless it is far heavier than the rest.
        if self.len == self.main.len() + 1 {
            room += 4 * (self.weight - self.window_weight) / self.main.len().max(1) as u64;
        }
        self.window.oldest().filter(|_| self.window_weight > room)
    }

    fn worst_in_main(&mut self) -> Option<EntryId> {
        let last = self.main.len().checked_sub(1)?;
        let mut positions = [self.suspect.min(last); SAMPLE + 1];
        positions[..SAMPLE].fill_with(|| self.rng.usize(..=last));
        // Fetching every node before judging any lets their waits for memory overlap.
        let nodes = positions.map(|position| self.main[position]).map(|entry| self.node(entry));
        // Costs are never negative, so their bits are in their order.
        let rank = |at: usize| u64::from(self.cost_of(nodes[at]).to_bits()) << 8 | at as u64;
        self.suspect = positions[(0..=SAMPLE).map(rank).max()? as usize & 0xff];
        Some(self.main[self.suspect])
    }

    fn displaces(&self, newcomer: EntryId, held: EntryId) -> bool {
        let cost = |node: Node| self.cost(newcomer) * node.pace.handicap();
        self.node(newcomer).is_some_and(|node| cost(node) < self.cost(held))
    }

    /// The room and time that one hit on this entry takes.
    fn cost(&self, entry: EntryId) -> f32 {
        self.cost_of(self.node(entry))
    }

    fn cost_of(&self, node: Option<Node>) -> f32 {
        node.map_or(0.0, |node| node.pace.wait(self.now, self.len) * node.weight as f32)
    }

    fn promote(&mut self, entry: EntryId) {
        if let Some(node) = &mut self.nodes[entry.index()] {
            self.window.remove(entry);
            self.window_weight -= u64::from(node.weight);
            node.position = self.main.len() as u32;
            slots::push(&mut self.main, entry);
        }
    }

    /// Turns a held entry into a ghost.
    fn release(&mut self, entry: EntryId, exit: Exit) {
        let Some(node) = self.nodes[entry.index()].take() else { return };
        if node.position == IN_WINDOW {
            self.window.remove(entry);
            self.window_weight -= u64::from(node.weight);
        } else {
            self.main.swap_remove(node.position as usize);
            if let Some(moved) = self.main.get(node.position as usize)
                && let Some(moved) = &mut self.nodes[moved.index()]
            {
                moved.position = node.position;
            }
        }
        self.len -= 1;
        self.weight -= u64::from(node.weight);
        self.ghosts.fit(self.len, &mut self.rng);
        self.ghosts.remember(node.tag, Pace { last: node.seen, ..node.pace }, exit, &mut self.rng);
    }
}

/// A weight that is never zero, so that every entry counts for something.
fn narrow(weight: u64) -> u32 {
    u32::try_from(weight).unwrap_or(u32::MAX).max(1)
}

impl fmt::Debug for Adaptive {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Adaptive")
            .field("len", &self.len)
            .field("split", &self.split)
            .finish_non_exhaustive()
    }
}
