//! The values of one table that results depend on, each with the stamp of its last change.

use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use daytank_model::Filter;
use parking_lot::Mutex;

/// Reads take no lock. Stamps are shared and given up only under it, so their counts are exact.
#[derive(Default)]
pub(super) struct Watchlist {
    stamps: Mutex<Stamps>,
    /// The stamp of the last change to any value.
    last_change: AtomicU64,
    /// The stamp of the last change whose values are not known.
    last_unknown: AtomicU64,
}

/// A [`Filter`], as the stamps of its values. It goes back through [`Watchlist::release`].
pub(super) enum Reach {
    Value(u64, Arc<AtomicU64>),
    Any(Box<[Reach]>),
    /// The log does not say which values were in one row, so each part may be touched by another.
    All(Box<[Reach]>),
}

type Stamps = foldhash::HashMap<u64, Arc<AtomicU64>>;

/// What a value takes in the list: its stamp, and its slot in a table that is over half empty.
const LISTING_BYTES: usize = 32 + 48;

impl Watchlist {
    /// Starts to follow the values of a filter, unless it takes the whole table.
    pub(super) fn hold(&self, filter: &Filter) -> Option<Reach> {
        if matches!(filter, Filter::Whole(..)) {
            return None;
        }
        let mut stamps = self.stamps.lock();
        // A value that nobody was following may have been in any change so far.
        Some(hold(&mut stamps, filter, self.last_change.load(SeqCst)))
    }

    pub(super) fn release(&self, reach: Reach) {
        let mut stamps = self.stamps.lock();
        release(&mut stamps, reach);
        if stamps.capacity() > 4 * stamps.len().max(16) {
            stamps.shrink_to_fit();
        }
    }

    /// Stamps these values, or all if they are not known.
    pub(super) fn note_change(&self, tags: Option<&[u64]>, stamp: u64) {
        let stamps = self.stamps.lock();
        self.last_change.fetch_max(stamp, SeqCst);
        match tags {
            Some(tags) => tags.iter().filter_map(|tag| stamps.get(tag)).for_each(|changed| {
                changed.fetch_max(stamp, SeqCst);
            }),
            None => drop(self.last_unknown.fetch_max(stamp, SeqCst)),
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.stamps.lock().is_empty()
    }

    #[inline]
    pub(super) fn unchanged_since(&self, reach: &Reach, ticket: u64) -> bool {
        self.last_change.load(SeqCst) <= ticket
            || (self.last_unknown.load(SeqCst) <= ticket && !reach.is_touched(ticket))
    }
}

impl Reach {
    /// The bytes that it takes, as if no other result shared its values.
    pub(super) fn size(&self) -> usize {
        match self {
            Self::Value(..) => LISTING_BYTES,
            Self::Any(parts) | Self::All(parts) => {
                16 + size_of_val(&**parts) + parts.iter().map(Self::size).sum::<usize>()
            }
        }
    }

    fn is_touched(&self, ticket: u64) -> bool {
        match self {
            Self::Value(_, stamp) => stamp.load(SeqCst) > ticket,
            Self::Any(parts) => parts.iter().any(|part| part.is_touched(ticket)),
            Self::All(parts) => parts.iter().all(|part| part.is_touched(ticket)),
        }
    }
}

fn hold(stamps: &mut Stamps, filter: &Filter, first_stamp: u64) -> Reach {
    let mut value = |&tag: &u64| {
        Reach::Value(tag, stamps.entry(tag).or_insert_with(|| Arc::new(first_stamp.into())).clone())
    };
    match filter {
        Filter::Whole(..) => Reach::All(Box::default()),
        Filter::Among(_, tags) if tags.len() == 1 => value(&tags[0]),
        Filter::Among(_, tags) => Reach::Any(tags.iter().map(value).collect()),
        Filter::Any(parts) => {
            Reach::Any(parts.iter().map(|part| hold(stamps, part, first_stamp)).collect())
        }
        Filter::All(parts) => {
            Reach::All(parts.iter().map(|part| hold(stamps, part, first_stamp)).collect())
        }
    }
}

fn release(stamps: &mut Stamps, reach: Reach) {
    match reach {
        Reach::Value(tag, stamp) => {
            drop(stamp);
            if let Entry::Occupied(listed) = stamps.entry(tag)
                && Arc::strong_count(listed.get()) == 1
            {
                listed.remove();
            }
        }
        Reach::Any(parts) | Reach::All(parts) => {
            parts.into_iter().for_each(|part| release(stamps, part));
        }
    }
}

#[test]
fn a_value_is_listed_only_while_it_is_held_and_is_taken_to_have_changed_before() {
    let (list, among) =
        (Watchlist::default(), |tags: &[u64]| Filter::Among("c".into(), tags.into()));
    let early = list.hold(&among(&[1, 2])).unwrap();
    list.note_change(Some(&[3]), 5);
    let (shared, late) = (list.hold(&among(&[2])).unwrap(), list.hold(&among(&[4])).unwrap());
    assert_eq!([&early, &shared, &late].map(|it| list.unchanged_since(it, 4)), [true, true, false]);
    list.release(early);
    list.note_change(Some(&[2]), 6);
    assert_eq!([&shared, &late].map(|it| list.unchanged_since(it, 5)), [false, true]);
    [shared, late].into_iter().for_each(|reach| list.release(reach));
    assert!(list.is_empty());
}
