//! Feeds the decoders bytes that are wrong but have the right checksum. They may accept or refuse
//! them, but must not panic, overflow the stack, or take memory or work out of proportion.

use std::collections::BTreeMap;
use std::sync::Arc;

use chrono::{NaiveDate, NaiveDateTime};
use daytank_model::row_codec::{Pack, pack_option, unpack_option};
use daytank_model::{Codec, MemoryStore, ObjectChange, ObjectMeta, ObjectStore, Result};
use daytank_testkit::for_each_mutation;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::{Bincode, MessagePack, ObjectCache};

/// What decoding a value may take, however short it is.
const FIXED_BYTES: u64 = 4096;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum Tree {
    Leaf,
    Link(Box<Tree>),
    Text(String),
    Branches(Vec<Tree>),
    Record { id: u64, ratio: f32, tags: BTreeMap<String, Option<(i8, char)>> },
}

/// Runs a decoder on `input` bytes, and checks the heap that it took. Allocations stand for work.
pub(crate) fn within_caps<T>(input: usize, fixed_bytes: u64, decode: impl FnOnce() -> T) -> T {
    let (mut outcome, input) = (None, input as u64);
    let used = allocation_counter::measure(|| outcome = Some(decode()));
    // A true value can take this much: two bytes make a map, whose first node has 11 slots.
    assert!(used.bytes_max <= fixed_bytes + 400 * input, "{input} bytes took {used:?}");
    assert!(used.count_total <= 1000 + 10 * input, "{input} bytes took {used:?}");
    outcome.unwrap()
}

fn tree() -> Tree {
    let tags = [("a".into(), Some((-1, 'é'))), ("b".into(), None)].into();
    let record = Tree::Record { id: 1 << 40, ratio: 0.5, tags };
    Tree::Branches(vec![Tree::Link(Tree::Leaf.into()), Tree::Text("text".into()), record])
}

fn document() -> Value {
    json!({"list": [1, -2.5, null, [true, "text"]], "map": {"key": {}}})
}

fn fuzz_field<T: Pack>(value: T) {
    let mut sample = Vec::new();
    pack_option(&Some(value), &mut sample).unwrap();
    for_each_mutation(&[sample], 1000, |_, mut bytes| {
        within_caps(bytes.len(), FIXED_BYTES, || unpack_option::<T, ()>(&mut bytes)).is_ok()
    });
}

/// Mutates a field's MessagePack, and gives it the right length, which mutation alone seldom would.
fn fuzz_described_field<T: Pack + Serialize>(value: T) {
    for_each_mutation(&[rmp_serde::to_vec_named(&value).unwrap()], 3000, |_, bytes| {
        let mut field = Vec::new();
        Pack::<()>::pack(&bytes.to_vec(), &mut field).unwrap();
        within_caps(field.len(), FIXED_BYTES, || T::unpack(&mut &*field)).is_ok()
    });
}

fn fuzz_stored_value<T>(value: T, codec: impl Codec<T>)
where
    T: Serialize + DeserializeOwned + PartialEq + 'static,
{
    // The version and the checksum come before what the checksum covers.
    const COVERED: usize = 9;
    let store = Arc::new(MemoryStore::new());
    let objects = ObjectCache::builder("set", store.clone()).codec(codec).max_memory(0);
    let objects = objects.build().unwrap();
    objects.put("key", &value).unwrap();
    let sample = store.read("set", "key").unwrap().unwrap().value;
    let get = |bytes: &[u8]| -> Result<Option<T>> {
        store.write("set", &[ObjectChange::Put("key", bytes, ObjectMeta::default())])?;
        within_caps(bytes.len(), FIXED_BYTES, || objects.get("key"))
    };
    assert!(get(&sample).unwrap() == Some(value));
    for_each_mutation(&[sample], 3000, |_, bytes| {
        assert!(get(bytes).unwrap().is_none(), "damage went unnoticed");
        let covered = bytes.get(COVERED..).unwrap_or_default();
        let checksum = xxhash_rust::xxh3::xxh3_64(covered).to_le_bytes();
        get(&[bytes.get(..1).unwrap_or_default(), &checksum, covered].concat()).unwrap().is_some()
    });
}

#[test]
fn fields_of_rows() {
    let date = NaiveDate::from_ymd_opt(2024, 2, 29).unwrap();
    fuzz_field(true);
    fuzz_field(-70_000_i32);
    fuzz_field(u64::MAX);
    fuzz_field(0.25_f64);
    fuzz_field("naïve".to_owned());
    fuzz_field(vec![0_u8, 255]);
    fuzz_field(date);
    fuzz_field(NaiveDateTime::from(date));
    fuzz_described_field(tree());
    fuzz_described_field(document());
}

#[test]
fn stored_values_in_message_pack() {
    fuzz_stored_value(tree(), MessagePack);
    fuzz_stored_value(document(), MessagePack);
}

#[test]
fn stored_values_in_bincode() {
    fuzz_stored_value(tree(), Bincode);
}

/// Chance seldom repeats just the bytes that open a level.
#[test]
fn endless_nesting_and_lengths_are_refused() {
    fn is_refused<T: 'static>(codec: impl Codec<T>, start: &[u8], repeated: &[u8]) -> bool {
        let bytes = [start, &repeated.repeat(50_000)].concat();
        within_caps(bytes.len(), FIXED_BYTES, || codec.decode_stored(&bytes)).is_err()
    }
    let shape = &[0; 8];
    assert!(is_refused::<Tree>(Bincode, shape, b"\x01"));
    assert!(is_refused::<Tree>(Bincode, shape, b"\x03\xfb\xff\xff"));
    assert!(is_refused::<Vec<()>>(Bincode, shape, b"\xfd"));
    assert!(is_refused::<Tree>(MessagePack, b"", b"\x81\xa4Link"));
    assert!(is_refused::<Tree>(MessagePack, b"", b"\x81\xa8Branches\xdc\xff\xff"));
    assert!(is_refused::<Value>(MessagePack, b"", b"\x81\xa0"));

    let mut field = Vec::new();
    Pack::<()>::pack(&b"\x81\xa4Link".repeat(50_000), &mut field).unwrap();
    assert!(<Tree as Pack>::unpack(&mut &*field).is_err());
}

#[test]
fn deep_values_within_the_limit_come_back() {
    let deep = (0..250).fold(Tree::Leaf, |tree, _| Tree::Link(tree.into()));
    for codec in [&MessagePack as &dyn Codec<Tree>, &Bincode] {
        let mut bytes = Vec::new();
        codec.encode(&deep, &mut bytes).unwrap();
        assert!(codec.decode_stored(&bytes).unwrap() == deep);
    }
}
