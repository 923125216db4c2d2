use std::collections::BTreeSet;

use daytank_model::{EntryId, EvictionPolicy, Moment};

/// The tier's records of the entries that can be evicted or can expire.
pub(crate) struct Ledger<K> {
    policy: Option<Box<dyn EvictionPolicy>>,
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
        Self { policy, records: Vec::new(), free: Vec::new(), schedule: BTreeSet::new(), weight: 0 }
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
            self.records.push(None);
            (self.records.len() - 1) as u32
        });
        let weight = record.weight;
        self.weight += weight;
        if record.due != Moment::NEVER {
            self.schedule.insert((record.due, id));
        }
        self.records[id as usize] = Some(record);
        match (&mut self.policy, replaces) {
            (Some(policy), Some(_)) => policy.replace(EntryId::new(id), hash, weight),
            (Some(policy), None) => policy.insert(EntryId::new(id), hash, weight),
            (None, _) => {}
        }
        id
    }

    pub(crate) fn access(&mut self, id: u32) {
        if let (Some(Some(_)), Some(policy)) = (self.records.get(id as usize), &mut self.policy) {
            policy.access(EntryId::new(id));
        }
    }

    pub(crate) fn remove(&mut self, id: u32) {
        if self.take(id).is_some() {
            self.free.push(id);
            if let Some(policy) = &mut self.policy {
                policy.remove(EntryId::new(id));
            }
        }
    }

    /// Takes out the policy's victim. If a faulty policy names none, the budget still holds: any
    /// entry goes.
    pub(crate) fn evict(&mut self) -> Option<K> {
        let chosen = self.policy.as_mut()?.evict().map(|entry| entry.index() as u32);
        let id = match chosen.filter(|&id| self.key(id).is_some()) {
            Some(id) => id,
            None if self.free.len() == self.records.len() => return None,
            None => {
                let id = self.records.iter().position(Option::is_some)? as u32;
                self.policy.as_mut()?.remove(EntryId::new(id));
                id
            }
        };
        self.free.push(id);
        self.take(id).map(|record| record.key)
    }

    /// Gives back the ledger's own memory once it is empty.
    pub(crate) fn trim(&mut self) {
        if self.free.len() == self.records.len() {
            (self.records, self.free) = (Vec::new(), Vec::new());
        }
    }

    pub(crate) fn ranking(&self) -> impl Iterator<Item = &K> {
        let ranking = self.policy.as_ref().map(|policy| policy.ranking()).unwrap_or_default();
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

    fn take(&mut self, id: u32) -> Option<Record<K>> {
        let record = self.records.get_mut(id as usize)?.take()?;
        self.weight -= record.weight;
        self.schedule.remove(&(record.due, id));
        Some(record)
    }
}
