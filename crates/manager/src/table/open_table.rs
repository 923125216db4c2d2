use std::sync::Arc;

use daytank_model::{Comparison, Error, ErrorKind, Result, Row};

use super::follow::Invalidator;
use super::load::Loader;
use super::many_rows::ManyRows;
use super::mirror::Mirror;
use super::mirror::Rereading;
use super::preload::{Preloader, Stages};
use super::reader::Reader;
use super::restart::Snapshots;
use super::settings::{Loading, Settings, TableParts};
use super::source::Source;
use super::store::RowStore;
use super::write::Writer;
use crate::coherence::{Viewable, Watch};
use crate::context::Context;
use crate::support::MemoryOptions;

/// One table's parts, wired together. The user's handles share it and background work does not, so
/// dropping the last handle closes the table.
pub(super) struct OpenTable<R: Row> {
    context: Arc<Context>,
    store: Arc<RowStore<R>>,
    source: Arc<Source<R>>,
    snapshots: Arc<Snapshots<R>>,
    preloader: Arc<Preloader<R>>,
    invalidator: Arc<Invalidator<R>>,
    reader: Arc<Reader<R>>,
    mirror: Arc<Mirror<R>>,
    many_rows: ManyRows<R>,
    writer: Writer<R>,
}

impl<R: Row> OpenTable<R> {
    /// Joins the caches that hear of changes, and only then loads anything.
    pub(super) fn open(
        context: Arc<Context>,
        parts: TableParts<R>,
        mut settings: Settings<R>,
        memory: MemoryOptions,
    ) -> Result<Self> {
        let is_opaque = parts.source.key_comparison() == Comparison::Opaque;
        if is_opaque && settings.loading != Loading::Off {
            let name = parts.source.name();
            log::warn!("{name:?} holds no rows, since only the database can compare its keys");
        }
        let would_be_whole = settings.max_staleness.is_some()
            && matches!(settings.loading, Loading::Full | Loading::Background)
            && (memory.budget.is_none() && memory.time_to_live.is_none());
        if is_opaque || context.holds_nothing() {
            settings.hold_nothing();
        }
        settings.first_values.retain(|value| parts.source.indexes_exactly(Some(value)));
        settings.max_staleness.inspect(|&bound| parts.source.allow_staleness(bound));
        let needs_moment = settings.serve_stale.is_some() && settings.loading == Loading::Full;
        let table = Self::wire(context, parts, settings, memory);
        let Self { context, store, source, snapshots, .. } = &table;
        if store.needs_upkeep() {
            context.start_upkeep()?;
        }
        if let Some(bound) = store.watch().max_staleness() {
            context.follower().check(bound)?;
            if source.parts().keys.is_none() {
                let message = format!("the source of {:?} cannot be watched", store.name());
                return Err(Error::new(ErrorKind::Configuration, message));
            }
            snapshots.restore();
            context.follower().follow(table.invalidator.clone())?;
        }
        table.preloader.load()?;
        if needs_moment && table.mirror.is_possible() {
            // One step makes the chunks one moment, to serve in an outage. A later poll may do as well.
            let _ = context.follower().poll();
        }
        if table.mirror.is_possible() {
            context.viewable().add(table.mirror.clone());
        } else if context.holds_nothing() && would_be_whole && !is_opaque {
            let rereading = Rereading::new(table.mirror.id(), context, source.clone());
            context.viewable().add(Arc::new(rereading));
        }
        snapshots.start().map(|()| table)
    }

    pub(super) fn context(&self) -> &Arc<Context> {
        &self.context
    }

    pub(super) fn store(&self) -> &Arc<RowStore<R>> {
        &self.store
    }

    pub(super) fn source(&self) -> &Source<R> {
        &self.source
    }

    pub(super) fn snapshots(&self) -> &Snapshots<R> {
        &self.snapshots
    }

    pub(super) fn preloader(&self) -> &Preloader<R> {
        &self.preloader
    }

    pub(super) fn invalidator(&self) -> &Arc<Invalidator<R>> {
        &self.invalidator
    }

    pub(super) fn reader(&self) -> &Reader<R> {
        &self.reader
    }

    #[inline]
    pub(super) fn mirror(&self) -> &Mirror<R> {
        &self.mirror
    }

    pub(super) fn many_rows(&self) -> &ManyRows<R> {
        &self.many_rows
    }

    pub(super) fn writer(&self) -> &Writer<R> {
        &self.writer
    }

    fn wire(
        context: Arc<Context>,
        parts: TableParts<R>,
        settings: Settings<R>,
        memory: MemoryOptions,
    ) -> Self {
        let Settings { loading, max_absent, on_eviction, first_keys, first_values, .. } = settings;
        let (clock, workers, expires) =
            (context.clock(), context.workers(), memory.time_to_live.is_some());
        let watch = match loading {
            Loading::Off => Watch::off(clock.clone()),
            _ => Watch::new(settings.max_staleness, clock.clone()),
        };
        let store =
            RowStore::new(parts.source.name(), (memory, max_absent), on_eviction, watch, clock);
        let threads = settings.preload_threads.min(workers.threads());
        let source = Arc::new(Source::new(parts, store.clone(), settings.chunk_rows, threads));
        let snapshots =
            Snapshots::new(settings.snapshots, context.clone(), store.clone(), source.clone());
        let snapshots = Arc::new(snapshots);
        let loader = Loader::new(store.clone(), source.clone(), snapshots.clone(), workers.clone());
        let loader = Arc::new(loader);
        let first = (first_keys, first_values);
        let stages =
            Stages::new(store.clone(), source.clone(), snapshots.clone(), loader.clone(), first);
        let preloader = Arc::new(Preloader::new(loading, stages, workers.clone()));
        let reader = Reader::new(
            store.clone(),
            source.clone(),
            loader,
            preloader.clone(),
            settings.serve_stale,
        );
        let reader = Arc::new(reader);
        let mirror = Mirror::new(
            context.clone(),
            store.clone(),
            source.clone(),
            preloader.clone(),
            settings.serve_stale.is_some(),
        );
        let many_rows = ManyRows::new(
            context.clone(),
            store.clone(),
            source.clone(),
            preloader.clone(),
            reader.clone(),
            mirror.clone(),
        );
        let invalidator = Invalidator::register(
            context.clone(),
            store.clone(),
            source.clone(),
            snapshots.clone(),
            preloader.clone(),
            mirror.clone(),
            expires,
        );
        let writer =
            Writer::new(context.clone(), store.clone(), source.clone(), invalidator.clone());
        Self {
            context,
            store,
            source,
            snapshots,
            preloader,
            invalidator,
            reader,
            mirror,
            many_rows,
            writer,
        }
    }
}

impl<R: Row> Drop for OpenTable<R> {
    fn drop(&mut self) {
        // The snapshot and the connections are still the parent's.
        if self.store.watch().has_forked() {
            return std::mem::forget(self.invalidator.clone());
        }
        self.context.viewable().remove(self.mirror.id());
        self.mirror.close();
        self.snapshots.close();
        self.preloader.cancel();
    }
}
