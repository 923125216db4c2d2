//! The ways that entries leave a tier.

use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash};
use std::sync::atomic::Ordering::Relaxed;

use super::entry::Entry;
use super::{SHARDS, Tier, shard_of};

impl<K: Hash + Eq + Clone, V> Tier<K, V> {
    /// Takes out the entry under `key`, expired or not.
    pub fn remove<Q>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.with_ledger(|ledger| {
            let entry = self.unlink(key)?;
            ledger.remove(entry.id);
            Some(entry.value)
        })
    }

    /// Takes out the entry that the policy values least.
    pub fn evict(&self) -> Option<(K, V)> {
        let entry = self.with_ledger(|ledger| self.unlink(&ledger.evict()?))?;
        Some((entry.key, entry.value))
    }

    /// Whether [`Tier::take_expired`] may find something. This takes no lock.
    pub fn has_expired(&self) -> bool {
        let next_due = self.books.next_due.load(Relaxed);
        next_due != u64::MAX && next_due <= self.clock.now().as_nanos()
    }

    /// Takes out every entry that has expired.
    pub fn take_expired(&self) -> Vec<(K, V)> {
        let now = self.clock.now();
        self.with_ledger(|ledger| {
            let mut expired = Vec::new();
            while let Some((_, id)) = ledger.next_due().filter(|&(due, _)| due <= now) {
                let Some(key) = ledger.key(id) else { break };
                let hash = self.hasher.hash_one(key);
                let deadline = self
                    .read(shard_of(hash))
                    .find(hash, |entry| entry.key == *key)
                    .and_then(|entry| entry.timing.as_ref().map(|timing| timing.deadline()));
                match deadline {
                    Some(deadline) if deadline > now => ledger.postpone(id, deadline),
                    _ => {
                        expired.extend(self.unlink(key).map(|entry| (entry.key, entry.value)));
                        ledger.remove(id);
                    }
                }
            }
            expired
        })
    }

    /// Takes out every entry.
    pub fn clear(&self) -> Vec<V> {
        self.with_ledger(|ledger| {
            let mut values = Vec::with_capacity(self.len());
            for index in 0..SHARDS {
                let entries = std::mem::take(&mut *self.write(index));
                for entry in entries {
                    ledger.remove(entry.id);
                    values.push(entry.value);
                }
            }
            self.books.len.store(0, Relaxed);
            values
        })
    }

    /// Lets each entry report a read once more. Owners call this now and then, so that the policy
    /// follows a change of favourites during a long run of hits.
    ///
    /// `hits` is the owner's count of them. Rounds are spaced so that reports stay a small share.
    #[doc(hidden)]
    pub fn begin_round(&self, hits: u64) {
        if let Some(reads) = &self.reads
            && hits.abs_diff(self.books.hits_at_round.load(Relaxed)) > 64 * self.len() as u64
        {
            self.books.hits_at_round.store(hits, Relaxed);
            reads.begin_round();
        }
    }

    /// Takes an entry out of its shard. The caller holds the ledger.
    fn unlink<Q>(&self, key: &Q) -> Option<Entry<K, V>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let hash = self.hasher.hash_one(key);
        let mut shard = self.write(shard_of(hash));
        let (entry, _) = shard.find_entry(hash, |entry| entry.key.borrow() == key).ok()?.remove();
        // A cache that was told to shrink gives its table's memory back too.
        if shard.allocation_size() > (shard.len() * 13 / 4 + 32) * (size_of::<Entry<K, V>>() + 1) {
            let keep = shard.len() + shard.len() / 4;
            shard.shrink_to(keep, |entry| self.hasher.hash_one(&entry.key));
        }
        self.books.len.store(self.len() - 1, Relaxed);
        Some(entry)
    }
}
