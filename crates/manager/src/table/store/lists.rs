//! The secondary indexes: for each index value, the keys that may have it.
//!
//! A list can name too many keys, since nobody knows the old values of a row that changed while it
//! was not loaded. Readers check each row. A complete list never names too few, dirty keys aside.

use std::collections::BTreeSet;

use daytank_model::{Moment, Row};
use hashlink::LinkedHashMap;

use super::key_set::{Absences, NODE_BYTES, slot_bytes};
use crate::table::rows::{Rows, distinct};

pub(super) struct Lists<R: Row> {
    /// Oldest first.
    lists: LinkedHashMap<R::IndexValue, List<R>, foldhash::fast::RandomState>,
    /// Values whose complete list is empty.
    empty: Absences<R::IndexValue>,
    keys: usize,
    bytes: usize,
}

pub(super) struct List<R: Row> {
    keys: BTreeSet<R::Key>,
    /// More keys, in no order and perhaps repeated. A preload only appends here, which costs a
    /// fraction of a search of the tree for each row.
    unsorted: Vec<R::Key>,
    /// Until when the list is complete by itself, whatever is known of the whole table.
    complete_until: Option<Moment>,
    /// The last answer, while none of its rows has changed.
    answer: Option<Rows<R>>,
}

impl<R: Row> List<R> {
    /// The keys, each once and in order.
    pub(super) fn keys(&self) -> Vec<&R::Key> {
        let keys = self.keys.iter().chain(&self.unsorted).collect();
        if self.unsorted.is_empty() { keys } else { distinct(keys) }
    }

    pub(super) fn answer(&self) -> Option<&Rows<R>> {
        self.answer.as_ref()
    }

    /// The number of keys, with repeated ones counted again.
    pub(super) fn len(&self) -> usize {
        self.keys.len() + self.unsorted.len()
    }

    pub(super) fn contains(&self, key: &R::Key) -> bool {
        self.keys.contains(key) || self.unsorted.contains(key)
    }

    /// Moves the unsorted keys into the tree, and takes the repeated ones off the totals.
    fn merge(&mut self, total_keys: &mut usize, total_bytes: &mut usize) {
        for key in std::mem::take(&mut self.unsorted) {
            if let Some(repeated) = self.keys.replace(key) {
                *total_keys -= 1;
                *total_bytes -= slot_bytes(&repeated);
            }
        }
    }
}

impl<R: Row> Lists<R> {
    pub(super) fn new(max_empty: usize) -> Self {
        Self { lists: LinkedHashMap::default(), empty: Absences::new(max_empty), keys: 0, bytes: 0 }
    }

    pub(super) fn get(&self, value: &R::IndexValue) -> Option<&List<R>> {
        self.lists.get(value)
    }

    /// Whether a value's list is complete by itself.
    pub(super) fn is_complete(&self, value: &R::IndexValue, now: Moment) -> bool {
        self.get(value).is_some_and(|list| Some(now) < list.complete_until)
            || self.empty.holds(value, now)
    }

    /// The values whose complete list is empty.
    pub(super) fn empty(&self) -> &Absences<R::IndexValue> {
        &self.empty
    }

    pub(super) fn empty_mut(&mut self) -> &mut Absences<R::IndexValue> {
        &mut self.empty
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&R::IndexValue, &List<R>)> {
        self.lists.iter()
    }

    pub(super) fn is_counted_right(&self) -> bool {
        let bytes = self.iter().map(|(value, list)| {
            Self::list_bytes(value, &list.keys)
                + list.unsorted.iter().map(slot_bytes).sum::<usize>()
        });
        self.bytes == bytes.sum::<usize>()
            && self.keys == self.lists.values().map(List::len).sum::<usize>()
            && self.empty.is_counted_right()
    }

    /// Adds a key to a value's list. A missing list is started only if `start` is set.
    pub(super) fn add(&mut self, value: R::IndexValue, key: &R::Key, start: bool, bulk: bool) {
        let list = match self.lists.get_mut(&value) {
            Some(list) => list,
            None => match self.empty.remove(&value) {
                None if !start => return,
                until => return self.start(value, [key.clone()].into(), until),
            },
        };
        list.answer = None;
        if bulk {
            list.unsorted.push(key.clone());
        } else {
            list.merge(&mut self.keys, &mut self.bytes);
        }
        if bulk || list.keys.insert(key.clone()) {
            self.keys += 1;
            self.bytes += slot_bytes(key);
        }
    }

