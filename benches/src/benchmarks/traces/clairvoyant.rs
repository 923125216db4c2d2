//! The most hits that any policy could have.

use std::collections::BTreeSet;

use foldhash::{HashMap, HashMapExt};

/// The hits of a cache that always gives up the key needed furthest ahead, even the one just read.
pub(super) fn hits(keys: &[u64], capacity: usize) -> usize {
    let mut later_use = HashMap::new();
    let steps = keys.iter().enumerate().rev();
    let next_uses: Vec<_> = steps.map(|(step, key)| later_use.insert(key, step)).collect();

    // A held key is known by the step at which it is next needed.
    let mut held = BTreeSet::new();
    let mut hits = 0;
    for (step, next_use) in next_uses.into_iter().rev().enumerate() {
        hits += usize::from(held.remove(&step));
        held.extend(next_use);
        if held.len() > capacity {
            held.pop_last();
        }
    }
    hits
}

#[test]
fn it_keeps_what_is_needed_soonest() {
    let passes: Vec<_> = (0..30).map(|step| step % 10).collect();
    assert_eq!([4, 10, 99].map(|capacity| hits(&passes, capacity)), [8, 20, 20]);
    assert_eq!(hits(&[1, 2, 3, 2, 1, 3, 3], 1), 2);
}
