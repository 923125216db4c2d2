use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind};

use daytank_model::{EntryId, EvictionPolicy, Moment};

use crate::{Lru, slots};

/// The tier's records of the entries that can be evicted or can expire.
pub(crate) struct Ledger<K> {
    policy: Option<Box<dyn EvictionPolicy>>,
    /// Whether the policy has declined to renumber its entries.
    keeps_ids: bool,
    records: Vec<Option<Record<K>>>,
    free: Vec<u32>,
    /// When to look at each entry again. A read may have moved its real deadline later.
    schedule: BTreeSet<(Moment, u32)>,
    weight: u64,
}

pub(crate) struct Record<K> {
    pub(crate) key: K,
    pub(crate) weight: u64,
    pub(crate) due: Moment,
}

impl<K> Ledger<K> {
    pub(crate) fn new(policy: Option<Box<dyn EvictionPolicy>>) -> Self {
        Self {
            policy,
            keeps_ids: false,
            records: Vec::new(),
            free: Vec::new(),
            schedule: BTreeSet::new(),
            weight: 0,
        }
    }

    pub(crate) fn weight(&self) -> u64 {
        self.weight
    }

    pub(crate) fn key(&self, id: u32) -> Option<&K> {
        Some(&self.records.get(id as usize)?.as_ref()?.key)
    }

    /// Records an entry, under the id of the one that it replaces if there is one.
    pub(crate) fn add(&mut self, record: Record<K>, hash: u64, replaces: Option<u32>) -> u32 {
        let replaces = replaces.filter(|&id| self.take(id).is_some());
        let id = replaces.or_else(|| self.free.pop()).unwrap_or_else(|| {
            slots::push(&mut self.records, None);
            (self.records.len() - 1) as u32
        });
        let weight = record.weight;
        self.weight += weight;
        if record.due != Moment::NEVER {
            self.schedule.insert((record.due, id));
        }
        self.records[id as usize] = Some(record);
        self.consult(|policy| match replaces {
            Some(_) => policy.replace(EntryId::new(id), hash, weight),
            None => policy.insert(EntryId::new(id), hash, weight),
        });
        id
    }

    pub(crate) fn access(&mut self, id: u32) {
        if self.key(id).is_some() {
            self.consult(|policy| policy.access(EntryId::new(id)));
        }
    }

    pub(crate) fn remove(&mut self, id: u32) {
        if self.take(id).is_some() {
            self.free.push(id);
            self.consult(|policy| policy.remove(EntryId::new(id)));
        }
    }

    /// Takes out the policy's victim.
    pub(crate) fn evict(&mut self) -> Option<K> {
        if self.policy.is_none() || self.len() == 0 {
            return None;
        }
        let chosen = self.consult(|policy| policy.evict()).flatten();
        let victim =
            chosen.filter(|entry| self.key(entry.index() as u32).is_some()).or_else(|| {
                self.dismiss_policy("named no entry that the cache holds");
                self.consult(|policy| policy.evict()).flatten()
            })?;
        let id = victim.index() as u32;
        self.free.push(id);
        self.take(id).map(|record| record.key)
    }

    /// Once a fifth of the ids are unused, moves entries to lower ones and frees the rest. Tells
    /// `moved` each such entry's key and new id.
    pub(crate) fn compact(&mut self, mut moved: impl FnMut(&K, u32)) {
        let len = self.len();
        if len > 0 && (self.keeps_ids || self.free.len() <= len / 4 + 16) || self.free.is_empty() {
            return;
        }
        let holes = self.free.iter().filter(|&&id| (id as usize) < len).map(|&id| EntryId::new(id));
        let moves: Vec<_> = self.ids().filter(|entry| entry.index() >= len).zip(holes).collect();
        if self.policy.is_some() {
            // The stand-in for a policy that panics here still has the old ids.
            let Some(agreed) = self.consult(|policy| policy.renumber(&moves, len)) else { return };
            self.keeps_ids = !agreed;
            if self.keeps_ids && len > 0 {
                return;
            }
        }
        for (from, to) in moves {
            let id = to.index() as u32;
            self.records.swap(from.index(), to.index());
            if let Some(record) = &self.records[to.index()] {
                if self.schedule.remove(&(record.due, from.index() as u32)) {
                    self.schedule.insert((record.due, id));
                }
                moved(&record.key, id);
            }
        }
        slots::cut(&mut self.records, len);
        self.free = Vec::new();
    }

    pub(crate) fn ranking(&mut self) -> impl Iterator<Item = &K> {
        let ranking = self.consult(|policy| policy.ranking()).unwrap_or_default();
        ranking.into_iter().filter_map(|entry| self.key(entry.index() as u32))
    }

    pub(crate) fn next_due(&self) -> Option<(Moment, u32)> {
        self.schedule.first().copied()
    }

    pub(crate) fn postpone(&mut self, id: u32, due: Moment) {
        if let Some(Some(record)) = self.records.get_mut(id as usize) {
            self.schedule.remove(&(record.due, id));
            self.schedule.insert((due, id));
            record.due = due;
        }
    }

    fn len(&self) -> usize {
        self.records.len() - self.free.len()
    }

    fn ids(&self) -> impl Iterator<Item = EntryId> {
        (0..self.records.len() as u32).filter(|&id| self.key(id).is_some()).map(EntryId::new)
    }

    /// Calls the policy, if there is one. A panic in it must not cut a write short, which could
    /// leave a replaced value in the cache.
    fn consult<T>(&mut self, call: impl FnOnce(&mut dyn EvictionPolicy) -> T) -> Option<T> {
        let policy = self.policy.as_deref_mut()?;
        let outcome = catch_unwind(AssertUnwindSafe(|| call(policy)));
        outcome.map_err(|_| self.dismiss_policy("panicked")).ok()
    }

    /// Puts LRU in the place of a faulty policy, so that the budget still holds.
    #[cold]
    fn dismiss_policy(&mut self, fault: &str) {
        log::error!("the eviction policy {fault}; this cache now evicts the least recently used");
        let mut fallback = Lru::default();
        self.ids().for_each(|entry| fallback.insert(entry, 0, 0));
        self.keeps_ids = false;
        let faulty = self.policy.replace(Box::new(fallback));
        let _ = catch_unwind(AssertUnwindSafe(|| drop(faulty)));
    }

    fn take(&mut self, id: u32) -> Option<Record<K>> {
        let record = self.records.get_mut(id as usize)?.take()?;
        self.weight -= record.weight;
        self.schedule.remove(&(record.due, id));
        Some(record)
    }
}
