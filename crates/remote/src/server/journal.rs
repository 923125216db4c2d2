//! The keys of one table that changed lately, so that clients cost the database nothing.

use std::cell::Cell;
use std::collections::{HashSet, VecDeque};
use std::sync::Arc;

use daytank_manager::KeyListener;
use daytank_model::row_codec::Packer;
use parking_lot::RwLock;
use tokio::sync::watch;

use super::pins::Pins;
use crate::limits::{BATCH, NEWS_BYTES, NEWS_KEYS};

/// A client that is further behind than this drops the table. A write is recorded twice: at its
/// commit, and from the log.
const MAX_KEYS: usize = 4 * BATCH;
const MAX_BYTES: usize = 4 << 20;

thread_local! {
    /// The client whose batch this thread is committing.
    static AUTHOR: Cell<Option<u64>> = const { Cell::new(None) };
}

pub(super) struct Journal {
    entries: RwLock<Entries>,
    changed: watch::Sender<()>,
}

#[derive(Default)]
struct Entries {
    /// The number of the first key.
    start: u64,
    /// Packed keys, each with its author.
    keys: VecDeque<(Box<[u8]>, Option<u64>)>,
    bytes: usize,
}

/// Packs a table's changed keys into its journal.
pub(super) struct Recorder<K> {
    pub(super) journal: Journal,
    pub(super) packer: Packer<K>,
    /// A view costs memory only as rows change, so that is when old ones are let go.
    pub(super) pins: Arc<Pins>,
}

/// How much more news one reply may carry.
pub(super) struct Room {
    keys: usize,
    bytes: usize,
    /// Each is a few statements on the connection that this server's own leases depend on.
    lookups: usize,
}

/// Part of a journal.
pub(super) struct Page {
    pub(super) keys: Vec<u8>,
    /// Where the next page starts.
    pub(super) end: u64,
    pub(super) more: bool,
}

/// Runs a client's batch. Its reply holds the new rows, which news of them would only void.
pub(super) fn as_author<T>(client: Option<u64>, work: impl FnOnce() -> T) -> T {
    struct Reset;
    impl Drop for Reset {
        fn drop(&mut self) {
            AUTHOR.set(None);
        }
    }
    let _reset = Reset;
    AUTHOR.set(client);
    work()
}

impl Journal {
    pub(super) fn new(changed: watch::Sender<()>) -> Self {
        Self { entries: RwLock::default(), changed }
    }

    /// The number that the next key will get.
    pub(super) fn end(&self) -> u64 {
        let entries = self.entries.read();
        entries.start + entries.keys.len() as u64
    }

    /// The distinct keys from `start` on that `reader` did not write, as far as they fit. `None` if
    /// the journal no longer has them all.
    pub(super) fn read(&self, start: u64, reader: Option<u64>, room: &mut Room) -> Option<Page> {
        let entries = self.entries.read();
        let skipped = usize::try_from(start.checked_sub(entries.start)?).ok();
        let skipped = skipped.filter(|&skipped| skipped <= entries.keys.len())?;
        let (mut page, mut seen) =
            (Page { keys: Vec::new(), end: start, more: false }, HashSet::new());
        for (key, author) in entries.keys.range(skipped..) {
            if (author.is_none() || *author != reader) && seen.insert(key) {
                page.more = !room.take(1, key.len());
                if page.more {
                    break;
                }
                page.keys.extend_from_slice(key);
            }
            page.end += 1;
        }
        Some(page)
    }

    /// With `None`, every reader is left behind.
    fn append(&self, keys: Option<Vec<Box<[u8]>>>, author: Option<u64>) {
        let mut entries = self.entries.write();
        let Some(keys) = keys else {
            *entries = Entries {
                start: entries.start + entries.keys.len() as u64 + 1,
                ..Entries::default()
            };
            drop(entries);
            return self.changed.send_replace(());
        };
        entries.bytes += keys.iter().map(|key| key.len()).sum::<usize>();
        entries.keys.extend(keys.into_iter().map(|key| (key, author)));
        while (entries.keys.len() > MAX_KEYS || entries.bytes > MAX_BYTES)
            && let Some((oldest, _)) = entries.keys.pop_front()
        {
            entries.bytes -= oldest.len();
            entries.start += 1;
        }
        drop(entries);
        // A client's write comes again through the log, which wakes the long polls once for many.
        if author.is_none() {
            self.changed.send_replace(());
        }
    }
}

impl<K: 'static> KeyListener<K> for Recorder<K> {
    fn changed(&self, keys: Option<&[K]>, written: bool) {
        let pack = |key| {
            self.packer
                .pack_all([key])
                .ok()
                .filter(|bytes| bytes.len() <= NEWS_BYTES)
                .map(Vec::into)
        };
        let keys = keys.filter(|keys| keys.len() <= MAX_KEYS);
        // The author's thread may also poll the log, and what it finds there is news to everybody.
        let author = AUTHOR.get().filter(|_| written);
        self.journal.append(keys.and_then(|keys| keys.iter().map(pack).collect()), author);
        self.pins.expire();
    }
}

impl Room {
    pub(super) const REPLY: Self = Self { keys: NEWS_KEYS, bytes: NEWS_BYTES, lookups: 8 };
    pub(super) const ANY: Self = Self { keys: usize::MAX, bytes: usize::MAX, lookups: 0 };

    pub(super) fn is_untouched(&self) -> bool {
        self.keys == NEWS_KEYS
    }

    pub(super) fn take_lookup(&mut self) -> bool {
        self.lookups.checked_sub(1).inspect(|&left| self.lookups = left).is_some()
    }

    pub(super) fn take(&mut self, keys: usize, bytes: usize) -> bool {
        let fits = keys <= self.keys && bytes <= self.bytes;
        if fits {
            (self.keys, self.bytes) = (self.keys - keys, self.bytes - bytes);
        }
        fits
    }
}

#[test]
fn a_page_is_capped_and_a_reader_that_the_journal_has_passed_gets_none() {
    let journal = Journal::new(watch::Sender::new(()));
    let append = |count: usize, size: usize| {
        let key = |number: usize| format!("{number:size$}").into_bytes().into();
        journal.append(Some((0..count).map(key).collect()), None);
    };
    let read =
        |start| journal.read(start, None, &mut { Room::REPLY }).map(|page| (page.end, page.more));
    append(600, 4);
    append(100, 1024);
    assert_eq!(
        [0, 600, 664, 701].map(read),
        [Some((500, true)), Some((664, true)), Some((700, false)), None]
    );
    append(MAX_KEYS - 699, 4);
    assert_eq!([0, 1].map(read), [None, Some((501, true))]);
    let end = journal.end();
    journal.append(None, None);
    assert_eq!(read(end), None);
}
