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

#[track_caller]
fn assert_comes_back<T>(value: T)
where
    T: Serialize + DeserializeOwned + PartialEq + std::fmt::Debug + 'static,
{
    assert_eq!(reread(&value, MessagePack, MessagePack).as_ref(), Some(&value));
    check_codec(&MessagePack, &[value]).unwrap();
}

#[test]
fn every_kind_of_null_key_and_number_comes_back_equal() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Unit;
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Wrapper(Option<u8>);
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(tag = "kind")]
    enum Tagged {
        Change { note: Option<Option<u8>>, kept: Option<Option<u8>> },
        Host { address: std::net::IpAddr },
    }
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Flat {
        #[serde(flatten)]
        rest: HashMap<String, Option<serde_json::Value>>,
    }
    assert_comes_back((1, Some(None::<String>)));
    assert_comes_back(vec![None, Some(None), Some(Some(None)), Some(Some(Some(7)))]);
    assert_comes_back(((), Unit, Some(Unit), Some(()), None::<()>, Some(Wrapper(None))));
    assert_comes_back((Ok::<_, ()>(Some(())), Some(Err::<u8, _>(())), Some(json!(null))));
    assert_comes_back(HashMap::from([(None, 1), (Some(None), 2), (Some(Some((1, 'a'))), 3)]));
    assert_comes_back(Tagged::Change { note: Some(None), kept: None });
    assert_comes_back(Tagged::Host { address: [127, 0, 0, 1].into() });
    assert_comes_back(Flat { rest: [("a".into(), None), ("b".into(), Some(json!(null)))].into() });
    assert_comes_back((u128::MAX, i128::MIN, f32::INFINITY, Some(())));
    let floats: [f64; 2] = reread(&[f64::NAN, -0.0], MessagePack, MessagePack).unwrap();
    assert_eq!(floats.map(f64::to_bits), [f64::NAN, -0.0].map(f64::to_bits));
    assert_eq!(reread(&Some(None::<u8>), Bincode, Bincode), Some(Some(None::<u8>)));
}

#[test]
fn nulls_stay_apart_after_a_field_is_removed() {
    #[derive(Serialize, Deserialize)]
    struct Old {
        gone: Vec<Option<()>>,
        kept: [Option<Option<u8>>; 2],
    }
    #[derive(Serialize, Deserialize)]
    struct New {
        kept: [Option<Option<u8>>; 2],
    }
    let old = Old { gone: vec![Some(()), None], kept: [Some(None), None] };
    assert_eq!(reread::<_, New>(&old, MessagePack, MessagePack).unwrap().kept, old.kept);
}

#[test]
fn a_value_that_would_come_back_as_another_is_refused_at_put() {
    #[derive(Serialize, Deserialize)]
    #[serde(untagged)]
    enum Alike {
        Narrow(u32),
        Wide(u64),
        Unreadable {
            #[serde(skip_serializing_if = "String::is_empty")]
            text: String,
        },
    }
    let cache = ObjectCache::builder(SET, TestStore::new()).build().unwrap();
    for value in [Alike::Wide(1), Alike::Unreadable { text: String::new() }] {
        assert_eq!(cache.put("k", &value).unwrap_err().kind(), ErrorKind::Encoding);
    }
    cache.put("k", &Alike::Wide(u64::MAX)).unwrap();
    assert!(matches!(cache.get("k").unwrap(), Some(Alike::Wide(u64::MAX))));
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
