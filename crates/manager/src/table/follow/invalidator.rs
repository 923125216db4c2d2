use std::any::Any;
use std::sync::Arc;

use daytank_model::{Cursor, Result, Row, StatementKind, TableStats};

use crate::coherence::{DOUBT, Follows, Group, Member, Registry, Watch, Watcher};
use crate::context::Context;
use crate::table::mirror::Mirror;
use crate::table::preload::Preloader;
use crate::table::restart::Snapshots;
use crate::table::source::Source;
use crate::table::store::{MAX_CHANGED_KEYS, RowStore};

/// A table as the follower and the registry see it. It drops what has changed, and passes word on.
pub(crate) struct Invalidator<R: Row> {
    context: Arc<Context>,
    group: Arc<Group>,
    store: Arc<RowStore<R>>,
    source: Arc<Source<R>>,
    snapshots: Arc<Snapshots<R>>,
    preloader: Arc<Preloader<R>>,
    mirror: Arc<Mirror<R>>,
    has_time_to_live: bool,
}

impl<R: Row> Invalidator<R> {
    /// Joins the caches that hear of each other's writes.
    pub(crate) fn register(
        context: Arc<Context>,
        store: Arc<RowStore<R>>,
        source: Arc<Source<R>>,
        snapshots: Arc<Snapshots<R>>,
        preloader: Arc<Preloader<R>>,
        mirror: Arc<Mirror<R>>,
        has_time_to_live: bool,
    ) -> Arc<Self> {
        let group = context.registry().group(&source.parts().identity);
        let own = Arc::new(Self {
            context,
            group,
            store,
            source,
            snapshots,
            preloader,
            mirror,
            has_time_to_live,
        });
        own.context.registry().add(Arc::<Self>::downgrade(&own), Some(&own.group));
        own
    }

    /// Tells the cached queries, and the other caches of this table, that these keys changed.
    pub(crate) fn announce(&self, keys: &[R::Key], doubted: bool) {
        if doubted {
            self.group.doubt(self.context.clock().now().plus(DOUBT));
            self.outdate_queries();
        }
        self.group.note_write();
        let mut other_models = self.group.members();
        other_models.retain(|member| {
            let twin = (&**member as &dyn Any).downcast_ref::<Self>();
            twin.filter(|twin| !std::ptr::eq(*twin, self))
                .inspect(|twin| twin.store.invalidate(keys, doubted));
            twin.is_none()
        });
        // Another model may have another key, so it cannot be told which rows these are.
        Registry::catch_up(&other_models, self.context.follower(), doubted);
    }

    /// Drops every cached query on the table, for a change that the log may not have.
    pub(crate) fn outdate_queries(&self) {
        self.group.note_change();
    }

    /// Forgets every row and the cached queries on the table, and cancels a preload.
    pub(crate) fn clear(&self) {
        self.forget(false);
        self.group.note_change();
    }

    fn drop_changed(&self, keys: Option<Vec<R::Key>>) {
        match keys {
            Some(keys) => self.store.invalidate(&keys, false),
            None => self.restart(),
        }
        self.group.note_logged_change();
    }
}

impl<R: Row> Watcher for Invalidator<R> {
    fn topic(&self) -> &str {
        self.source.topic()
    }

    fn watch(&self) -> &Watch {
        self.store.watch()
    }

    fn apply(&self, from: &Cursor, to: &Cursor) -> Result<()> {
        let feed = self.source.parts().keys.as_ref();
        let read = || feed.map_or(Ok(None), |feed| feed.changed_keys(from, to, MAX_CHANGED_KEYS));
        self.store.meter().timed(StatementKind::Changes, read).map(|keys| self.drop_changed(keys))
    }

    fn apply_keys(&self, keys: &[u8]) {
        let keys = R::codec().map(|codec| codec.key.unpack_all(keys).collect::<Result<_>>());
        self.drop_changed(keys.and_then(Result::ok));
    }

    fn restart(&self) {
        self.empty();
        if self.preloader.restart() {
            let name = self.store.name();
            log::info!("{name:?}: reloading, since the log cannot say which rows changed");
        }
    }

    fn empty(&self) {
        self.snapshots.outdate();
        self.clear();
    }

    fn blind_spot(&self) -> Option<String> {
        self.source.parts().keys.as_ref()?.blind_spot()
    }

    /// Clients are not told when a row expires, so a served table keeps to the bound.
    fn has_time_to_live(&self) -> bool {
        self.has_time_to_live && !self.store.has_listeners()
    }

    fn follows(&self) -> Option<&dyn Follows> {
        self.mirror.is_possible().then_some(&*self.mirror)
    }
}

impl<R: Row> Member for Invalidator<R> {
    fn stats(&self) -> TableStats {
        self.store.stats()
    }

    fn is_watched(&self) -> bool {
        self.store.watch().max_staleness().is_some()
    }

    fn forget(&self, doubted: bool) {
        if self.store.watch().check_process().is_ok() {
            self.preloader.cancel();
            self.mirror.note_if_whole();
            self.store.clear(doubted);
            self.mirror.discard();
        }
    }

    fn upkeep(&self) {
        if self.store.needs_upkeep() {
            self.store.upkeep();
        }
    }
}
