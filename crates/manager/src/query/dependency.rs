//! The tables that cached results depend on.

use std::sync::Arc;
use std::time::Duration;

use dashmap::DashMap;
use daytank_model::{Cursor, ErrorKind, Result};

use crate::coherence::{Group, Watch, Watcher};
use crate::context::Context;

/// Every table that one cache's queries have read.
pub(super) struct Dependencies {
    context: Arc<Context>,
    max_staleness: Option<Duration>,
    has_time_to_live: bool,
    tables: DashMap<String, Arc<Dependency>>,
}

/// A table that cached queries read.
pub(super) struct Dependency {
    group: Arc<Group>,
    watch: Watch,
    identity: String,
    has_time_to_live: bool,
}

impl Dependencies {
    pub(super) fn new(
        context: Arc<Context>,
        max_staleness: Option<Duration>,
        has_time_to_live: bool,
    ) -> Self {
        Self { context, max_staleness, has_time_to_live, tables: DashMap::new() }
    }

    /// What a result depends on, and whether any of that has only now begun to be followed.
    ///
    /// A result with a blind spot is kept no longer than the bound anyway, so the tables behind its
    /// views, policies and functions need no triggers.
    pub(super) fn of(&self, names: &[String]) -> Result<(Vec<Arc<Dependency>>, bool)> {
        let (mut tables, mut unwatched, mut any_new) = (Vec::new(), Vec::new(), false);
        for name in names {
            let known = self.tables.get(name).map(|table| table.clone());
            let is_new = known.is_none() && self.max_staleness.is_some();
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
            let is_bounded = tables.iter().any(|table| table.watch.blind_spot().is_some());
            if !is_bounded || self.has_time_to_live {
                return Err(error);
            }
            tables.push(self.dependency(name, None));
        }
        Ok((tables, any_new))
    }

    pub(super) fn unchanged_since(&self, ticket: u64) -> bool {
        self.tables.iter().all(|table| table.group.unchanged_since(ticket))
    }

    pub(super) fn lag(&self) -> Option<Duration> {
        self.tables.iter().filter_map(|table| table.watch.lag()).max()
    }

    /// A watched table is followed from its first use. That counts as a change to it.
    fn follow(&self, identity: &str) -> Result<Arc<Dependency>> {
        let table = self.dependency(identity, self.max_staleness);
        if self.max_staleness.is_some() {
            self.context.follower().follow(table.clone())?;
        }
        Ok(self.tables.entry(identity.to_owned()).or_insert(table).clone())
    }

    fn dependency(&self, identity: &str, max_staleness: Option<Duration>) -> Arc<Dependency> {
        Arc::new(Dependency {
            group: self.context.registry().group(identity),
            watch: Watch::new(max_staleness, self.context.clock().clone()),
            identity: identity.to_owned(),
            has_time_to_live: self.has_time_to_live,
        })
    }
}

impl Dependency {
    pub(super) fn group(&self) -> &Group {
        &self.group
    }
}

impl Watcher for Dependency {
    fn topic(&self) -> &str {
        &self.identity
    }

    #[inline]
    fn watch(&self) -> &Watch {
        &self.watch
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
