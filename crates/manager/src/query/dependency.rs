use std::sync::Arc;

use daytank_model::{Cursor, Result};

use super::Results;
use crate::coherence::{Group, Lease, Watcher};

/// A table that cached queries read.
pub(super) struct Dependency {
    pub(super) group: Arc<Group>,
    pub(super) lease: Lease,
    identity: String,
}

impl Results {
    /// A watched table is followed from its first use. That counts as a change to it.
    pub(super) fn dependency(&self, identity: &str) -> Result<Arc<Dependency>> {
        if let Some(known) = self.tables.lock().get(identity) {
            return Ok(known.clone());
        }
        let table = Arc::new(Dependency {
            group: self.shared.registry.group(identity),
            lease: Lease::new(self.settings.max_staleness, self.shared.clock.clone()),
            identity: identity.to_owned(),
        });
        if self.settings.max_staleness.is_some() {
            self.shared.follower.follow(table.clone())?;
        }
        Ok(self.tables.lock().entry(identity.to_owned()).or_insert(table).clone())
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
}
