use std::fmt;
use std::hash::Hash;
use std::sync::Arc;

use daytank_memory_cache::{Budget, Unit};
use daytank_model::{Error, ErrorKind, Result};

use super::derived::{Compute, Derived, Weigher};
use super::derived_store::DerivedStore;
use crate::context::Context;
use crate::support::{MemoryOptions, memory_options};

const DEFAULT_MAX_ENTRIES: u64 = 10_000;

/// The settings of a [`Derived`]. Of two calls that set the same thing, the later one counts.
#[must_use = "a builder does nothing until `build` is called"]
pub struct DerivedBuilder<A, V> {
    context: Arc<Context>,
    compute: Compute<A, V>,
    name: Option<String>,
    weigher: Option<Weigher<V>>,
    memory: MemoryOptions,
}

impl<A: Hash + Eq + Clone + Send + Sync + 'static, V: Send + Sync + 'static> DerivedBuilder<A, V> {
    pub(crate) fn new(context: Arc<Context>, compute: Compute<A, V>) -> Self {
        Self { context, compute, name: None, weigher: None, memory: MemoryOptions::default() }
    }

    /// Names it in statistics and logs. The default is `derived`, and a number from the second on.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.name = Some(name.into());
        self
    }

    /// Says how many bytes a value has on the heap, for a budget in bytes: `heap_size(String::capacity)`.
    pub fn heap_size(mut self, bytes: impl Fn(&V) -> usize + Send + Sync + 'static) -> Self {
        self.weigher = Some(Box::new(bytes));
        self
    }

    memory_options! {
        entry: "value",
        max_memory: "The record of what each value read counts too, and its heap if `heap_size` is set.",
        max_entries: "The default is 10,000.",
        policy: "The default adapts between recency and frequency.",
        time_to_live: "Set it if a value depends on anything but the view, such as the time.",
    }

    /// Checks the settings. Nothing is computed until it is asked for.
    ///
    /// # Errors
    /// `time_to_live` or `time_to_idle` is under a millisecond.
    pub fn build(self) -> Result<Derived<A, V>> {
        let Self { context, compute, name, weigher, mut memory } = self;
        let budget =
            memory.budget.get_or_insert_with(|| Budget::entries(DEFAULT_MAX_ENTRIES)).clone();
        if let Some(fault) = memory.fault() {
            return Err(Error::new(ErrorKind::Configuration, fault));
        }
        let name = name.unwrap_or_else(|| unused_name(&context));
        if budget.unit() == Unit::Bytes && weigher.is_none() && std::mem::needs_drop::<V>() {
            log::warn!(
                "the budget of {name:?} leaves out what its values have on the heap: set heap_size"
            );
        }
        context.process().check().and_then(|()| context.start_upkeep())?;
        let store = DerivedStore::new(name, &budget, memory, context.clock());
        context.registry().add(Arc::<DerivedStore<A, V>>::downgrade(&store), None);
        Ok(Derived::new(context, store, compute, weigher))
    }
}

/// Metrics need a name for each cache.
fn unused_name(context: &Context) -> String {
    let (taken, mut name, mut number) = (context.registry().stats(), "derived".to_owned(), 1);
    while taken.iter().any(|stats| stats.name == name) {
        number += 1;
        name = format!("derived_{number}");
    }
    name
}

impl<A, V> fmt::Debug for DerivedBuilder<A, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DerivedBuilder").field("name", &self.name).finish_non_exhaustive()
    }
}
