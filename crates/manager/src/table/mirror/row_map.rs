//! A persistent map of rows by key. They lie in short slices, so that a scan runs as it would over one.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::iter::Flatten;
use std::sync::Arc;

use daytank_model::Row;
use imbl::OrdMap;
use imbl::ordmap::{DiffItem, Values};
use imbl::shared_ptr::DefaultSharedPtr;

/// Cloning it copies nothing. A change copies one chunk, and the path to it.
pub(super) struct RowMap<R: Row> {
    /// Each under its first key. None is empty.
    chunks: OrdMap<R::Key, Chunk<R>>,
    len: usize,
}

pub(crate) struct Chunk<R: Row> {
    keys: Arc<[R::Key]>,
    rows: Arc<[Arc<R>]>,
}

pub(crate) type MapRows<'a, R> = Flatten<Values<'a, <R as Row>::Key, Chunk<R>, DefaultSharedPtr>>;

/// One key's row in two maps.
pub(super) type Difference<'a, R> = [Option<&'a Arc<R>>; 2];

impl<R: Row> RowMap<R> {
    pub(super) fn from_sorted(rows: &[Arc<R>]) -> Self {
        let mut map = Self { chunks: OrdMap::new(), len: rows.len() };
        map.add_chunks(rows.chunks(chunk_rows(rows.len())));
        map
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(super) fn get<Q: Ord + ?Sized>(&self, key: &Q) -> Option<&Arc<R>>
    where
        R::Key: Borrow<Q>,
    {
        let (_, chunk) = self.chunks.get_prev(key)?;
        chunk.rows.get(chunk.keys.binary_search_by(|own| own.borrow().cmp(key)).ok()?)
    }

    pub(super) fn rows(&self) -> MapRows<'_, R> {
        self.chunks.values().flatten()
    }

    pub(super) fn set(&mut self, key: &R::Key, row: Option<&Arc<R>>) {
        let nearest = self.chunks.get_prev(key).or_else(|| self.chunks.iter().next());
        let (first, found) =
            nearest.map(|(first, chunk)| (first.clone(), chunk.keys.binary_search(key))).unzip();
        let (start, end) = match (found.unwrap_or(Err(0)), row) {
            (Err(_), None) => return,
            (Err(at), Some(_)) => (at, at),
            (Ok(at), None) => (at, at + 1),
            (Ok(at), Some(row)) => {
                if let Some(chunk) = first.and_then(|first| self.chunks.get_mut(&first)) {
                    Arc::make_mut(&mut chunk.rows)[at] = row.clone();
                }
                return;
            }
        };
        let old = first.and_then(|first| self.chunks.remove(&first));
        let old = old.as_ref().map_or(&[][..], |chunk| &chunk.rows);
        let rows = Vec::from_iter(old[..start].iter().chain(row).chain(&old[end..]).cloned());
        self.len = self.len + rows.len() - old.len();
        let pieces = if rows.len() > 2 * chunk_rows(self.len) { 2 } else { 1 };
        self.add_chunks(rows.chunks(rows.len().div_ceil(pieces).max(1)));
    }

    /// Each key whose row is not the very same in both. Chunks that they share cost nothing.
    pub(super) fn differences<'a>(&'a self, other: &'a Self) -> Vec<Difference<'a, R>> {
        let (mut old, mut new) = (Vec::new(), Vec::new());
        for difference in self.chunks.diff(&other.chunks) {
            let (before, after) = match difference {
                DiffItem::Add(_, after) => (None, Some(after)),
                DiffItem::Update { old, new } => (Some(old.1), Some(new.1)),
                DiffItem::Remove(_, before) => (Some(before), None),
            };
            old.extend(before);
            new.extend(after);
        }
        let [mut old, mut new] = [old, new].map(|chunks| {
            chunks.into_iter().flat_map(|chunk| chunk.keys.iter().zip(chunk)).peekable()
        });
        let mut differences = Vec::new();
        loop {
            let order = match (old.peek(), new.peek()) {
                (None, None) => return differences,
                (Some(before), Some(after)) => before.0.cmp(after.0),
                (Some(_), None) => Ordering::Less,
                (None, Some(_)) => Ordering::Greater,
            };
            let pair = [old.next_if(|_| order.is_le()), new.next_if(|_| order.is_ge())];
            let [before, after] = pair.map(|entry| entry.map(|(_, row)| row));
            if before.map(Arc::as_ptr) != after.map(Arc::as_ptr) {
                differences.push([before, after]);
            }
        }
    }

    fn add_chunks<'r>(&mut self, chunks: impl Iterator<Item = &'r [Arc<R>]>) {
        for rows in chunks {
            let keys: Arc<[_]> = rows.iter().map(|row| row.key()).collect();
            self.chunks.insert(keys[0].clone(), Chunk { keys, rows: rows.into() });
        }
    }
}

/// Long chunks are quick to scan, and short ones to change.
fn chunk_rows(len: usize) -> usize {
    (len / 64).clamp(16, 128)
}

impl<R: Row> Clone for RowMap<R> {
    fn clone(&self) -> Self {
        Self { chunks: self.chunks.clone(), len: self.len }
    }
}

impl<R: Row> Clone for Chunk<R> {
    fn clone(&self) -> Self {
        Self { keys: self.keys.clone(), rows: self.rows.clone() }
    }
}

/// A chunk equals only itself.
impl<R: Row> PartialEq for Chunk<R> {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.rows, &other.rows)
    }
}

impl<'a, R: Row> IntoIterator for &'a Chunk<R> {
    type Item = &'a Arc<R>;
    type IntoIter = std::slice::Iter<'a, Arc<R>>;

    #[inline]
    fn into_iter(self) -> Self::IntoIter {
        self.rows.iter()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, BTreeSet};

    use super::*;

    struct Number(u16);

    impl daytank_model::HeapSize for Number {
        fn heap_size(&self) -> usize {
            0
        }
    }

    impl Row for Number {
        type Key = u16;
        type IndexValue = ();

        fn key(&self) -> u16 {
            self.0
        }
    }

    #[test]
    fn it_agrees_with_a_plain_map_as_it_grows_and_empties() {
        let (mut random, address) = (fastrand::Rng::with_seed(1), Arc::<Number>::as_ptr);
        let mut versions = vec![(RowMap::from_sorted(&[]), BTreeMap::new())];
        for round in 0..60 {
            let (mut map, mut plain) = versions[round].clone();
            for _ in 0..random.usize(..300) {
                let (key, is_kept) = (random.u16(..500), random.usize(..30) >= round % 40);
                let row = is_kept.then(|| Arc::new(Number(key)));
                map.set(&key, row.as_ref());
                plain.remove(&key);
                plain.extend(row.map(|row| (key, row)));
            }
            assert!(
                map.len() == plain.len() && map.rows().map(address).eq(plain.values().map(address))
            );
            assert!((0..500).all(|key| map.get(&key).map(address) == plain.get(&key).map(address)));

            let (old_map, old_plain) = &versions[random.usize(..=round)];
            let keys = BTreeSet::from_iter(old_plain.keys().chain(plain.keys()));
            let pairs =
                keys.iter().map(|key| [old_plain, &plain].map(|it| it.get(key).map(address)));
            let found =
                old_map.differences(&map).into_iter().map(|it| it.map(|row| row.map(address)));
            assert!(found.eq(pairs.filter(|[before, after]| before != after)));
            versions.push((map, plain));
        }
    }
}
