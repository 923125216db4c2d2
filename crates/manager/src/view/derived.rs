use std::borrow::Borrow;
use std::fmt;
use std::hash::Hash;
use std::sync::Arc;

use daytank_model::{Result, TableStats};

use super::derived_store::{DerivedStore, Entry};
use super::moment::{LOAD_WAIT, View};
use crate::coherence::Member;
use crate::context::Context;
use crate::support::{SingleFlight, done, logged};

pub(super) type Compute<A, V> = Box<dyn Fn(&View, &A) -> Result<V> + Send + Sync>;
pub(super) type Weigher<V> = Box<dyn Fn(&V) -> usize + Send + Sync>;

/// Values of type `V`, each computed from a view and an argument `A`, and computed again only when
/// something that it read through the view has changed. Clones are the same cache.
pub struct Derived<A, V>(Arc<Shared<A, V>>);

struct Shared<A, V> {
    context: Arc<Context>,
    store: Arc<DerivedStore<A, V>>,
    compute: Compute<A, V>,
    weigher: Option<Weigher<V>>,
    /// Each is tagged with the number of its view.
    computations: SingleFlight<A, Arc<Entry<V>>, u64>,
}

impl<A: Hash + Eq + Clone + Send + Sync + 'static, V: Send + Sync + 'static> Derived<A, V> {
    pub(super) fn new(
        context: Arc<Context>,
        store: Arc<DerivedStore<A, V>>,
        compute: Compute<A, V>,
        weigher: Option<Weigher<V>>,
    ) -> Self {
        Self(Arc::new(Shared {
            context,
            store,
            compute,
            weigher,
            computations: SingleFlight::new(),
        }))
    }

    /// The value for this argument, as of a view that is taken now. Callers who ask together share
    /// one computation, and an error is not kept.
    ///
    /// Inside the computation of another derived value, it is of that one's moment, and that one
    /// depends on all that this one does.
    ///
    /// # Errors
    /// No view can be taken, or the computation fails.
    #[inline]
    pub fn get<Q>(&self, argument: &Q) -> Result<Arc<V>>
    where
        A: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = A> + ?Sized,
    {
        logged(self.0.store.name(), "get", String::new, done, || match self.try_get(argument) {
            Some(value) => Ok(value),
            None => self.get_slowly(&View::take(&self.0.context, LOAD_WAIT)?, &argument.to_owned()),
        })
    }

    /// The value for this argument at the moment of `view`, to go with other reads of it.
    ///
    /// # Errors
    /// The computation fails.
    pub fn get_in<Q>(&self, view: &View, argument: &Q) -> Result<Arc<V>>
    where
        A: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = A> + ?Sized,
    {
        let run = || self.get_exactly(view, &argument.to_owned());
        logged(self.0.store.name(), "get_in", String::new, done, run)
    }

    /// The value, if that takes no wait and little work.
    #[doc(hidden)]
    #[inline]
    pub fn try_get<Q: Hash + Eq + ?Sized>(&self, argument: &Q) -> Option<Arc<V>>
    where
        A: Borrow<Q>,
    {
        let Shared { context, store, .. } = &*self.0;
        View::of_computation(context).is_none().then_some(())?;
        let moment = context.viewable().current(context.follower().publisher())?;
        let entry = store.get(argument)?;
        let is_small =
            || entry.reads().iter().take(65).map(|read| read.bytes()).sum::<usize>() <= 4096;
        (entry.is_checked_since(&moment) || (is_small() && entry.is_right_in(&moment))).then(|| {
            store.meter().add_reads(true, 1);
            entry.value().clone()
        })
    }

    /// Forgets every value.
    pub fn clear(&self) {
        self.0.store.forget(false);
    }

    /// What the cache holds, and what it has done. A miss is a call that found no right value.
    pub fn stats(&self) -> TableStats {
        self.0.store.stats()
    }

    /// Sets the counts in [`Derived::stats`] back to zero.
    pub fn reset_stats(&self) {
        self.0.store.meter().reset();
    }

    fn get_slowly(&self, view: &View, argument: &A) -> Result<Arc<V>> {
        // A computation never waits for another, so waits form no cycle.
        if view.is_recorded() {
            return self.get_exactly(view, argument);
        }
        let (Shared { store, computations, .. }, moment) = (&*self.0, view.publication());
        let is_right =
            |entry: &Arc<Entry<V>>| entry.is_checked_since(moment) || entry.is_right_in(moment);
        let held = store.get(argument).filter(is_right);
        store.meter().add_reads(held.is_some(), 1);
        let entry = held.map_or_else(
            || loop {
                let mut leader = computations.leader(moment.number());
                let Err(other) = leader.lead(argument) else {
                    // Another computation may have ended since this caller looked.
                    let held = store.get(argument).filter(is_right);
                    let entry =
                        leader.finish(held.map_or_else(|| self.compute(view, argument), Ok));
                    store.enforce_budget();
                    break entry;
                };
                match other.wait() {
                    Ok(entry) if is_right(&entry) => break Ok(entry),
                    Err(error) if *other.tag() >= moment.number() => break Err(error),
                    _ => {}
                }
            },
            Ok,
        )?;
        Ok(entry.value().clone())
    }

    fn get_exactly(&self, view: &View, argument: &A) -> Result<Arc<V>> {
        let held = self.0.store.get(argument).filter(|entry| entry.is_right_in(view.publication()));
        self.0.store.meter().add_reads(held.is_some(), 1);
        let entry = match held {
            Some(entry) => entry,
            None => self.compute(view, argument).inspect(|_| self.0.store.enforce_budget())?,
        };
        view.record(entry.reads().iter().cloned());
        Ok(entry.value().clone())
    }

    fn compute(&self, view: &View, argument: &A) -> Result<Arc<Entry<V>>> {
        let (Shared { context, store, compute, weigher, .. }, moment) =
            (&*self.0, view.publication());
        let (value, reads) = view.compute(context, |view| compute(view, argument));
        // An outer computation may make a value of this one's error.
        let value = value.inspect_err(|_| view.record(reads.iter().cloned()))?;
        let heap_bytes = weigher.as_ref().map_or(0, |weigh| weigh(&value));
        let entry = Arc::new(Entry::new(value, reads, moment));
        // A value for an old view must not displace a newer one.
        if store.get(argument).is_none_or(|held| !held.is_checked_since(moment)) {
            store.insert(argument.clone(), entry.clone(), heap_bytes);
        }
        Ok(entry)
    }
}

impl<A, V> Clone for Derived<A, V> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<A: Hash + Eq + Clone + Send + Sync + 'static, V: Send + Sync + 'static> fmt::Debug
    for Derived<A, V>
{
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Derived").field("name", &self.0.store.name()).finish_non_exhaustive()
    }
}
