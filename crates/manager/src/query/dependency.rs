use std::sync::Arc;
use std::time::Duration;

use daytank_model::{Cursor, ErrorKind, Result};

use super::Results;
use crate::coherence::{Group, Lease, Watcher};

/// A table that cached queries read.
pub(super) struct Dependency {
    pub(super) group: Arc<Group>,
    pub(super) lease: Lease,
    identity: String,
    has_time_to_live: bool,
}

impl Results {
    /// What a result depends on, and whether any of that has only now begun to be followed.
    ///
    /// A result with a blind spot is kept no longer than the bound anyway, so the tables behind its
    /// views, policies and functions need no triggers.
    pub(super) fn dependencies(&self, names: &[String]) -> Result<(Vec<Arc<Dependency>>, bool)> {
        let (mut tables, mut unwatched, mut any_new) = (Vec::new(), Vec::new(), false);
        for name in names {
            let known = self.tables.lock().get(name).cloned();
            let is_new = known.is_none() && self.settings.max_staleness.is_some();
            match known.map_or_else(|| self.follow(name), Ok) {
                Ok(table) => {
                    any_new |= is_new;
                    tables.push(table);
                }
                Err(error) if error.kind() == ErrorKind::Schema => unwatched.push((name, error)),
                Err(error) => return Err(error),
            }
        }
        for (name, error) in unwatched {
            let is_bounded = tables.iter().any(|table| table.lease.blind_spot().is_some());
            if !is_bounded || self.settings.time_to_live.is_some() {
                return Err(error);
            }
            tables.push(self.dependency(name, None));
        }
        Ok((tables, any_new))
    }

    /// A watched table is followed from its first use. That counts as a change to it.
    fn follow(&self, identity: &str) -> Result<Arc<Dependency>> {
        let table = self.dependency(identity, self.settings.max_staleness);
        if self.settings.max_staleness.is_some() {
            self.shared.follower.follow(table.clone())?;
        }
        Ok(self.tables.lock().entry(identity.to_owned()).or_insert(table).clone())
    }

    fn dependency(&self, identity: &str, max_staleness: Option<Duration>) -> Arc<Dependency> {
        Arc::new(Dependency {
            group: self.shared.registry.group(identity),
            lease: Lease::new(max_staleness, self.shared.clock.clone()),
            identity: identity.to_owned(),
            has_time_to_live: self.settings.time_to_live.is_some(),
        })
    }
}

impl Watcher for Dependency {
    fn topic(&self) -> &str {
        &self.identity
    }

    fn lease(&self) -> &Lease {
        &self.lease
    }

    fn apply(&self, _from: &Cursor, _to: &Cursor) -> Result<()> {
        self.restart();
        Ok(())
    }

    fn restart(&self) {
        self.group.note_change();
    }

    fn has_time_to_live(&self) -> bool {
        self.has_time_to_live
    }
}
