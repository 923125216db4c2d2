use std::sync::Arc;

use daytank_model::{
    Cursor, Error, ErrorKind, KeyRange, Result, Row, RowSource, Selection, share_rows,
};

use super::format::{self, CHUNK_BYTES, MANIFEST, Manifest, unusable};
use super::location::Location;

/// A stored snapshot as a row source. Only its manifest is in memory; each read fetches, checks and
/// decodes what it needs.
pub(crate) struct Snapshot<R: Row> {
    location: Arc<Location<R>>,
    manifest: Manifest,
    /// The last key of each chunk.
    ends: Vec<R::Key>,
}

impl<R: Row> Snapshot<R> {
    /// The snapshot there, if there is one. An error says why it cannot be used.
    pub(super) fn open(location: Arc<Location<R>>) -> Result<Option<Self>> {
        let Some(stored) = location.read(MANIFEST)? else { return Ok(None) };
        let manifest = Manifest::from_bytes(&stored)?;
        if manifest.fingerprint != location.fingerprint() {
            return Err(unusable("it is of another row type or filter"));
        }
        // A table makes room for the rows before it has read any.
        if manifest.chunks.iter().any(|chunk| chunk.rows > CHUNK_BYTES as u64) {
            return Err(unusable("it counts more rows than its chunks can hold"));
        }
        let ends = manifest
            .chunks
            .iter()
            .map(|chunk| (location.codec().key.unpack)(&mut &*chunk.last_key));
        let ends = ends.collect::<Result<Vec<_>>>()?;
        if !ends.is_sorted() {
            return Err(unusable("its keys sort in another order"));
        }
        Ok(Some(Self { location, manifest, ends }))
    }

    pub(crate) fn cursor(&self) -> Cursor {
        Cursor::new(&self.manifest.cursor)
    }

    pub(crate) fn horizon(&self) -> Cursor {
        Cursor::new(&self.manifest.horizon)
    }

    /// Whether a key that is neither here nor among [`Snapshot::missing_keys`] had no row.
    pub(crate) fn is_complete(&self) -> bool {
        self.manifest.complete
    }

    pub(crate) fn missing_keys(&self) -> Result<Vec<R::Key>> {
        self.key_list(0)
    }

    pub(crate) fn hottest_keys(&self) -> Result<Vec<R::Key>> {
        self.key_list(1)
    }

    /// The rows with an index value, or `None` if the snapshot has no list that is surely this value's.
    fn list(&self, value: &R::IndexValue) -> Result<Option<Vec<Arc<R>>>> {
        let (hash, buckets) = (format::value_hash(value), &self.manifest.buckets);
        let Some(number) = hash.checked_rem(buckets.len() as u64) else { return Ok(None) };
        let bucket = self.object('i', number as usize, buckets[number as usize])?;
        for keys in format::pieces(&bucket)?
            .iter()
            .filter_map(|list| list.strip_prefix(&hash.to_le_bytes()))
        {
            let keys = self.location.codec().key.unpack_all(keys).collect::<Result<Vec<_>>>()?;
            if !keys.is_sorted_by(|a, b| a < b) {
                return Err(unusable("an index of it repeats a key, or is out of order"));
            }
            let rows = self.rows_of(&keys)?;
            let has_value = |row: &Arc<R>| row.index_values().any(|own| own == *value);
            if rows.len() == keys.len() && rows.iter().all(has_value) {
                return Ok(Some(rows));
            }
        }
        Ok(None)
    }

    fn rows_of(&self, keys: &[R::Key]) -> Result<Vec<Arc<R>>> {
        let mut wanted: Vec<_> = keys.iter().map(|key| (self.chunk_of(key), key)).collect();
        wanted.sort_unstable();
        let mut rows = Vec::new();
        for group in wanted.chunk_by(|a, b| a.0 == b.0).filter(|group| group[0].0 < self.ends.len())
        {
            let chunk = self.chunk(group[0].0)?;
            let pieces = format::pieces(&chunk)?;
            for (_, key) in group {
                rows.extend(self.search(&pieces, key)?);
            }
        }
        Ok(rows)
    }

    fn search(&self, mut pieces: &[&[u8]], key: &R::Key) -> Result<Option<Arc<R>>> {
        while let (before, [middle, after @ ..]) = pieces.split_at(pieces.len() / 2) {
            let row = self.decode(middle)?;
            pieces = match row.key().cmp(key) {
                std::cmp::Ordering::Equal => return Ok(Some(Arc::new(row))),
                std::cmp::Ordering::Less => after,
                std::cmp::Ordering::Greater => before,
            };
        }
        Ok(None)
    }

    fn rows_in(&self, range: &KeyRange<R::Key>) -> Result<Vec<Arc<R>>> {
        let end = range.through.as_ref().map_or(self.ends.len(), |key| self.chunk_after(Some(key)));
        let mut rows = Vec::new();
        for number in self.chunk_after(range.after.as_ref())..end {
            let chunk = self.chunk(number)?;
            rows.extend(share_rows(
                format::pieces(&chunk)?.into_iter().map(|piece| self.decode(piece)),
            )?);
        }
        Ok(rows)
    }

    fn chunk_of(&self, key: &R::Key) -> usize {
        self.ends.partition_point(|end| end < key)
    }

    fn chunk_after(&self, key: Option<&R::Key>) -> usize {
        self.ends.partition_point(|end| Some(end) <= key)
    }

    fn decode(&self, mut piece: &[u8]) -> Result<R> {
        let row = (self.location.codec().row.unpack)(&mut piece)?;
        if piece.is_empty() { Ok(row) } else { Err(unusable("a row is longer than its fields")) }
    }

    fn chunk(&self, number: usize) -> Result<Vec<u8>> {
        self.object('r', number, self.manifest.chunks[number].checksum)
    }

    fn key_list(&self, number: usize) -> Result<Vec<R::Key>> {
        let bytes = self.object('k', number, self.manifest.key_lists[number])?;
        self.location.codec().key.unpack_all(&bytes).collect()
    }

    fn object(&self, kind: char, number: usize, checksum: u64) -> Result<Vec<u8>> {
        let name = format::object_name(&self.manifest.generation, kind, number);
        match self.location.read(&name)? {
            Some(stored) if format::checksum(&stored) == checksum => Ok(stored),
            Some(_) => Err(unusable(format!("its part {name} is damaged"))),
            None => Err(unusable(format!("its part {name} is missing"))),
        }
    }
}

impl<R: Row> RowSource<R> for Snapshot<R> {
    fn name(&self) -> &str {
        self.location.name()
    }

    fn rows(&self, selection: Selection<'_, R>) -> Result<Vec<Arc<R>>> {
        match selection {
            Selection::Keys(keys) => self.rows_of(keys),
            Selection::Range(range) => self.rows_in(range),
            Selection::Index(value) => self.list(value)?.ok_or_else(|| {
                Error::new(ErrorKind::Unavailable, "the snapshot does not list this index value")
            }),
        }
    }

    fn split(&self, after: Option<&R::Key>, rows: usize) -> Result<Option<R::Key>> {
        let (start, mut total) = (self.chunk_after(after), 0u64);
        let enough = self.manifest.chunks[start..].iter().position(|chunk| {
            total = total.saturating_add(chunk.rows);
            total >= rows as u64
        });
        Ok(enough.map(|offset| self.ends[start + offset].clone()))
    }

    fn estimate_rows(&self) -> Option<u64> {
        Some(self.manifest.chunks.iter().fold(0, |total, chunk| total.saturating_add(chunk.rows)))
    }
}
