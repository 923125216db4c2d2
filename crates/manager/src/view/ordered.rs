use std::cmp::Ordering::{self, Greater, Less};
use std::fmt;
use std::iter::FusedIterator;
use std::ops::Bound;
use std::sync::{Arc, Weak};

use daytank_model::{Columns, IndexChain, Row};
use equivalent::Comparable;

use super::reads::{TableRecorder, is_same_row};
use crate::table::{Cut, Order, OrderedRows, Place};

/// For the low end and the high one, the side of a row on which a cut leaves that row out.
const PAST: [Ordering; 2] = [Greater, Less];

/// Rows in the order of an index, from [`TableView::range`](crate::TableView::range) or
/// [`TableView::prefix`](crate::TableView::prefix). A derived value depends only on those that it takes.
#[must_use = "an iterator does nothing until it is consumed"]
pub struct Ordered<'v, R: Row<IndexValue: IndexChain>, V: Columns> {
    order: &'v Order<R, V>,
    /// The low end and the high one, as everywhere here.
    cuts: [Option<Cut<V, R::Key>>; 2],
    /// The end that `next` takes from.
    front: usize,
    /// Sought when the first row is taken.
    rows: Option<OrderedRows<'v, R, V>>,
    last: [Option<&'v Place<V, R::Key>>; 2],
    recorder: Option<TableRecorder<'v>>,
    /// What each end has given since the seek, if that is recorded. `None` stands for running out.
    taken: [Vec<Option<Weak<R>>>; 2],
}

impl<'v, R: Row<IndexValue: IndexChain>, V: Columns> Ordered<'v, R, V> {
    #[inline]
    pub(super) fn new(
        order: &'v Order<R, V>,
        [low, high]: [Bound<V::Leading>; 2],
        recorder: Option<TableRecorder<'v>>,
    ) -> Self {
        let cut = |bound, past: Ordering| match bound {
            Bound::Included(leading) => Some(Cut::Leading(leading, past.reverse())),
            Bound::Excluded(leading) => Some(Cut::Leading(leading, past)),
            Bound::Unbounded => None,
        };
        let (cuts, taken) = ([cut(low, PAST[0]), cut(high, PAST[1])], Default::default());
        Self { order, cuts, front: 0, rows: None, last: [None; 2], recorder, taken }
    }

    /// The same rows, the other way round.
    pub fn rev(mut self) -> Self {
        self.front = 1 - self.front;
        self
    }

    /// Goes on after this row, in the present direction, as the next page does after the last row of
    /// the one before. The row need not be in the table any more.
    pub fn after(mut self, row: &R) -> Self {
        self.record();
        for end in 0..2 {
            self.last[end].take().into_iter().for_each(|place| self.narrow(end, place.clone()));
        }
        self.order.place(row).into_iter().for_each(|place| self.narrow(self.front, place));
        self.rows = None;
        self
    }

    /// Moves an end past a place, unless it is past that already.
    fn narrow(&mut self, end: usize, place: Place<V, R::Key>) {
        if self.cuts[end].as_ref().is_none_or(|cut| cut.compare(&place) != PAST[end]) {
            self.cuts[end] = Some(Cut::Row(place, PAST[end]));
        }
    }

    #[inline]
    fn take_from(&mut self, end: usize) -> Option<&'v Arc<R>> {
        let rows = self.rows.get_or_insert_with(|| self.order.between(&self.cuts));
        let entry = if end == 0 { rows.next() } else { rows.next_back() };
        if self.recorder.is_some() {
            self.taken[end].push(entry.map(|(_, row)| Arc::downgrade(row)));
        }
        let (place, row) = entry?;
        self.last[end] = Some(place);
        Some(row)
    }

    /// The read is the same wherever the same calls give the same rows.
    fn record(&mut self) {
        let Some(recorder) = self.recorder.filter(|_| self.rows.is_some()) else { return };
        let (index, cuts) = (self.order.index(), self.cuts.clone());
        let [low, high] = std::mem::take(&mut self.taken).map(Vec::into_boxed_slice);
        recorder.add::<R>(size_of_val(&*low) + size_of_val(&*high), move |version| {
            let mut rows = version.order(index).between(&cuts).map(|(_, row)| row);
            // An end has run out only after the other has had its rows.
            low.iter().flatten().all(|known| is_same_row(rows.next(), Some(known)))
                && high.iter().flatten().all(|known| is_same_row(rows.next_back(), Some(known)))
                && (low.iter().chain(&high).all(Option::is_some) || rows.next().is_none())
        });
    }
}

impl<'v, R: Row<IndexValue: IndexChain>, V: Columns> Iterator for Ordered<'v, R, V> {
    type Item = &'v Arc<R>;

    #[inline]
    fn next(&mut self) -> Option<&'v Arc<R>> {
        self.take_from(self.front)
    }

    fn last(mut self) -> Option<&'v Arc<R>> {
        self.next_back()
    }
}

impl<R: Row<IndexValue: IndexChain>, V: Columns> DoubleEndedIterator for Ordered<'_, R, V> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        self.take_from(1 - self.front)
    }
}

impl<R: Row<IndexValue: IndexChain>, V: Columns> FusedIterator for Ordered<'_, R, V> {}

impl<R: Row<IndexValue: IndexChain>, V: Columns> Drop for Ordered<'_, R, V> {
    #[inline]
    fn drop(&mut self) {
        self.record();
    }
}

impl<R: Row<IndexValue: IndexChain>, V: Columns> fmt::Debug for Ordered<'_, R, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Ordered").field(&self.order.index()).finish()
    }
}
