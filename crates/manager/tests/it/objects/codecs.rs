use std::collections::{HashMap, HashSet};

use daytank_manager::{Bincode, MessagePack, ObjectCache};
use daytank_model::{Codec, ErrorKind, ObjectChange, ObjectStore, check_codec};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{SET, TestStore, get, put};

/// What a second run reads as a `New` after the first stored `old`.
fn reread<Old, New>(old: &Old, writer: impl Codec<Old>, reader: impl Codec<New>) -> Option<New>
where
    Old: Serialize + DeserializeOwned + 'static,
    New: Serialize + DeserializeOwned + 'static,
{
    let store = TestStore::new();
    ObjectCache::builder(SET, store.clone()).codec(writer).build().unwrap().put("k", old).unwrap();
    ObjectCache::builder(SET, store).codec(reader).build().unwrap().get("k").unwrap()
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind")]
enum Awkward {
    Note {
        #[serde(default, skip_serializing_if = "Option::is_none")]
        title: Option<String>,
        body: serde_json::Value,
    },
}

#[test]
fn the_default_codec_takes_what_bincode_refuses_at_put() {
    let note = Awkward::Note { title: None, body: json!({"a": [1, 2.5, null, "x"]}) };
    assert_eq!(reread(&note, MessagePack, MessagePack).as_ref(), Some(&note));
    let cache = ObjectCache::builder(SET, TestStore::new()).codec(Bincode).build().unwrap();
    let error = cache.put("k", &note).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Encoding);
    assert!(error.to_string().contains("MessagePack"), "{error}");
}

#[test]
fn bincode_reads_back_maps_and_sets_in_any_order() {
    let lists = (0..50).map(|n| (n.to_string(), (0..n).map(|n| (n > 3).then_some(n)).collect()));
    let value: HashMap<String, HashSet<Option<u8>>> = lists.collect();
    assert_eq!(reread(&value, Bincode, Bincode).as_ref(), Some(&value));
    let wide = vec![0_u128; 60_000];
    assert_eq!(reread(&wide, Bincode, Bincode).as_ref(), Some(&wide));
}

#[test]
fn bytes_that_happen_to_fit_another_type_or_codec_are_a_miss() {
    assert_eq!(reread::<u32, i32>(&2, Bincode, Bincode), None);
    assert_eq!(reread::<(u8, u8), u8>(&(1, 2), Bincode, Bincode), None);
    assert_eq!(reread::<u64, String>(&(1 << 60), Bincode, Bincode), None);
    assert_eq!(reread::<u8, u8>(&1, Bincode, MessagePack), None);
}

#[test]
fn a_row_damaged_or_cut_at_any_byte_is_a_miss_that_a_put_heals() {
    let store = TestStore::new();
    let cache = store.builder().max_memory(0).build().unwrap();
    put(&cache, "k", "a value");
    let row = store.inner.read(SET, "k").unwrap().unwrap();
    for at in 0..row.value.len() {
        let mut flipped = row.value.clone();
        flipped[at] ^= 0x40;
        for damaged in [&flipped, &row.value[..at]] {
            store.inner.write(SET, &[ObjectChange::Put("k", damaged, row.meta)]).unwrap();
            assert_eq!(get(&cache, "k"), None, "byte {at}");
        }
    }
    put(&cache, "k", "healed");
    assert_eq!(get(&cache, "k").unwrap(), "healed");
}

#[test]
fn both_codecs_conform_and_the_suite_notices_one_that_takes_a_fragment() {
    struct Raw;
    impl Codec<Vec<u8>> for Raw {
        fn name(&self) -> &str {
            "raw"
        }

        fn encode(&self, value: &Vec<u8>, out: &mut Vec<u8>) -> daytank_model::Result<()> {
            out.extend(value);
            Ok(())
        }

        fn decode(&self, bytes: &[u8]) -> daytank_model::Result<Vec<u8>> {
            Ok(bytes.to_vec())
        }
    }
    let samples = [(String::new(), None, vec![]), ("é".repeat(200), Some(-1.5), vec![u64::MAX, 0])];
    check_codec(&MessagePack, &samples).unwrap();
    check_codec(&Bincode, &samples).unwrap();
    assert!(check_codec(&Raw, &[vec![1, 2]]).unwrap_err().to_string().contains("part of a value"));
}
