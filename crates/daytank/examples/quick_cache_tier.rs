//! Keeps a table's rows and a set's objects in quick_cache, in place of Daytank's own memory tier.
//!
//! Run it with `cargo run -p daytank --example quick_cache_tier`.

use daytank::extend::{MemoryTier, TierEntry, check_memory_tier};
use daytank::{Cached, Config, Daytank, Loading};
use diesel::connection::SimpleConnection;
use diesel::prelude::*;
use schema::squares;

/// quick_cache, with room for some number of entries. It need not tell Daytank what it evicts.
struct Quick(quick_cache::sync::Cache<u64, TierEntry>);

impl Quick {
    fn new(entries: usize) -> Self {
        Self(quick_cache::sync::Cache::new(entries))
    }
}

impl MemoryTier for Quick {
    fn get(&self, hash: u64) -> Option<TierEntry> {
        self.0.get(&hash)
    }

    fn insert(&self, hash: u64, entry: TierEntry) {
        self.0.insert(hash, entry);
    }

    fn remove(&self, hash: u64) {
        self.0.remove(&hash);
    }
}

mod schema {
    diesel::table! { squares (id) { id -> BigInt, square -> BigInt } }
}

#[derive(Queryable, Cached)]
struct Square {
    id: i64,
    square: i64,
}

const SCHEMA: &str = "
    CREATE TABLE squares (id INTEGER PRIMARY KEY, square BIGINT NOT NULL);
    WITH RECURSIVE numbers (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < 500)
    INSERT INTO squares SELECT n, n * n FROM numbers";

fn main() -> Result<(), Box<dyn std::error::Error>> {
    check_memory_tier(&Quick::new(100))?;

    let folder = tempfile::tempdir()?;
    let database = folder.path().join("app.db").display().to_string();
    SqliteConnection::establish(&database)?.batch_execute(SCHEMA)?;
    let file = folder.path().join("daytank.toml");
    std::fs::write(&file, "sets.cubes.memory_tier = 'quick'")?;
    let config = Config::load(&file)?.register_memory_tier("quick", || Quick::new(100));
    let cache = Daytank::builder().config(config).url(&database).open()?;

    // The rows that quick_cache gives up are read again when they are asked for.
    let table = cache.table::<Square>().loading(Loading::Full).memory_tier(Quick::new(100));
    let squares = table.build()?;
    for id in 1..=500 {
        assert_eq!(squares.get(&id)?.map(|row| row.square), Some(id * id));
    }
    let held = squares.stats().rows_held;
    assert!((50..=128).contains(&held));
    println!("quick_cache holds {held} of {} rows.", squares.get_all()?.len());

    // The objects that it gives up move to the store.
    let (moved, first_move) = std::sync::mpsc::channel();
    let cubes =
        cache.objects::<i64>("cubes").on_eviction(move |_, _| _ = moved.send(())).build()?;
    for number in 1..=500_i64 {
        cubes.put(&number.to_string(), &number.pow(3))?;
    }
    first_move.recv_timeout(std::time::Duration::from_secs(60))?;
    for number in 1..=500_i64 {
        assert_eq!(cubes.get(&number.to_string())?, Some(number.pow(3)));
    }
    println!("All 500 objects are there, in quick_cache or in the store.");
    Ok(())
}

#[test]
fn nothing_is_lost_when_quick_cache_evicts() {
    main().unwrap();
}
