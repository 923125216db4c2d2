//! Swaps in an eviction policy, an object store and a printer from outside Daytank, and chooses
//! them by name in a configuration file.
//!
//! Run it with `cargo run -p daytank --example own_parts`.

mod folder_store;

use std::collections::{BTreeSet, HashMap};
use std::io::{Write, stdout};
use std::sync::Arc;

use daytank::extend::{EntryId, EvictionPolicy, Printer, check_object_store};
use daytank::{Config, Daytank, Error, ErrorKind, Result, Statistics};
use folder_store::FolderStore;

const CONFIG: &str = r#"
printer = "places"

[sets.pages]
max_memory = "4 KiB"
policy = "largest-first"
store = "folder"
"#;

/// Gives up the largest object, however recently it was read.
#[derive(Default)]
struct LargestFirst {
    weights: HashMap<EntryId, u64>,
    by_weight: BTreeSet<(u64, EntryId)>,
}

impl EvictionPolicy for LargestFirst {
    fn insert(&mut self, entry: EntryId, _hash: u64, weight: u64) {
        self.weights.insert(entry, weight);
        self.by_weight.insert((weight, entry));
    }

    fn access(&mut self, _entry: EntryId) {}

    fn remove(&mut self, entry: EntryId) {
        if let Some(weight) = self.weights.remove(&entry) {
            self.by_weight.remove(&(weight, entry));
        }
    }

    fn evict(&mut self) -> Option<EntryId> {
        let &(_, entry) = self.by_weight.last()?;
        self.remove(entry);
        Some(entry)
    }
}

/// Says where each object is.
struct Places;

impl Printer for Places {
    fn print(&self, statistics: &Statistics, out: &mut dyn Write) -> Result<()> {
        for object in statistics.objects.iter().flat_map(|set| set.keys.iter().flatten()) {
            let place = if object.in_memory { "in memory" } else { "in the folder" };
            writeln!(out, "{:?} is {place}", object.key)
                .map_err(|cause| Error::with_cause(ErrorKind::Printing, "cannot print", cause))?;
        }
        Ok(())
    }

    fn lists_keys(&self) -> bool {
        true
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    run(&mut stdout())
}

fn run(out: &mut dyn Write) -> Result<(), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    let store = Arc::new(FolderStore::new(folder.path().join("objects")));
    check_object_store(&*store)?;

    let file = folder.path().join("daytank.toml");
    std::fs::write(&file, CONFIG)?;
    let config = Config::load(&file)?
        .register_policy("largest-first", LargestFirst::default)
        .register_store("folder", store)
        .register_printer("places", Places);
    let database = folder.path().join("app.db").display().to_string();
    let cache = Daytank::builder().config(config).url(&database).open()?;

    let pages = cache.objects::<String>("pages").build()?;
    for (key, size) in [("small", 200), ("large", 2500), ("medium", 1000)] {
        pages.put(key, &"x".repeat(size))?;
    }
    // "medium" did not fit. Reading it makes room, and LRU would have given up "small".
    pages.get("medium")?;
    Ok(cache.print_stats(out)?)
}

#[test]
fn the_largest_object_gives_way() {
    let mut out = Vec::new();
    run(&mut out).unwrap();
    let places = "\"large\" is in the folder\n\"medium\" is in memory\n\"small\" is in memory\n";
    assert_eq!(String::from_utf8(out).unwrap(), places);
}
