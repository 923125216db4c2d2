//! The sections of query caches.

use std::time::Duration;

use daytank_manager::QuerySettings;
use daytank_model::Result;

use super::Config;
use super::caches::MemoryConfig;
use super::setting::Setting;

#[derive(Clone)]
pub(super) struct QueryConfig {
    pub(super) section: Setting,
    pub(super) memory: MemoryConfig,
    watch: bool,
    time_to_live: Option<Duration>,
    max_staleness: Option<Duration>,
    serve_stale_for: Option<Duration>,
}

impl QueryConfig {
    pub(super) fn read(section: &Setting) -> Result<Self> {
        let (mut memory, mut watch) = (MemoryConfig::default(), None);
        let (mut time_to_live, mut max_staleness, mut serve_stale_for) = (None, None, None);
        for setting in section.section()? {
            match setting.key.as_str() {
                "max_memory" | "max_entries" | "budget" => drop(memory.apply(setting)?),
                "watch" => watch = Some((setting.flag()?, setting)),
                "time_to_live" => time_to_live = Some(setting.duration()?),
                "max_staleness" => max_staleness = Some(setting.duration()?),
                "serve_stale_for" => serve_stale_for = Some(setting.duration()?),
                _ => {
                    return Err(setting.unknown(
                        "max_memory, max_entries, budget, time_to_live, watch, max_staleness and \
                         serve_stale_for",
                    ));
                }
            }
        }
        if let (Some((false, off)), Some(_)) = (watch, max_staleness) {
            return Err(off.error("is false, and max_staleness needs it to be true"));
        }
        let (section, watch) = (section.clone(), matches!(watch, Some((true, _))));
        Ok(Self { section, memory, watch, time_to_live, max_staleness, serve_stale_for })
    }

    pub(super) fn apply(&self, config: &Config, settings: &mut QuerySettings) -> Result<()> {
        if let Some(budget) = self.memory.budget(config)? {
            settings.budget = budget.clone();
        }
        settings.time_to_live = self.time_to_live;
        settings.max_staleness = self.max_staleness;
        settings.serve_stale_for = self.serve_stale_for;
        if self.watch {
            settings.watch();
        }
        Ok(())
    }
}
