//! One set's part of an object store, and the books on what it holds.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use daytank_model::{Error, ErrorKind, ObjectChange, ObjectStore, Result, StoreUsage};
use parking_lot::Mutex;

/// How many objects go to the store in one write.
pub(super) const BATCH: usize = 512;

pub(super) struct BackingStore {
    name: String,
    store: Arc<dyn ObjectStore>,
    max_size: u64,
    books: Mutex<Books>,
}

struct Books {
    usage: StoreUsage,
    /// A write failed, or others have written, so `usage` may be wrong.
    needs_recount: bool,
    /// No row expires before this, in Unix milliseconds.
    first_expiry: u64,
}

impl BackingStore {
    pub(super) fn new(name: &str, store: Arc<dyn ObjectStore>, max_size: u64) -> Self {
        Self { name: name.to_owned(), store, max_size, books: Mutex::new(Books::empty()) }
    }

    /// The name of the set.
    pub(super) fn name(&self) -> &str {
        &self.name
    }

    pub(super) fn store(&self) -> &dyn ObjectStore {
        &*self.store
    }

    pub(super) fn max_size(&self) -> u64 {
        self.max_size
    }

    pub(super) fn usage(&self) -> StoreUsage {
        self.books.lock().usage
    }

    pub(super) fn is_overfull(&self) -> bool {
        self.max_size < u64::MAX && self.usage().bytes > self.max_size
    }

    /// Enters changes in the books. `displaced` is what they replaced, if they were all made.
    pub(super) fn book(&self, changes: &[ObjectChange<'_>], displaced: Option<StoreUsage>) {
        let books = &mut *self.books.lock();
        for change in changes {
            if let ObjectChange::Put(.., meta) | ObjectChange::Touch(_, meta) = change {
                books.first_expiry = books.first_expiry.min(meta.expires_at.unwrap_or(u64::MAX));
            }
            match (change, displaced) {
                (ObjectChange::Put(_, value, _), Some(_)) => books.usage.add(value.len() as u64),
                (ObjectChange::Touch(..), _) | (_, Some(_)) => {}
                (_, None) => books.needs_recount = true,
            }
        }
        let (usage, displaced) = (&mut books.usage, displaced.unwrap_or_default());
        usage.objects = usage.objects.saturating_sub(displaced.objects);
        usage.bytes = usage.bytes.saturating_sub(displaced.bytes);
    }

    pub(super) fn book_empty(&self) {
        *self.books.lock() = Books::empty();
    }

    pub(super) fn ask_for_recount(&self) {
        self.books.lock().needs_recount = true;
    }

    pub(super) fn needs_recount(&self) -> bool {
        self.books.lock().needs_recount
    }

    /// Counts what is in the store, any of which may have expired.
    pub(super) fn recount(&self) -> Result<()> {
        let usage = self.store.usage(&self.name)?;
        let mut books = self.books.lock();
        (books.usage, books.needs_recount) = (usage, false);
        if usage.objects > 0 {
            books.first_expiry = 0;
        }
        Ok(())
    }

    pub(super) fn may_have_expired(&self, now: u64) -> bool {
        self.books.lock().first_expiry <= now
    }

    /// Runs `purge` if a row may have expired. It gives the next time at which one may.
    pub(super) fn purge_if_due(&self, now: u64, purge: impl FnOnce() -> u64) {
        let mut books = self.books.lock();
        if books.first_expiry <= now {
            // Writes lower it again while the store is being listed.
            books.first_expiry = u64::MAX;
            drop(books);
            let next = purge();
            let first_expiry = &mut self.books.lock().first_expiry;
            *first_expiry = next.min(*first_expiry);
        }
    }
}

impl Books {
    fn empty() -> Self {
        Self { usage: StoreUsage::default(), needs_recount: false, first_expiry: u64::MAX }
    }
}

/// Turns a panic in a user's store into a failure, which the books know how to take.
pub(super) fn catching<T>(call: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(call))
        .unwrap_or_else(|_| Err(Error::new(ErrorKind::Panicked, "the object store panicked")))
}
