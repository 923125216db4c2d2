//! Seeded runs of reads, writes, outside writes, evictions, expiry, clears and restarts, against a map.

use std::collections::BTreeMap;
use std::sync::Arc;

use daytank::{Budget, Loading, MemoryStore};

use crate::accounts::{HOUR, Position, position};
use crate::routes::{Route, everywhere};

const KEYS: i64 = 24;

#[test]
fn the_cache_agrees_with_a_simple_model() {
    everywhere(KEYS - 6, |bank, loading| {
        for seed in 0..3 {
            println!("seed {seed}");
            run(bank, loading, seed);
        }
    });
}

fn run(bank: &Route<'_>, loading: Loading, seed: u64) {
    let mut random = fastrand::Rng::with_seed(seed * 100 + loading as u64);
    let (cache, budget, store) =
        (bank.open_by_hand(), Budget::entries(30), Arc::new(MemoryStore::default()));
    let build = || {
        let table =
            cache.table().loading(loading).chunk_rows(5).max_absent(4).max_staleness(1000 * HOUR);
        let table = if seed > 0 { table.budget(&budget) } else { table };
        let table = if seed > 1 { table.time_to_live(5 * HOUR) } else { table };
        if loading == Loading::Off { table } else { table.snapshot_store(store.clone()) }
            .build()
            .unwrap()
    };
    let (mut table, mut outside) = (build(), bank.db.connect());
    let mut model: BTreeMap<i64, (String, i64)> =
        bank.truth().into_iter().map(|row| (row.id, (row.account, row.amount))).collect();
    let brief = |row: &Arc<Position>| (row.id, (row.account.clone(), row.amount));
    for step in 0..250 {
        table.validate().unwrap_or_else(|error| panic!("before step {step}: {error}"));
        let (key, account) = (random.i64(1..=KEYS), format!("a{}", random.u8(..7)));
        let held = |key: i64| model.get(&key).map(|row| (key, row.clone()));
        match random.u8(..20) {
            0..3 => {
                assert_eq!(table.get(&key).unwrap().as_ref().map(brief), held(key), "step {step}")
            }
            3..5 => {
                let keys = [key, key + 1, key / 2];
                let found = table.get_many(&keys).unwrap();
                assert_eq!(
                    Vec::from_iter(found.iter().map(|row| row.as_ref().map(brief))),
                    keys.map(held),
                    "step {step}"
                );
            }
            5..9 => {
                let expected =
                    Vec::from_iter(model.clone().into_iter().filter(|(_, row)| row.0 == account));
                let rows = table.get_by(Position::BY_ACCOUNT, &account).unwrap();
                assert_eq!(Vec::from_iter(rows.iter().map(brief)), expected, "step {step}");
            }
            9 => assert_eq!(
                Vec::from_iter(table.get_all().unwrap().iter().map(brief)),
                Vec::from_iter(model.clone()),
                "step {step}"
            ),
            10..12 => {
                let change =
                    |row: &mut Position| (row.account, row.amount) = (account.clone(), step);
                if table.update(&key, change).unwrap().is_none() {
                    table.insert(&position(key, &account, step)).unwrap();
                }
                model.insert(key, (account, step));
            }
            12 => assert_eq!(table.remove(&key).unwrap(), model.remove(&key).is_some()),
            13..16 => {
                outside.execute(&format!("DELETE FROM positions WHERE id = {key}"));
                model.remove(&key);
                if random.u8(..4) > 0 {
                    outside.execute(&format!(
                        "INSERT INTO positions VALUES ({key}, '{account}', {step}, NULL, {})",
                        1000 * step
                    ));
                    model.insert(key, (account, step));
                }
                cache.sync().unwrap();
            }
            16 => budget.set_limit(random.u64(..40)).unwrap(),
            17 => bank.clock.advance(HOUR),
            18 => table.invalidate(&key),
            _ => match random.u8(..4) {
                0 => table.clear(),
                1 => table.reload().unwrap(),
                _ => {
                    drop(table);
                    table = build();
                }
            },
        }
    }
    assert!(table.verify().unwrap().differing().is_empty());
    bank.check(&table);
}
