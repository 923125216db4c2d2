//! One open set, whatever the type of its objects: each call's steps, in order.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use daytank_memory_cache::Shed;
use daytank_model::{
    Clock, Codec, Error, ErrorKind, KeyStats, LogPosition, ObjectStats, ObjectStore, Result,
    StoredObject,
};
use parking_lot::Mutex;

use super::backing::{BATCH, BackingStore, catching};
use super::computation::Computation;
use super::envelope::Envelope;
use super::events::{Event, Events, Listener};
use super::key::{Key, quote};
use super::memory::{Entry, Memory, deadline, has_expired};
use super::ownership::Ownership;
use super::sweeper::Sweeper;
use super::writer::Writer;
use crate::support::{MemoryOptions, Periodic, UPKEEP_INTERVAL};

/// How long background upkeep leaves a failing store alone.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct Settings {
    pub(super) name: String,
    pub(super) clock: Clock,
    pub(super) max_store_size: Option<u64>,
    pub(super) is_shared: bool,
    pub(super) max_staleness: Option<Duration>,
    pub(super) listener: Option<Listener>,
}

pub(super) struct ObjectSet {
    memory: Arc<Memory>,
    backing: Arc<BackingStore>,
    ownership: Arc<Ownership>,
    writer: Arc<Writer>,
    sweeper: Sweeper,
    time_to_live: Option<Duration>,
    upkeep: Mutex<Option<Periodic>>,
}

impl ObjectSet {
    pub(super) fn open(
        settings: Settings,
        options: MemoryOptions,
        store: Arc<dyn ObjectStore>,
    ) -> Result<Arc<Self>> {
        let Settings { name, clock, max_store_size, is_shared, max_staleness, listener } = settings;
        let backing = Arc::new(BackingStore::new(&name, store, max_store_size.unwrap_or(u64::MAX)));
        let set = Arc::new_cyclic(|this: &Weak<Self>| {
            let (time_to_live, events) = (options.time_to_live, Events::new(&name, listener));
            let memory = Arc::new(Memory::new(options, clock.clone(), events, this.clone()));
            let ownership =
                Ownership::new(memory.clone(), backing.clone(), is_shared, max_staleness, clock);
            let ownership = Arc::new(ownership);
            let writer = Arc::new(Writer::new(memory.clone(), backing.clone(), ownership.clone()));
            let sweeper =
                Sweeper::new(memory.clone(), backing.clone(), ownership.clone(), writer.clone());
            Self { memory, backing, ownership, writer, sweeper, time_to_live, upkeep: None.into() }
        });
        let started = set.ownership.begin().and_then(|()| set.start_upkeep());
        if started.is_err() {
            set.ownership.release();
            set.abandon();
        }
        started.map(|()| set)
    }

    pub(super) fn name(&self) -> &str {
        self.backing.name()
    }

    pub(super) fn memory(&self) -> &Memory {
        &self.memory
    }

    pub(super) fn ownership(&self) -> &Ownership {
        &self.ownership
    }

