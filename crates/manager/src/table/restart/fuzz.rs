//! Fuzzes each part of a snapshot, with the checksums put right, through every way of reading it.

use std::sync::Arc;

use daytank_model::row_codec::{Pack, Packer, RowCodec};
use daytank_model::{
    Cursor, KeyRange, MemoryStore, ObjectChange, ObjectMeta, Result, Row, RowSource, Selection,
};
use daytank_testkit::for_each_mutation;

use super::format::{self, Chunk, MANIFEST, Manifest};
use super::location::Location;
use super::reader::Snapshot;
use super::writer::{self, Contents};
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
fn location() -> Arc<Location<Note>> {
    let row = Packer::<Note> {
        pack: |row, out| Pack::<()>::pack(&row.0, out).and_then(|()| Pack::<()>::pack(&row.1, out)),
        unpack: |input| Ok(Note(Pack::<()>::unpack(input)?, Pack::<()>::unpack(input)?)),
    };
    let codec = RowCodec::new("notes".into(), row, packer(), packer());
    let location = Location::new(Arc::new(MemoryStore::new()), codec, "notes", "");
    let note = |id| Note(id, ["a", "b"][id as usize % 2].repeat(if id == 2 { 2000 } else { 2 }));
    let rows = (0..ROWS).map(|id| (id, Arc::new(note(id)))).collect();
    let (cursor, horizon) = (Cursor::new("from"), Cursor::new("to"));
    let contents =
        Contents { cursor, horizon, rows, missing: Some(vec![20, 300]), hottest: vec![4, 1] };
    writer::write(&location, &contents, 1).unwrap();

    // The writer would need many more bytes to start a second chunk, and each case would be slow.
    let mut manifest = Manifest::from_bytes(&get(&location, MANIFEST)).unwrap();
    let name = |number| format::object_name(&manifest.generation, 'r', number);
    let whole = get(&location, &name(0));
    let cut = |(number, rows): (usize, &[&[u8]])| {
        let mut bytes = Vec::new();
        rows.iter().for_each(|row| format::append(row, &mut bytes).unwrap());
        put(&location, &name(number), &bytes);
        let last_key = location.codec().key.pack_all([&(3 * number as i64 + 2)]).unwrap();
        Chunk { checksum: format::checksum(&bytes), rows: 3, last_key }
    };
    manifest.chunks = format::pieces(&whole).unwrap().chunks(3).enumerate().map(cut).collect();
    put(&location, MANIFEST, &manifest.to_bytes().unwrap());
    Arc::new(location)
}

fn get(location: &Location<Note>, name: &str) -> Vec<u8> {
    location.read(name).unwrap().unwrap()
}

fn put(location: &Location<Note>, name: &str, bytes: &[u8]) {
    let change = ObjectChange::Put(name, bytes, ObjectMeta::default());
    location.write(&[change]).unwrap();
}

/// Reads as a warm restart does.
fn read_all(location: &Arc<Location<Note>>, stored_bytes: usize) -> Result<()> {
    let snapshot = Snapshot::open(location.clone())?.expect("a manifest");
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
    let location = location();
    let get = |name: &str| get(&location, name);
    let put = |name: &str, bytes: &[u8]| put(&location, name, bytes);
    let good = get(MANIFEST);
    let manifest = || Manifest::from_bytes(&good).unwrap();
    let parts = [('r', 1), ('i', 0), ('k', 0), ('k', 1)];
    let names =
        parts.map(|(kind, number)| format::object_name(&manifest().generation, kind, number));
    let mut samples = Vec::from_iter(names.iter().map(|name| get(name)));
    let body = format::encode(&manifest()).unwrap();
    let header = &good[..good.len() - body.len() - size_of::<u64>()];
    samples.push(body);
    let read = |size: usize| within_caps(size, 32 << 10, || read_all(&location, size + 10)).is_ok();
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
    let (location, mut bucket) = (location(), Vec::new());
    let keys = location.codec().key.pack_all(&[2; 1000]).unwrap();
    let list = [&format::value_hash(&b'a').to_le_bytes()[..], &keys].concat();
    format::append(&list, &mut bucket).unwrap();
    let mut manifest = Manifest::from_bytes(&get(&location, MANIFEST)).unwrap();
    manifest.buckets = vec![format::checksum(&bucket)];
    put(&location, &format::object_name(&manifest.generation, 'i', 0), &bucket);
    put(&location, MANIFEST, &manifest.to_bytes().unwrap());
    assert!(Snapshot::open(location).unwrap().unwrap().rows(Selection::Index(&b'a')).is_err());
}
