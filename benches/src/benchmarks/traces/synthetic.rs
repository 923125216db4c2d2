//! Seeded traces, each of a pattern that defeats some policy.

use fastrand::Rng;

use super::Trace;
use crate::zipf::Zipf;

const STEPS: u64 = 200_000;

/// Keeps apart the keys of patterns that share a trace.
const APART: u64 = 1 << 32;

pub(super) fn traces() -> Vec<Trace> {
    let zipf = Zipf::new(20_000, &mut Rng::with_seed(0));
    let drift = |step, random: &mut Rng| step / 10 + random.u64(..1_000);
    vec![
        trace("loop", &[250, 500, 950], |step, _| step % 1_011),
        trace("zipf", &[200, 2_000], |_, random| zipf.draw(random)),
        trace("zipf and scans", &[200, 2_000], |step, random| match step % 15_000 {
            0..10_000 => zipf.draw(random),
            _ => APART + step,
        }),
        trace("shifting zipf", &[200, 2_000], |step, random| {
            step / 40_000 * APART + zipf.draw(random)
        }),
        trace("drifting set", &[300, 1_200], drift),
        trace("two loops and zipf", &[600, 1_800], |step, random| match step % 3 {
            0 => APART + step / 3 % 1_400,
            1 => 2 * APART + step / 3 % 350,
            _ => zipf.draw(random),
        }),
        trace("drift, loop, zipf", &[1_000], |step, random| match step * 3 / STEPS {
            0 => APART + drift(step, random),
            1 => 2 * APART + step % 1_500,
            _ => zipf.draw(random),
        }),
    ]
}

fn trace(name: &str, capacities: &[usize], key: impl Fn(u64, &mut Rng) -> u64) -> Trace {
    let mut random = Rng::with_seed(1);
    let keys = (0..STEPS).map(|step| key(step, &mut random)).collect();
    Trace { name: name.to_owned(), keys, capacities: capacities.to_vec() }
}