    pub(super) fn get<T: 'static>(&self, key: &str, codec: &dyn Codec<T>) -> Result<Option<T>> {
        self.ownership.ensure_lease()?;
        if let Some(entry) = self.memory.get(key) {
            return self.memory.hit(&entry, codec).map(Some);
        }
        let found = self.fetch(&key.into(), codec)?;
        if found.is_none() {
            self.memory.events().count(Event::Miss);
        }
        Ok(found)
    }

    pub(super) fn get_or_insert_with<T: 'static, E>(
        &self,
        key: &str,
        codec: &dyn Codec<T>,
        compute: impl FnOnce() -> Result<T, E>,
    ) -> Result<Result<T, E>> {
        let computation = loop {
            self.ownership.ensure_lease()?;
            if let Some(entry) = self.memory.get(key) {
                return self.memory.hit(&entry, codec).map(Ok);
            }
            self.ownership.process().check()?;
            if let Some(own) = self.ownership.computations().start_or_wait(&key.into()) {
                break own;
            }
        };
        if let Some(value) = self.get(key, codec)? {
            return Ok(Ok(value));
        }
        let computed = compute();
        if let Ok(value) = &computed {
            self.put(key, self.seal(codec, value, None)?, Some(&computation))?;
        }
        Ok(computed)
    }

    /// Encodes an object, with its own time to live or else the set's.
    pub(super) fn seal<T: 'static>(
        &self,
        codec: &dyn Codec<T>,
        value: &T,
        time_to_live: Option<Duration>,
    ) -> Result<Envelope> {
        let span = time_to_live.or(self.time_to_live);
        let end_of_life = span.map(|span| deadline(self.memory.unix_millis(), span));
        let envelope = Envelope::seal(codec, value, end_of_life)?;
        let (size, bound) = (envelope.len() as u64, self.backing.max_size());
        if size > bound {
            let message = format!("the object takes {size} bytes, and max_store_size is {bound}");
            return Err(Error::new(ErrorKind::InvalidArgument, message));
        }
        Ok(envelope)
    }

    pub(super) fn put(&self, key: &str, new: Envelope, by: Option<&Computation>) -> Result<()> {
        self.ownership.process().check()?;
        self.memory.expire();
        self.writer.set(&key.into(), Some(Entry::new(new, 0, self.memory.stamp())), by)?;
        self.sweeper.trim()
    }

    pub(super) fn remove(&self, key: &str) -> Result<()> {
        self.writer.set(&key.into(), None, None)
    }

    pub(super) fn clear(&self) -> Result<()> {
        self.writer.clear()
    }

    pub(super) fn flush(&self) -> Result<()> {
        drop(self.ownership.locks().enter()?);
        self.ownership.ensure_lease()?;
        self.memory.expire();
        for keys in self.memory.unsaved_keys().chunks(BATCH) {
            let mut guard = self.ownership.locks().enter()?;
            keys.iter().for_each(|key| guard.lock(key));
            self.writer.save(keys)?;
        }
        self.sweeper.trim()?;
        self.ownership.report_loss()
    }

    pub(super) fn purge(&self) -> Result<()> {
        if self.ownership.is_shared() {
            self.ownership.sync()?;
            self.backing.ask_for_recount();
        }
        self.ownership.ensure_lease()?;
        self.sweeper.sweep()
    }

    pub(super) fn close(&self) -> Result<()> {
        let Ok(mut all) = self.ownership.locks().lock_all() else { return Ok(()) };
        self.memory.unsaved_keys().chunks(BATCH).try_for_each(|keys| self.writer.save(keys))?;
        self.ownership.report_loss()?;
        self.memory.clear();
        while !self.ownership.is_shared() && self.sweeper.trim_some(&mut all)? {}
        self.ownership.release();
        self.ownership.end();
        drop((all, self.upkeep.lock().take()));
        self.memory.events().announce();
        Ok(())
    }

    /// Closes the set without saving anything.
    pub(super) fn abandon(&self) {
        if let Ok(_all) = self.ownership.locks().lock_all() {
            self.ownership.end();
            self.upkeep.lock().take();
        }
    }

    pub(super) fn stats(&self) -> ObjectStats {
        let mut stats = self.memory.events().stats();
        let (usage, (in_memory, backups)) = (self.backing.usage(), self.memory.counts());
        (stats.in_memory, stats.in_store) = (in_memory, usage.objects.saturating_sub(backups));
        (stats.store_bytes, stats.budget_used) = (usage.bytes, self.memory.account().used());
        stats
    }

    /// The totals, with the live objects listed and counted.
    pub(super) fn stats_with_keys(&self) -> Result<ObjectStats> {
        self.ownership.process().check()?;
        self.ownership.ensure_lease()?;
        let _open = self.ownership.locks().enter()?;
        // Memory comes first: an object that leaves it meanwhile is in the store by then.
        let (in_memory, touches) = self.memory.metas();
        let mut objects: BTreeMap<_, _> =
            in_memory.into_iter().map(|(key, meta)| (key, (meta, true))).collect();
        self.backing.store().scan(self.name(), &mut |row| {
            let meta = touches.get(&*row.key).copied().unwrap_or(row.meta);
            objects.entry(row.key).or_insert((meta, false));
        })?;

        let now = self.memory.unix_millis();
        let keys: Vec<_> = objects
            .into_iter()
            .filter(|(_, (meta, _))| !has_expired(*meta, now))
            .map(|(key, (meta, in_memory))| KeyStats::new(key, meta.accesses, in_memory))
            .collect();
        let mut stats = self.stats();
        stats.in_memory = keys.iter().filter(|key| key.in_memory).count() as u64;
        stats.in_store = keys.len() as u64 - stats.in_memory;
        stats.keys = Some(keys);
        Ok(stats)
    }

    /// Reads an object from the store, and moves it to memory.
    fn fetch<T: 'static>(&self, key: &Key, codec: &dyn Codec<T>) -> Result<Option<T>> {
        let (memory, ownership, store) = (&*self.memory, &*self.ownership, self.backing.store());
        ownership.process().check()?;
        memory.expire();
        // A store that refuses writes may still be read. Its next write reports the refusal.
        let unwritten = |error| log::debug!("{:?}: a read could not write: {error}", self.name());
        self.writer.save_touches_if_full().unwrap_or_else(unwritten);
        let guard = ownership.locks().lock(key)?;
        match memory.get_locked(key) {
            // The copy has expired, but another process may have put a newer object.
            Some(None) if ownership.is_shared() => memory.remove(key),
            Some(alive) => {
                drop(guard);
                return alive.map(|entry| memory.hit(&entry, codec)).transpose();
            }
            None => {}
        }
        let ticket = ownership.ticket();
        let (row, place) = match store.control().filter(|_| ownership.is_shared()) {
            Some(control) => control.read_at(self.name(), key)?,
            None => (store.read(self.name(), key)?, LogPosition::default()),
        };
        ownership.computations().note_read(key, place.number);
        let opened = row.map_or(Ok(None), |row| self.open_row(key, row, codec));
        // A miss lets the caller compute the object again, where an error would be for good.
        let Ok(Some((entry, value))) = opened.inspect_err(|error| {
            log::warn!("{:?}: the stored object {} is a miss: {error}", self.name(), quote(key));
        }) else {
            return Ok(None);
        };
        entry.record_access(memory.stamp());
        memory.events().count(Event::StoreHit);
        let promote = || memory.promote(key, entry.stored_as_of(place.number));
        if ownership.if_current(ticket, place, promote) == Some(true) {
            drop(guard);
            let room = memory.account().enforce();
            room.inspect_err(|_| memory.demote(key, ownership.locks())).unwrap_or_else(unwritten);
        }
        Ok(Some(value))
    }

    fn open_row<T: 'static>(
        &self,
        key: &str,
        row: StoredObject,
        codec: &dyn Codec<T>,
    ) -> Result<Option<(Entry, T)>> {
        // In a shared set an unsaved read may be of a value that another process has replaced. So it
        // only says when the key was used, and the row's own envelope says when its life ends.
        let touch = (self.memory.peek(key).1)
            .filter(|touch| !self.ownership.is_shared() || touch.used_at >= row.meta.used_at);
        let uses = touch.unwrap_or(row.meta);
        let entry =
            Entry::new(Envelope::open(row.value, codec.name())?, uses.accesses, uses.used_at);
        let meta = if touch.is_some() { entry.meta(self.memory.time_to_idle()) } else { row.meta };
        if has_expired(meta, self.memory.unix_millis()) {
            return Ok(None);
        }
        codec.decode_stored(entry.envelope().payload()).map(|value| Some((entry, value)))
    }

    /// The job has a thread to itself, since it may wait for the store.
    fn start_upkeep(self: &Arc<Self>) -> Result<()> {
        let mut failed_at = None::<Instant>;
        let step = move |set: &Self| {
            set.memory.expire();
            set.memory.maintain();
            if failed_at.is_none_or(|at| at.elapsed() >= PAUSE_AFTER_FAILURE)
                && set.sweeper.is_due()
                && let Err(error) =
                    catching(|| set.sweeper.sweep().and_then(|()| set.memory.account().enforce()))
                && set.ownership.locks().is_open()
            {
                log::error!("{:?}: upkeep failed: {}", set.name(), error.chain());
                failed_at = Some(Instant::now());
            }
            UPKEEP_INTERVAL
        };
        let job = Periodic::start("daytank-objects", Arc::downgrade(self), UPKEEP_INTERVAL, step)?;
        *self.upkeep.lock() = Some(job);
        Ok(())
    }
}

impl Shed for ObjectSet {
    fn shed(&self, amount: u64) -> Result<bool> {
        // A budget can be shared with caches that a child of `fork` has opened for itself.
        if self.ownership.process().has_forked() {
            return Ok(false);
        }
        self.memory.expire();
        let outcome = self.sweeper.spill(amount);
        self.memory.events().announce();
        let has_freed = outcome?;
        self.sweeper.trim()?;
        self.writer.save_touches_if_full()?;
        Ok(has_freed)
    }
}
