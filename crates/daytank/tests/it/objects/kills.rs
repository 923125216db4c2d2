use std::time::Duration;

use daytank::ObjectCache;
use daytank_testkit::{ChildProcess, Role};

use super::{builder_at, on_each_store};

const KEYS: u64 = 6;

fn open(url: &str) -> ObjectCache<u64> {
    let builder = builder_at(url, "numbers").max_entries(2);
    // Each restart waits out the lease of the process that was killed.
    builder.max_staleness(Duration::from_millis(50)).build().unwrap()
}

#[test]
fn a_kill_keeps_what_was_flushed_and_not_what_was_replaced_or_removed() {
    let keys = ["kept", "replaced", "removed", "replaced in the store"];
    if let Some(role) = Role::current() {
        let objects = open(role.argument());
        keys.iter().for_each(|key| objects.put(key, &1).unwrap());
        objects.flush().unwrap();
        objects.put("replaced", &2).unwrap();
        objects.put("replaced in the store", &2).unwrap();
        assert_eq!(objects.get("removed").unwrap(), Some(1));
        objects.put("removed", &2).unwrap();
        objects.remove("removed").unwrap();
        role.say("ready");
        role.hear();
        return;
    }
    on_each_store(|url| {
        let mut child = ChildProcess::spawn("writer", url);
        assert_eq!(child.hear(), "ready");
        child.kill();
        let objects = open(url);
        assert_eq!(keys.map(|key| objects.get(key).unwrap()), [Some(1), None, None, Some(2)]);
    });
}

/// The child writes without a pause, and is killed some time after the step that the seed picks.
#[test]
fn no_old_value_returns_after_a_kill_at_any_moment() {
    let key = |step: u64| (step % KEYS).to_string();
    if let Some(role) = Role::current() {
        let (objects, mut random) = (open(role.argument()), fastrand::Rng::with_seed(7));
        for step in 0..100_000 {
            match random.u8(..5) {
                0 => objects.remove(&key(step)).unwrap(),
                _ => objects.put(&key(step), &step).unwrap(),
            }
            role.say(&step.to_string());
            objects.get(&key(random.u64(..KEYS))).unwrap();
            if random.u8(..8) == 0 {
                objects.flush().unwrap();
            }
            // The parent allows a few steps ahead, so it knows nearly how far this process got.
            role.hear();
        }
        return;
    }
    on_each_store(|url| {
        let mut found = 0;
        for seed in 0..8 {
            let last = fastrand::Rng::with_seed(seed).u64(KEYS..60);
            let mut child = ChildProcess::spawn("writer", url);
            (0..last + 3).for_each(|_| child.say("go on"));
            while child.hear() != last.to_string() {}
            child.kill();
            let objects = open(url);
            for step in last + 1 - KEYS..=last {
                let value = objects.get(&key(step)).unwrap();
                assert!(value.is_none_or(|value| value >= step), "seed {seed}: {value:?}");
                found += value.iter().count();
            }
            objects.clear().unwrap();
        }
        assert!(found > 8, "the kills left almost nothing to check");
    });
}
