//! A tier's entries, in a map with the smallest [`Note`] that they need.

use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash};
use std::iter::once;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use foldhash::fast::RandomState;

use super::map::{Batch, Map};
use super::new_entry::NewEntry;
use super::note::{Detailed, Details, Mark, Note, Timing};

/// One of the maps is made for the first entry. The first entry that needs details moves any others
/// to `detailed`, for good. Reads try that map last, so they find an entry even while it moves.
///
/// The caller lets in one write at a time.
pub(super) struct Entries<K, V> {
    hasher: RandomState,
    bare: OnceLock<Map<K, V, ()>>,
    marked: OnceLock<Map<K, V, Mark>>,
    detailed: OnceLock<Map<K, V, Detailed>>,
    /// The room that a new map starts with.
    reserved: AtomicUsize,
}

/// Which note some new entries need.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Needs {
    Nothing,
    Mark,
    Details,
}

/// Keeps the records of entries as they go in.
pub(super) trait Recorder<K, V> {
    /// The note of a new entry, which takes the place of one with the id `replaces`.
    fn record<N: Note>(&mut self, hash: u64, new: &NewEntry<K, V>, replaces: Option<u32>) -> N;
}

/// Evaluates `$body` on each map that there is, until it gives `Some`.
macro_rules! first {
    ($entries:ident, |$map:ident| $body:expr) => {
        None.or_else(|| $entries.bare.get().and_then(|$map| $body))
            .or_else(|| $entries.marked.get().and_then(|$map| $body))
            .or_else(|| $entries.detailed.get().and_then(|$map| $body))
    };
}

/// Runs `$body` on each map that there is.
macro_rules! each {
    ($entries:ident, |$map:ident| $body:expr) => {
        first!($entries, |$map| {
            $body;
            None::<()>
        })
    };
}

impl<K: Hash + Eq, V> Entries<K, V> {
    pub(super) fn new(reserved: usize) -> Self {
        let (hasher, bare, marked, detailed) = Default::default();
        Self { hasher, bare, marked, detailed, reserved: reserved.into() }
    }

    #[inline(always)]
    pub(super) fn hash<Q: Hash + ?Sized>(&self, key: &Q) -> u64 {
        self.hasher.hash_one(key)
    }

    /// Looks at an entry that has no details.
    #[inline(always)]
    pub(super) fn read_plain<Q, T>(
        &self,
        hash: u64,
        key: &Q,
        look: impl FnOnce(&V, Option<&Mark>) -> T,
    ) -> Option<T>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        match self.bare.get() {
            Some(map) => map.read(hash, key, |value, ()| look(value, None)),
            None => self.marked.get()?.read(hash, key, |value, mark| look(value, Some(mark))),
        }
    }

    /// Looks at an entry that has details.
    #[inline]
    pub(super) fn read_detailed<Q, T>(
        &self,
        hash: u64,
        key: &Q,
        look: impl FnOnce(&V, &Details) -> Option<T>,
    ) -> Option<T>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        self.detailed.get()?.read(hash, key, |value, note| look(value, note.details()?))?
    }

    pub(super) fn peek<Q>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
        V: Clone,
    {
        let hash = self.hash(key);
        first!(self, |map| map.read(hash, key, |value, _| value.clone()))
    }

    pub(super) fn peek_many(&self, keys: &[&K]) -> Vec<Option<V>>
    where
        V: Clone,
    {
        let mut found = vec![None; keys.len()];
        each!(self, |map| map.read_many(keys, &mut found));
        found
    }

    pub(super) fn for_each(&self, mut visit: impl FnMut(&K, &V)) {
        each!(self, |map| map.for_each(&mut visit));
    }

    pub(super) fn insert(
        &self,
        needs: Needs,
        new: NewEntry<K, V>,
        recorder: &mut impl Recorder<K, V>,
    ) -> Option<V> {
        let (entry, mut replaced) = (&mut once((self.hash(&new.key), new)), None);
        let keep = &mut |old| replaced = Some(old);
        match self.prepare(needs) {
            Needs::Nothing => put(self.open(&self.bare), entry, recorder, keep),
            Needs::Mark => put(self.open(&self.marked), entry, recorder, keep),
            Needs::Details => put(self.open(&self.detailed), entry, recorder, keep),
        }
        replaced
    }

    /// Puts entries in, each given with its hash. Only those with one key keep their order.
    pub(super) fn insert_many(
        &self,
        needs: Needs,
        batch: Batch<K, V>,
        recorder: &mut impl Recorder<K, V>,
    ) -> Vec<V> {
        match self.prepare(needs) {
            Needs::Nothing => put_many(self.open(&self.bare), batch, recorder),
            Needs::Mark => put_many(self.open(&self.marked), batch, recorder),
            Needs::Details => put_many(self.open(&self.detailed), batch, recorder),
        }
    }

    /// Takes an entry out, and gives its id with it.
    pub(super) fn remove<Q>(&self, hash: u64, key: &Q) -> Option<(K, V, u32)>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        first!(self, |map| map.remove(hash, key).map(|(key, value, note)| (key, value, note.id())))
    }

    pub(super) fn drain(&self, mut take: impl FnMut(K, V, u32)) {
        each!(self, |map| map.drain(|key, value, note| take(key, value, note.id())));
    }

    pub(super) fn renumber(&self, key: &K, id: u32) {
        let hash = self.hash(key);
        first!(self, |map| map.read(hash, key, |_, note| note.mark().map(|it| it.renumber(id))));
    }

    pub(super) fn reserve(&self, entries: usize) {
        self.reserved.store(entries, Relaxed);
        match self.detailed.get() {
            Some(map) => map.reserve(entries),
            None => drop(each!(self, |map| map.reserve(entries))),
        }
    }

    /// Says which map takes new entries with these needs.
    fn prepare(&self, needs: Needs) -> Needs {
        if self.detailed.get().is_some() {
            return Needs::Details;
        }
        if needs == Needs::Details {
            let detailed = self.open(&self.detailed);
            let take = |key, value, id| {
                let entry = &mut once((self.hash(&key), NewEntry::new(key, value, 0)));
                let note = || Detailed::new(Mark::of(id, 0), Timing::endless());
                detailed.insert(entry, &mut |_, _, _| note(), &mut drop);
            };
            self.bare
                .get()
                .inspect(|map| map.drain(|key, value, note| take(key, value, note.id())));
            self.marked
                .get()
                .inspect(|map| map.drain(|key, value, note| take(key, value, note.id())));
        }
        needs
    }

    fn open<'m, N>(&self, map: &'m OnceLock<Map<K, V, N>>) -> &'m Map<K, V, N> {
        map.get_or_init(|| {
            let map = Map::new(self.hasher.clone());
            map.reserve(self.reserved.load(Relaxed));
            map
        })
    }
}

fn put<K: Hash + Eq, V, N: Note>(
    map: &Map<K, V, N>,
    entries: &mut dyn Iterator<Item = (u64, NewEntry<K, V>)>,
    recorder: &mut impl Recorder<K, V>,
    replaced: &mut dyn FnMut(V),
) {
    map.insert(entries, &mut |hash, new, old| recorder.record(hash, new, old.map(N::id)), replaced);
}

fn put_many<K: Hash + Eq, V, N: Note>(
    map: &Map<K, V, N>,
    batch: Batch<K, V>,
    recorder: &mut impl Recorder<K, V>,
) -> Vec<V> {
    let mut replaced = Vec::new();
    put(map, &mut map.group(batch).into_iter().flatten(), recorder, &mut |old| replaced.push(old));
    replaced
}
