use daytank_model::EntryId;

use crate::slots;

/// Entries from oldest to newest, any of which can leave in constant time.
#[derive(Debug, Default)]
pub(super) struct Queue {
    /// A ring through position 0, which joins the two ends. Entry `n` is at position `n + 1`.
    links: Vec<Link>,
}

#[derive(Clone, Copy, Debug, Default)]
struct Link {
    older: u32,
    newer: u32,
}

impl Queue {
    /// Makes `entry` the newest, whether or not it is in the queue.
    pub(super) fn push(&mut self, entry: EntryId) {
        self.remove(entry);
        let newest = self.links.first().map_or(0, |ends| ends.older);
        self.link(entry, Link { older: newest, newer: 0 });
    }

    /// Says whether `entry` was in the queue.
    pub(super) fn remove(&mut self, entry: EntryId) -> bool {
        self.unlink(entry).is_some()
    }

    pub(super) fn oldest(&self) -> Option<EntryId> {
        entry_at(self.links.first()?.newer)
    }

    pub(super) fn newest_first(&self) -> impl Iterator<Item = EntryId> {
        let newest = self.links.first().and_then(|ends| entry_at(ends.older));
        std::iter::successors(newest, |entry| entry_at(self.links[entry.index() + 1].older))
    }

    /// Gives entries new ids, after which every id is below `len`.
    pub(super) fn renumber(&mut self, moves: &[(EntryId, EntryId)], len: usize) {
        for &(from, to) in moves {
            if let Some(link) = self.unlink(from) {
                self.link(to, link);
            }
        }
        slots::cut(&mut self.links, len + 1);
    }

    fn link(&mut self, entry: EntryId, link: Link) {
        let position = entry.index() + 1;
        *slots::reach(&mut self.links, position) = link;
        self.links[link.older as usize].newer = position as u32;
        self.links[link.newer as usize].older = position as u32;
    }

    fn unlink(&mut self, entry: EntryId) -> Option<Link> {
        let position = entry.index() + 1;
        let link = *self.links.get(position)?;
        // An entry that is not in the ring has no neighbour pointing back at it.
        if self.links[link.older as usize].newer as usize != position {
            return None;
        }
        self.links[link.older as usize].newer = link.newer;
        self.links[link.newer as usize].older = link.older;
        self.links[position] = Link::default();
        Some(link)
    }
}

fn entry_at(position: u32) -> Option<EntryId> {
    position.checked_sub(1).map(EntryId::new)
}