    pub(super) fn remove(&mut self, value: R::IndexValue, key: &R::Key) {
        let Some(list) = self.lists.get_mut(&value) else { return };
        list.answer = None;
        list.merge(&mut self.keys, &mut self.bytes);
        if list.keys.remove(key) {
            self.keys -= 1;
            self.bytes -= slot_bytes(key);
        }
        if list.keys.is_empty()
            && let Some(until) = self.take(&value).and_then(|list| list.complete_until)
        {
            self.empty.insert(value, until);
        }
    }

    /// Records that `keys`, with those listed already, are all that can have this value.
    pub(super) fn complete(&mut self, value: R::IndexValue, keys: Vec<R::Key>, until: Moment) {
        let mut keys = BTreeSet::from_iter(keys);
        keys.extend(self.take(&value).into_iter().flat_map(|list| list.keys));
        self.empty.remove(&value);
        self.start(value, keys, Some(until));
    }

    /// Cuts a list down to the keys of its true answer, and keeps that answer if `keep` is set.
    pub(super) fn prune(&mut self, value: &R::IndexValue, answer: &Rows<R>, keep: bool) {
        if let Some(list) = self.lists.get_mut(value) {
            list.merge(&mut self.keys, &mut self.bytes);
        }
        if self.get(value).is_some_and(|list| list.keys.len() > answer.len())
            && let Some(list) = self.take(value)
        {
            let keys = answer.iter().map(|row| row.key()).collect();
            self.start(value.clone(), keys, list.complete_until);
        }
        if let Some(list) = self.lists.get_mut(value).filter(|list| list.keys.len() == answer.len())
        {
            list.answer = keep.then(|| answer.clone());
        }
    }

    /// Sorts every list's unsorted keys in.
    pub(super) fn merge_all(&mut self) {
        self.lists.values_mut().for_each(|list| list.merge(&mut self.keys, &mut self.bytes));
    }

    pub(super) fn drop_answer(&mut self, value: &R::IndexValue) {
        self.lists.get_mut(value).into_iter().for_each(|list| list.answer = None);
    }

    /// Drops the lists that were kept only as part of the whole table.
    pub(super) fn drop_incomplete(&mut self) {
        (self.keys, self.bytes) = (0, 0);
        for (value, mut list) in std::mem::take(&mut self.lists) {
            if list.complete_until.is_some() {
                list.keys.extend(list.unsorted);
                self.start(value, list.keys, list.complete_until);
            }
        }
    }

    /// Drops the oldest list, if it is due by `now`.
    pub(super) fn drop_oldest(&mut self, now: Moment) -> bool {
        let due = self.lists.front().filter(|(_, list)| list.complete_until <= Some(now));
        due.map(|(value, _)| value.clone()).and_then(|value| self.take(&value)).is_some()
    }

    pub(super) fn clear(&mut self) {
        (self.lists, self.keys, self.bytes) = Default::default();
        self.empty.clear();
    }

    pub(super) fn is_empty(&self) -> bool {
        self.lists.is_empty() && self.empty.len() == 0
    }

    /// The number of keys in all lists together.
    pub(super) fn keys(&self) -> usize {
        self.keys
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    fn start(&mut self, value: R::IndexValue, keys: BTreeSet<R::Key>, until: Option<Moment>) {
        if keys.is_empty() {
            return until.into_iter().for_each(|until| self.empty.insert(value.clone(), until));
        }
        self.keys += keys.len();
        self.bytes += Self::list_bytes(&value, &keys);
        self.lists.insert(
            value,
            List { keys, unsorted: Vec::new(), complete_until: until, answer: None },
        );
    }

    fn take(&mut self, value: &R::IndexValue) -> Option<List<R>> {
        let mut list = self.lists.remove(value)?;
        list.merge(&mut self.keys, &mut self.bytes);
        self.keys -= list.keys.len();
        self.bytes -= Self::list_bytes(value, &list.keys);
        if self.lists.is_empty() {
            self.lists = LinkedHashMap::default();
        }
        Some(list)
    }

    /// Even one key takes a B-tree node with room for eleven.
    fn list_bytes(value: &R::IndexValue, keys: &BTreeSet<R::Key>) -> usize {
        let fixed = NODE_BYTES + size_of::<List<R>>() + 11 * size_of::<R::Key>() + 24;
        fixed + slot_bytes(value) + keys.iter().map(slot_bytes).sum::<usize>()
    }
}
