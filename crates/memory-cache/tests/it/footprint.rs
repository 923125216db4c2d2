//! The heap that a tier really takes, against what its owners charge to their budgets.

use std::time::Duration;

use daytank_memory_cache::{Adaptive, Lru, Tier, TierSettings};

use crate::owner::{Numbers, read, settings, shrink};

/// What a tier may take beyond its entries' share. It has more shards on a larger machine.
fn fixed() -> f64 {
    let cores = std::thread::available_parallelism().unwrap().get();
    30_000.0 * cores.next_power_of_two().clamp(8, 32) as f64 / 8.0
}

#[test]
fn the_overhead_covers_the_adaptive_policy() {
    check(settings(Adaptive::default()), Numbers::ENTRY_OVERHEAD);
}

#[test]
fn the_smaller_overhead_covers_lru() {
    check(settings(Lru::default()), Numbers::LRU_ENTRY_OVERHEAD);
}

#[test]
fn the_expiry_overhead_covers_deadlines() {
    let mut settings = settings(Lru::default());
    settings.time_to_live = Some(Duration::from_secs(3_600));
    check(settings, Numbers::LRU_ENTRY_OVERHEAD + Numbers::EXPIRY_OVERHEAD);
}

/// Churns a tier at limits that rise and then fall, which catch its hash tables at every load.
fn check(settings: TierSettings, overhead: usize) {
    let (tier, mut rng) = (Tier::new(settings), fastrand::Rng::with_seed(1));
    let mut heap = 0;
    for limit in [3_000, 4_000, 5_000, 6_500, 8_000, 7_000, 6_000, 4_500, 3_000, 500, 0] {
        let change = allocation_counter::measure(|| {
            shrink(&tier, limit);
            for _ in 0..3 * limit {
                read(&tier, rng.u64(..4 * limit), 1, limit);
            }
        });
        heap += change.bytes_current;
        let charged = (tier.len() * overhead) as f64;
        let report = format!("{heap} bytes for {limit} entries, charged as {charged}");
        println!("{report}");
        assert!((0.65 * charged..1.2 * charged + fixed()).contains(&(heap as f64)), "{report}");
    }
}
