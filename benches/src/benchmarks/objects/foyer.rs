//! foyer's hybrid cache, with its default block engine on a temporary folder.

use anyhow::Result;
use foyer::{BlockEngineConfig, DeviceBuilder, FsDeviceBuilder, HybridCache, HybridCacheBuilder};
use tokio::runtime::Runtime;

use super::{Sample, Side, Workload, object};

struct Foyer {
    cache: HybridCache<String, String>,
    runtime: Runtime,
}

pub(super) fn measure(workload: &Workload) -> Result<Sample> {
    let (folder, runtime) = (tempfile::tempdir()?, Runtime::new()?);
    // An entry takes a whole 4 KiB page on disk, and replaced ones stay until their block is reused.
    let capacity = (workload.keys.len() + workload.calls.len()) * 4096 + (256 << 20);
    let device = FsDeviceBuilder::new(folder.path()).with_capacity(capacity).build()?;
    let builder = HybridCacheBuilder::new()
        .memory(workload.budget)
        .with_weighter(|key: &String, object: &String| key.len() + object.len())
        .storage()
        .with_engine_config(BlockEngineConfig::new(device));
    let cache = runtime.block_on(builder.build())?;
    for (position, (key, object)) in workload.first_objects().enumerate() {
        cache.insert(key.to_owned(), object);
        // It drops what its write buffer cannot take.
        if position % 500 == 0 {
            runtime.block_on(cache.storage().wait());
        }
    }
    let mut side = Foyer { cache, runtime };
    let sample = workload.run(&mut side)?;
    side.runtime.block_on(side.cache.close())?;
    Ok(sample)
}

impl Side for Foyer {
    fn get(&mut self, key: &str) -> Result<String> {
        let entry = self.runtime.block_on(async { self.cache.get(key).await })?;
        Ok(entry.map_or_else(|| object(key, 0), |entry| entry.value().clone()))
    }

    fn put(&mut self, key: &str, object: String) -> Result<()> {
        self.cache.insert(key.to_owned(), object);
        Ok(())
    }
}
