//! Seeded mutations of real messages. `DAYTANK_FUZZ` multiplies them, and `DAYTANK_FUZZ_SEED` picks others.

use serde_json::{Value, json};

use super::*;

fn samples() -> Vec<Vec<u8>> {
    let (text, bytes) = (|| Text::from("accounts\0ab"), || Bytes(vec![7; 20]));
    let attempt = Attempt { receipt: u128::MAX / 3, digest: 4, is_repeat: true };
    let batch = Batch { topics: vec![text()], steps: vec![(0, Verb::Save, bytes()); 3] };
    let read =
        Read::Range { order: Order::Rust, after: Some(bytes()), through: None, outlines: true };
    let calls = [
        Call::Batch { attempt, batch },
        Call::Read { topic: text(), max_staleness_micros: 9, read },
        Call::Operation { attempt, name: text(), input: bytes() },
    ];
    let request = |call| Request {
        client: 1,
        trusted: Some(2),
        following: vec![(text(), Some(text()))],
        call,
    };
    let fault = Fault { conflict: Some((1, Some(bytes()))), ..Fault::new("conflict", "stale") };
    let written = Written { stored: bytes(), removed: 1, present: bytes(), absent: bytes() };
    let reply = |outcome| {
        let changes = Changes::Keys { cursor: text(), keys: bytes(), more: true };
        let news = vec![News { changes, confirmed_micros: -5, problem: Some(fault.clone()) }];
        encode(&Reply { server: Some(3), news, outcome }).unwrap()
    };
    let value = json!({"from": 1, "notes": [null, "text", [1.5, {"deep": [[]]}]]});
    let mut samples = Vec::from(calls.map(|call| encode(&request(call)).unwrap()));
    samples.extend([Ok(Answer::Written(vec![written])), Err(fault.clone())].map(reply));
    samples
        .extend([Format::MessagePack, Format::Json].map(|format| format.encode(&value).unwrap()));
    samples
}

/// How many of the decoders take these bytes.
fn decode_all(bytes: &[u8]) -> usize {
    let values = [Format::MessagePack, Format::Json]
        .map(|format| format.decode::<Value>(bytes, "it").is_ok());
    let messages = [decode::<Request>(bytes).is_ok(), decode::<Reply>(bytes).is_ok()];
    values.into_iter().chain(messages).filter(|&taken| taken).count()
}

#[test]
fn damaged_messages_neither_panic_nor_allocate_much() {
    let setting = |name| std::env::var(name).map_or(1, |text| text.parse::<usize>().unwrap());
    let (rounds, seed) = (20_000 * setting("DAYTANK_FUZZ"), setting("DAYTANK_FUZZ_SEED") as u64);
    let (samples, mut random, mut refused) = (samples(), fastrand::Rng::with_seed(seed), 0);
    // Lengths of four gigabytes and more, in bincode and in MessagePack.
    let lengths: [&[u8]; 4] = [
        &[253, 0, 0, 0, 0, 1, 0, 0, 0],
        &[252, 255, 255, 255, 255],
        &[0xdd, 255, 255, 255, 255],
        &[0xdb, 255, 255, 255, 255],
    ];
    for round in 0..rounds {
        let mut bytes = samples[round % samples.len()].clone();
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..bytes.len());
            match random.u8(..4) {
                0 => bytes.truncate(at + 1),
                1 => drop(bytes.splice(at..=at, lengths[random.usize(..4)].iter().copied())),
                2 => bytes.insert(at, random.u8(..)),
                _ => bytes[at] = random.u8(..),
            }
        }
        let heap = allocation_counter::measure(|| refused += usize::from(decode_all(&bytes) < 2));
        assert!(
            heap.bytes_total < 256 << 10,
            "seed {seed}, round {round} allocated {} bytes",
            heap.bytes_total
        );
    }
    assert!(rounds / 4 < refused && refused < rounds, "{refused} of {rounds} were refused");
}

#[test]
fn deep_nesting_and_long_lists_are_refused() {
    assert!(Format::MessagePack.decode::<Value>(&[0x91; 100_000], "it").is_err());
    #[derive(Deserialize)]
    enum Filter {
        Not(#[expect(dead_code)] Box<Filter>),
    }
    assert!(Format::MessagePack.decode::<Filter>(&b"\x81\xa3Not".repeat(200_000), "it").is_err());
    assert!(Format::Json.decode::<Value>(&[b'['; 100_000], "it").is_err());
    let batch = |steps| {
        encode(&Batch { topics: Vec::new(), steps: vec![(0, Verb::Save, Bytes::default()); steps] })
            .unwrap()
    };
    assert!(decode::<Batch>(&batch(2 * BATCH)).is_ok());
    assert!(decode::<Batch>(&batch(2 * BATCH + 1)).is_err());
}
