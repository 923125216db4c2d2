use std::sync::Arc;

use daytank_model::{Cursor, ObjectChange, ObjectMeta, Result, Row};
use foldhash::HashMap;

use super::format::{self, CHUNK_BYTES, Chunk, MANIFEST, Manifest};
use super::location::Location;

/// How much goes to the store in one write.
const WRITE_BYTES: usize = 4 << 20;
const KEYS_PER_BUCKET: usize = 8192;

/// What a snapshot is made from. [`Manifest`] says what the fields mean.
pub(super) struct Contents<R: Row> {
    pub(super) cursor: Cursor,
    pub(super) horizon: Cursor,
    /// In key order.
    pub(super) rows: Vec<(R::Key, Arc<R>)>,
    /// The keys that the rows leave out, if the table's set of keys is known.
    pub(super) missing: Option<Vec<R::Key>>,
    pub(super) hottest: Vec<R::Key>,
}

struct Writer<'s, R: Row> {
    location: &'s Location<R>,
    generation: String,
    queued: Vec<(String, Vec<u8>)>,
    queued_bytes: usize,
}

/// Replaces the snapshot. Until the last step, the old one stands.
pub(super) fn write<R: Row>(
    location: &Location<R>,
    contents: &Contents<R>,
    unix_millis: u64,
) -> Result<()> {
    // It must sort after whatever is there, even if the clock has been set back.
    let after = |name: &String| {
        u64::from_str_radix(name.get(..16)?, 16).ok().map(|at| at.saturating_add(1))
    };
    let time = location.list()?.iter().filter_map(after).fold(unix_millis, u64::max);
    let generation = format!("{time:016x}-{:016x}", fastrand::u64(..));
    let mut writer =
        Writer { location, generation: generation.clone(), queued: Vec::new(), queued_bytes: 0 };
    let manifest = writer.write_parts(contents).inspect_err(|_| {
        let _ = remove(location, |name| name == generation);
    })?;
    // Another process may have finished a later snapshot meanwhile, and removed this one's parts.
    let current = location.read(MANIFEST)?.and_then(|stored| Manifest::from_bytes(&stored).ok());
    if current.is_some_and(|current| current.generation > generation) {
        return remove(location, |name| name == generation);
    }
    location.write(&[ObjectChange::Put(MANIFEST, &manifest.to_bytes()?, ObjectMeta::default())])?;
    remove(location, |name| *name < *generation)
}

/// Removes the objects of the generations that `picks`.
fn remove<R: Row>(location: &Location<R>, picks: impl Fn(&str) -> bool) -> Result<()> {
    let mut names = location.list()?;
    names.retain(|name| name.split_once('/').is_some_and(|(generation, _)| picks(generation)));
    names.chunks(256).try_for_each(|names| {
        location.write(&Vec::from_iter(names.iter().map(|name| ObjectChange::Remove(name))))
    })
}

impl<R: Row> Writer<'_, R> {
    fn write_parts(&mut self, contents: &Contents<R>) -> Result<Manifest> {
        let keys = &self.location.codec().key;
        let missing = keys.pack_all(contents.missing.iter().flatten())?;
        let hottest = keys.pack_all(&contents.hottest)?;
        let complete = contents.missing.is_some();
        let manifest = Manifest {
            fingerprint: self.location.fingerprint(),
            generation: self.generation.clone(),
            cursor: contents.cursor.as_str().to_owned(),
            horizon: contents.horizon.as_str().to_owned(),
            complete,
            chunks: self.write_rows(&contents.rows)?,
            buckets: if complete { self.write_index(&contents.rows)? } else { Vec::new() },
            key_lists: [self.put('k', 0, missing)?, self.put('k', 1, hottest)?],
        };
        self.flush().map(|()| manifest)
    }

    fn write_rows(&mut self, rows: &[(R::Key, Arc<R>)]) -> Result<Vec<Chunk>> {
        let codec = self.location.codec();
        let (mut chunks, mut bytes, mut one, mut count) = (Vec::new(), Vec::new(), Vec::new(), 0);
        for (at, (key, row)) in rows.iter().enumerate() {
            one.clear();
            (codec.row.pack)(row, &mut one)?;
            format::append(&one, &mut bytes)?;
            count += 1;
            if bytes.len() >= CHUNK_BYTES || at + 1 == rows.len() {
                let checksum = self.put('r', chunks.len(), std::mem::take(&mut bytes))?;
                let last_key = codec.key.pack_all([key])?;
                chunks.push(Chunk { checksum, rows: std::mem::take(&mut count), last_key });
            }
        }
        Ok(chunks)
    }

    fn write_index(&mut self, rows: &[(R::Key, Arc<R>)]) -> Result<Vec<u64>> {
        let mut lists: HashMap<R::IndexValue, Vec<u8>> = HashMap::default();
        for (key, row) in rows {
            for value in row.index_values() {
                (self.location.codec().key.pack)(key, lists.entry(value).or_default())?;
            }
        }
        let count = (rows.len() * R::INDEXES).max(lists.len()).div_ceil(KEYS_PER_BUCKET);
        let mut buckets = vec![Vec::new(); count];
        for (value, keys) in lists {
            let hash = format::value_hash(&value);
            let bucket = &mut buckets[(hash % count as u64) as usize];
            format::append(&[&hash.to_le_bytes()[..], &keys].concat(), bucket)?;
        }
        buckets
            .into_iter()
            .enumerate()
            .map(|(number, bytes)| self.put('i', number, bytes))
            .collect()
    }

    /// Queues an object, and returns its checksum.
    fn put(&mut self, kind: char, number: usize, bytes: Vec<u8>) -> Result<u64> {
        let checksum = format::checksum(&bytes);
        self.queued_bytes += bytes.len();
        self.queued.push((format::object_name(&self.generation, kind, number), bytes));
        if self.queued_bytes >= WRITE_BYTES {
            self.flush()?;
        }
        Ok(checksum)
    }

    fn flush(&mut self) -> Result<()> {
        let queued = std::mem::take(&mut self.queued);
        self.queued_bytes = 0;
        let puts = queued
            .iter()
            .map(|(name, bytes)| ObjectChange::Put(name, bytes, ObjectMeta::default()));
        self.location.write(&puts.collect::<Vec<_>>())
    }
}
