use std::fmt;
use std::hash::Hash;
use std::sync::{Arc, Weak};
use std::time::Duration;

use daytank_model::{
    ChangeFeed, Clock, Error, ErrorKind, Result, Row, SourceTransaction, Subscription, TableStats,
};

use crate::coherence::{Delivery, Follower, Health};
use crate::context::Context;
use crate::support::{done, logged};
use crate::table::{KeyListener, Relay, TableBuilder, TableCache, TableParts, Transaction};
use crate::view::{Changes, DerivedBuilder, LOAD_WAIT, View};

/// What the table and query caches of one database share: preload threads, the follower of the
/// change feed, and word of each other's writes. Clones are the same manager.
#[derive(Clone)]
pub struct Manager(Arc<Context>);

/// The settings of a [`Manager`].
#[derive(Clone)]
#[non_exhaustive]
pub struct ManagerSettings {
    /// How many threads preload, for all tables together. Each uses one connection at a time.
    pub threads: usize,
    /// The time source for expiry and leases.
    pub clock: Clock,
    /// Tells of changes by others. Without one, no table can be watched.
    pub feed: Option<Arc<dyn ChangeFeed>>,
    /// The pause between polls of the feed.
    pub poll_interval: Duration,
    /// Whether changes come through `Manager::deliver`, so that the feed is polled only on demand.
    #[doc(hidden)]
    pub pushed: bool,
    /// Whether every read of a table or query goes to the database, as in a test transaction.
    #[doc(hidden)]
    pub holds_nothing: bool,
}

impl Default for ManagerSettings {
    fn default() -> Self {
        Self {
            threads: std::thread::available_parallelism().map_or(1, usize::from),
            clock: Clock::system(),
            feed: None,
            poll_interval: Duration::from_millis(25),
            pushed: false,
            holds_nothing: false,
        }
    }
}

impl Manager {
    /// A manager with no caches yet. It starts its threads when they are first needed.
    pub fn new(settings: ManagerSettings) -> Result<Self> {
        let ManagerSettings { threads, clock, feed, poll_interval, pushed, holds_nothing } =
            settings;
        if !(1..=1024).contains(&threads) {
            return Err(Error::new(
                ErrorKind::Configuration,
                "threads must be between 1 and 1,024",
            ));
        }
        if poll_interval.is_zero() {
            return Err(Error::new(ErrorKind::Configuration, "poll_interval must be above zero"));
        }
        let follower = Follower::new(feed, poll_interval, pushed, clock.clone());
        Ok(Self(Arc::new(Context::new(clock, threads, follower, holds_nothing))))
    }

    /// Starts to build a table cache. `parts` is called by `build`.
    pub fn table<R: Row>(
        &self,
        parts: impl FnOnce() -> Result<TableParts<R>> + Send + 'static,
    ) -> TableBuilder<R> {
        TableBuilder::new(self.0.clone(), Box::new(parts))
    }

    /// Runs `work` in `source`, and commits if it returns `Ok`. The caches change after the commit.
    pub fn transaction<T, E: From<Error>>(
        &self,
        begin: impl FnOnce() -> Result<Box<dyn SourceTransaction>>,
        work: impl FnOnce(&mut Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        let begin = || self.0.process().check().and_then(|()| begin());
        let source = logged("transaction", "begin", String::new, done, begin)?;
        let mut transaction = Transaction::new(self.0.clone(), source);
        let value = work(&mut transaction)?;
        logged("transaction", "commit", String::new, done, || transaction.commit())?;
        Ok(value)
    }

    /// Waits until every watched cache shows everything that was committed before this call.
    pub fn sync(&self) -> Result<()> {
        let sync = || self.0.process().check().and_then(|()| self.0.follower().sync());
        logged("follower", "sync", String::new, done, sync)
    }

    /// One moment of every table that is watched and wholly held. It waits up to 30 seconds for
    /// those that are loading.
    #[inline]
    pub fn view(&self) -> Result<View> {
        View::take(&self.0, LOAD_WAIT)
    }

    /// The same with another limit. A table that is still loading then is left out.
    pub fn view_within(&self, limit: Duration) -> Result<View> {
        View::take(&self.0, limit)
    }

    /// The view, if it takes no wait.
    #[doc(hidden)]
    pub fn try_view(&self) -> Option<View> {
        View::current(&self.0)
    }

    /// Starts to build a cache of values that `compute` makes from a view and an argument.
    pub fn derived<A: Hash + Eq + Clone + Send + Sync + 'static, V: Send + Sync + 'static>(
        &self,
        compute: impl Fn(&View, &A) -> Result<V> + Send + Sync + 'static,
    ) -> DerivedBuilder<A, V> {
        DerivedBuilder::new(self.0.clone(), Box::new(compute))
    }

    /// A view, and a subscription to every step after it.
    pub fn changes(&self) -> Result<(View, Changes)> {
        let subscribe = || self.0.process().check().and_then(|()| Changes::subscribe(&self.0));
        logged("manager", "changes", String::new, done, subscribe)
    }

    /// What the watched caches follow, and how far each has got.
    #[doc(hidden)]
    pub fn subscriptions(&self) -> Vec<Subscription> {
        self.0.follower().subscriptions()
    }

    /// The least `max_staleness` of the watched caches, if there are any.
    #[doc(hidden)]
    pub fn tightest_bound(&self) -> Option<Duration> {
        self.0.follower().tightest_bound()
    }

    /// Passes on word of changes, and says whether every watched cache took its own.
    #[doc(hidden)]
    pub fn deliver(&self, deliveries: &[Delivery]) -> bool {
        self.0.follower().deliver(deliveries)
    }

    /// The time source for expiry and leases.
    pub fn clock(&self) -> &Clock {
        self.0.clock()
    }

    /// Makes every cache drop what it holds, for a change that Daytank cannot see.
    pub fn invalidate_all(&self) {
        let _ = logged("manager", "invalidate_all", String::new, done, || {
            self.0.registry().forget_all();
            Ok(())
        });
    }

    /// How the watched caches stand.
    pub fn health(&self) -> Health {
        self.0.follower().health()
    }

    /// The statistics of every table cache and query cache, by name.
    pub fn stats(&self) -> Vec<TableStats> {
        self.0.registry().stats()
    }

    pub(crate) fn context(&self) -> &Arc<Context> {
        &self.0
    }
}

impl<R: Row> Relay<R> {
    /// Starts to tell `listener` of the table's changes.
    ///
    /// # Errors
    /// The table is not one of `manager`'s on a database, or holds rows without being watched.
    pub fn new(
        manager: &Manager,
        table: &TableCache<R>,
        listener: Weak<dyn KeyListener<R::Key>>,
    ) -> Result<Self> {
        Self::attach(&manager.0, table, listener)
    }
}

impl fmt::Debug for Manager {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Manager").finish_non_exhaustive()
    }
}

impl fmt::Debug for ManagerSettings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ManagerSettings")
            .field("threads", &self.threads)
            .field("poll_interval", &self.poll_interval)
            .finish_non_exhaustive()
    }
}
