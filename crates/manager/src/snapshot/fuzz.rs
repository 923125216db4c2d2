//! Fuzzes each part of a snapshot, with the checksums put right, through every way of reading it.

use std::sync::Arc;

use daytank_model::row_codec::{Pack, Packer, RowCodec};
use daytank_model::{
    Cursor, KeyRange, MemoryStore, ObjectChange, ObjectMeta, Result, Row, RowSource, Selection,
};
use daytank_testkit::for_each_mutation;

use super::format::{self, Chunk, MANIFEST, Manifest};
use super::{Contents, Shelf, Snapshot};
use crate::fuzz::within_caps;

/// A key, and a text that is indexed.
#[derive(PartialEq)]
struct Note(i64, String);

const ROWS: i64 = 9;

impl daytank_model::HeapSize for Note {
    fn heap_size(&self) -> usize {
        0
    }
}

impl Row for Note {
    type Key = i64;
    type IndexValue = u8;
    const INDEX_NAMES: &'static [&'static str] = &["tag"];

    fn key(&self) -> i64 {
        self.0
    }

    fn index_values(&self) -> impl Iterator<Item = u8> {
        self.1.bytes().take(1)
    }
}

fn packer<T: Pack>() -> Packer<T> {
    Packer { pack: T::pack, unpack: T::unpack }
}

/// Its one large row makes it costly to be told to read a row many times.
fn shelf() -> Arc<Shelf<Note>> {
    let row = Packer::<Note> {
        pack: |row, out| Pack::<()>::pack(&row.0, out).and_then(|()| Pack::<()>::pack(&row.1, out)),
        unpack: |input| Ok(Note(Pack::<()>::unpack(input)?, Pack::<()>::unpack(input)?)),
    };
    let codec = RowCodec::new("notes".into(), row, packer(), packer());
    let shelf = Shelf::new(Arc::new(MemoryStore::new()), codec, "notes", "");
    let note = |id| Note(id, ["a", "b"][id as usize % 2].repeat(if id == 2 { 2000 } else { 2 }));
    let rows = (0..ROWS).map(|id| (id, Arc::new(note(id)))).collect();
    let (cursor, horizon) = (Cursor::new("from"), Cursor::new("to"));
    let contents =
        Contents { cursor, horizon, rows, missing: Some(vec![20, 300]), hottest: vec![4, 1] };
    shelf.write(&contents, 1).unwrap();

    // The writer would need many more bytes to start a second chunk, and each case would be slow.
    let mut manifest = Manifest::from_bytes(&get(&shelf, MANIFEST)).unwrap();
    let name = |number| format::object_name(&manifest.generation, 'r', number);
    let whole = get(&shelf, &name(0));
    let cut = |(number, rows): (usize, &[&[u8]])| {
        let mut bytes = Vec::new();
        rows.iter().for_each(|row| format::append(row, &mut bytes).unwrap());
        put(&shelf, &name(number), &bytes);
        let last_key = format::pack_all(&shelf.codec.key, [&(3 * number as i64 + 2)]).unwrap();
        Chunk { checksum: format::checksum(&bytes), rows: 3, last_key }
    };
    manifest.chunks = format::pieces(&whole).unwrap().chunks(3).enumerate().map(cut).collect();
    put(&shelf, MANIFEST, &manifest.to_bytes().unwrap());
    Arc::new(shelf)
}

fn get(shelf: &Shelf<Note>, name: &str) -> Vec<u8> {
    shelf.store.read(&shelf.set, name).unwrap().unwrap().value
}

fn put(shelf: &Shelf<Note>, name: &str, bytes: &[u8]) {
    let change = ObjectChange::Put(name, bytes, ObjectMeta::default());
    shelf.store.write(&shelf.set, &[change]).unwrap();
}

/// Reads as a warm restart does.
fn read_all(shelf: &Arc<Shelf<Note>>, stored_bytes: usize) -> Result<()> {
    let snapshot = Snapshot::open(shelf.clone())?.expect("a manifest");
    // A table makes room for this many rows before it reads any.
    let most = stored_bytes as u64 * 10_000;
    assert!(snapshot.estimate_rows() <= Some(most), "{:?} rows", snapshot.estimate_rows());
    let mut outcomes = vec![
        snapshot.missing_keys().map(drop),
        snapshot.hottest_keys().map(drop),
        snapshot.rows(Selection::Keys(&Vec::from_iter(-1..=ROWS))).map(drop),
        snapshot.rows(Selection::Index(&b'a')).map(drop),
        snapshot.rows(Selection::Index(&b'b')).map(drop),
    ];
    let mut after = None;
    for _ in 0..stored_bytes {
        let through = snapshot.split(after.as_ref(), 1)?;
        outcomes.push(snapshot.rows(Selection::Range(&KeyRange { after, through })).map(drop));
        if through.is_none() {
            return outcomes.into_iter().collect();
        }
        after = through;
    }
    panic!("the ranges never end");
}

#[test]
fn manifests_chunks_and_lists() {
    let shelf = shelf();
    let get = |name: &str| get(&shelf, name);
    let put = |name: &str, bytes: &[u8]| put(&shelf, name, bytes);
    let good = get(MANIFEST);
    let manifest = || Manifest::from_bytes(&good).unwrap();
    let parts = [('r', 1), ('i', 0), ('k', 0), ('k', 1)];
    let names =
        parts.map(|(kind, number)| format::object_name(&manifest().generation, kind, number));
    let mut samples = Vec::from_iter(names.iter().map(|name| get(name)));
    let body = format::encode(&manifest()).unwrap();
    let header = &good[..good.len() - body.len() - size_of::<u64>()];
    samples.push(body);
    let read = |size: usize| within_caps(size, 32 << 10, || read_all(&shelf, size + 10)).is_ok();
    assert!(read(0));

    for_each_mutation(&samples, 3000, |number, bytes| {
        let checksum = format::checksum(bytes);
        let Some(name) = names.get(number) else {
            put(MANIFEST, &[&good[..header.len() + size_of::<u64>()], bytes].concat());
            assert!(!read(bytes.len()), "damage went unnoticed");
            put(MANIFEST, &[header, &checksum.to_le_bytes(), bytes].concat());
            return read(bytes.len());
        };
        put(name, bytes);
        put(MANIFEST, &good);
        assert!(!read(bytes.len()), "damage went unnoticed");
        let mut forged = manifest();
        match parts[number] {
            ('r', at) => forged.chunks[at].checksum = checksum,
            ('i', at) => forged.buckets[at] = checksum,
            (_, at) => forged.key_lists[at] = checksum,
        }
        put(MANIFEST, &forged.to_bytes().unwrap());
        let accepted = read(bytes.len());
        put(name, &samples[number]);
        accepted
    });
}

/// Chance seldom lengthens a list and its length alike.
#[test]
fn an_index_that_repeats_a_key_is_refused() {
    let (shelf, mut bucket) = (shelf(), Vec::new());
    let keys = format::pack_all(&shelf.codec.key, &[2; 1000]).unwrap();
    let list = [&format::value_hash(&b'a').to_le_bytes()[..], &keys].concat();
    format::append(&list, &mut bucket).unwrap();
    let mut manifest = Manifest::from_bytes(&get(&shelf, MANIFEST)).unwrap();
    manifest.buckets = vec![format::checksum(&bucket)];
    put(&shelf, &format::object_name(&manifest.generation, 'i', 0), &bucket);
    put(&shelf, MANIFEST, &manifest.to_bytes().unwrap());
    assert!(Snapshot::open(shelf).unwrap().unwrap().rows(Selection::Index(&b'a')).is_err());
}
