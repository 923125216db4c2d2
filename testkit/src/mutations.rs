//! Seeded damage to good encodings, for fuzzing their decoders.

use std::panic::{AssertUnwindSafe, catch_unwind};

use fastrand::Rng;

/// What a byte is replaced with to make a false length, count or type, in bincode and in MessagePack.
const TOKENS: &[&[u8]] = &[
    b"\x00",
    b"\x01",
    b"\xfb\xff\xff",
    b"\xfc\x00\x00\x00\x20",
    b"\xfc\xff\xff\xff\xff",
    b"\xfd\xff\xff\xff\xff\xff\xff\xff\x7f",
    b"\xfd\xff\xff\xff\xff\xff\xff\xff\xff",
    b"\x91",
    b"\x81\xa0",
    b"\xc6\x20\x00\x00\x00",
    b"\xc9\x20\x00\x00\x00\x01",
    b"\xdb\x20\x00\x00\x00",
    b"\xdd\xff\xff\xff\xff",
    b"\xdf\xff\xff\xff\xff",
];

/// Calls `decodes` with the number of a sample and a changed copy of it, `cases` times, and says
/// which case it was if that panics. `decodes` returns whether the bytes were accepted.
///
/// `DAYTANK_FUZZ` multiplies the cases, and `DAYTANK_FUZZ_SEED` chooses other ones.
pub fn for_each_mutation(
    samples: &[Vec<u8>],
    cases: u64,
    mut decodes: impl FnMut(usize, &[u8]) -> bool,
) {
    let (cases, seed) = (cases * setting("DAYTANK_FUZZ"), setting("DAYTANK_FUZZ_SEED"));
    let (mut rng, mut accepted) = (Rng::with_seed(seed), 0);
    for case in 0..cases {
        let number = rng.usize(..samples.len());
        let mut bytes = samples[number].clone();
        while bytes == samples[number] || rng.bool() {
            mutate(&mut bytes, samples, &mut rng);
        }
        let Ok(decoded) = catch_unwind(AssertUnwindSafe(|| decodes(number, &bytes))) else {
            let start = &bytes[..bytes.len().min(200)];
            panic!(
                "seed {seed}, case {case}: sample {number} became {} bytes: {start:02x?}",
                bytes.len()
            );
        };
        accepted += u64::from(decoded);
    }
    println!("{accepted} of {cases} mutations were accepted");
    assert!(0 < accepted && accepted < cases, "the mutations do not reach the decoder");
}

fn mutate(bytes: &mut Vec<u8>, samples: &[Vec<u8>], rng: &mut Rng) {
    let at = rng.usize(..=bytes.len());
    let (one, few) = (at..bytes.len().min(at + 1), at..bytes.len().min(at + rng.usize(1..24)));
    let (token, other) = (TOKENS[rng.usize(..TOKENS.len())], &samples[rng.usize(..samples.len())]);
    let (range, replacement) = match rng.u8(..32) {
        0..8 => (one.clone(), bytes[one].iter().map(|byte| byte ^ (1 << rng.u8(..8))).collect()),
        8..12 => (one, vec![rng.u8(..)]),
        12..21 => (one, token.to_vec()),
        21..24 => (few, Vec::new()),
        24..26 => (at..bytes.len(), Vec::new()),
        26..28 => (at..bytes.len(), other[rng.usize(..=other.len())..].to_vec()),
        // Repeating a piece makes deep nesting and long lists.
        28..30 => (at..at, bytes[few].repeat(1 << rng.u8(..9))),
        _ => (at..at, token.repeat(1 << rng.u8(..13))),
    };
    bytes.splice(range, replacement);
}

fn setting(name: &str) -> u64 {
    let number = |text: String| text.parse().unwrap_or_else(|_| panic!("{name} must be a number"));
    std::env::var(name).map_or(1, number)
}
