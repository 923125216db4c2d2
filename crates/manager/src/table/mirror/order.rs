//! A table's rows in the order of an index. One is made when it is first read, and kept up from then on.

use std::any::Any;
use std::ops::Bound;
use std::sync::{Arc, OnceLock};

use daytank_model::{Columns, Index, IndexChain, Row};
use imbl::OrdMap;
use imbl::ordmap::RangedIter;
use imbl::shared_ptr::DefaultSharedPtr;
use parking_lot::Mutex;

use super::place::{Cut, Place, Value};
use super::row_map::RowMap;

/// One index's order of one version's rows. Ties go by key.
pub(crate) struct Order<R: Row, V> {
    index: Index<R, V>,
    sorted: OrdMap<Place<V, R::Key>, Arc<R>>,
    /// The rows that it was made from.
    basis: RowMap<R>,
}

pub(crate) type OrderedRows<'a, R, V> =
    RangedIter<'a, Place<V, <R as Row>::Key>, Arc<R>, DefaultSharedPtr>;

/// The orders that one version has so far.
pub(super) struct Orders<R: Row> {
    first: OnceLock<Box<Listed<R>>>,
    /// Shared by all versions: the latest of each order, which costs only the difference to move.
    latest: Arc<Mutex<Vec<Named<R>>>>,
}

type Named<R> = (&'static str, Arc<Latest<R>>);
type Latest<R> = Mutex<Option<Arc<dyn AnyOrder<R>>>>;

/// A list that only grows, and so can lend its items without a lock.
struct Listed<R: Row> {
    name: &'static str,
    order: Arc<dyn AnyOrder<R>>,
    next: OnceLock<Box<Self>>,
}

trait AnyOrder<R: Row>: Any + Send + Sync {
    /// The same order of another version's rows.
    fn moved_to(&self, rows: &RowMap<R>) -> Arc<dyn AnyOrder<R>>;
}

impl<R: Row> Orders<R> {
    pub(super) fn new() -> Self {
        Self { first: OnceLock::new(), latest: Arc::default() }
    }

    /// Those of the next version. One that is still being made is left for its readers to move.
    pub(super) fn successor(&self, rows: &RowMap<R>) -> Self {
        let next = Self { first: OnceLock::new(), latest: self.latest.clone() };
        let known = self.latest.lock().clone();
        for (name, latest) in known {
            let Some(order) = latest.try_lock().and_then(|order| order.clone()) else { continue };
            let order = order.moved_to(rows);
            let _old = latest.lock().replace(order.clone());
            let mut slot = &next.first;
            while let Some(listed) = slot.get() {
                slot = &listed.next;
            }
            slot.get_or_init(|| Box::new(Listed { name, order, next: OnceLock::new() }));
        }
        next
    }

    #[inline]
    pub(super) fn get<V: Columns>(&self, index: Index<R, V>, rows: &RowMap<R>) -> &Order<R, V>
    where
        R::IndexValue: IndexChain,
    {
        let (mut slot, name, mut made) = (&self.first, index.name(), None);
        loop {
            // It is made outside the slot, which a reader of another index may be after too.
            let listed = slot.get().unwrap_or_else(|| {
                let order = made.get_or_insert_with(|| self.make(index, rows)).clone();
                slot.get_or_init(|| Box::new(Listed { name, order, next: OnceLock::new() }))
            });
            match (&*listed.order as &dyn Any).downcast_ref() {
                Some(order) if listed.name == name => return order,
                _ => slot = &listed.next,
            }
        }
    }

    #[cold]
    fn make<V: Columns>(&self, index: Index<R, V>, rows: &RowMap<R>) -> Arc<dyn AnyOrder<R>>
    where
        R::IndexValue: IndexChain,
    {
        let mut all = self.latest.lock();
        let known = all.iter().find(|(name, _)| *name == index.name()).map(|(_, it)| it.clone());
        let latest = known.unwrap_or_else(|| {
            let latest = Arc::<Latest<R>>::default();
            all.push((index.name(), latest.clone()));
            latest
        });
        drop(all);
        let build = || Arc::new(Order::new(index, rows)) as Arc<dyn AnyOrder<R>>;
        let order = latest.lock().get_or_insert_with(build).clone();
        if (&*order as &dyn Any).is::<Order<R, V>>() { order.moved_to(rows) } else { build() }
    }
}

impl<R: Row<IndexValue: IndexChain>, V: Columns> Order<R, V> {
    fn new(index: Index<R, V>, rows: &RowMap<R>) -> Self {
        let mut order = Self { index, sorted: OrdMap::new(), basis: rows.clone() };
        let mut entries =
            Vec::from_iter(rows.rows().filter_map(|row| Some((order.place(row)?, row))));
        // The rows come in key order, which a stable sort keeps.
        entries.sort_by(|a, b| a.0.0.cmp(&b.0.0));
        for run in entries.chunk_by(|a, b| a.0.0 == b.0.0) {
            let is_shared = run.len() > 1 && std::mem::needs_drop::<V>();
            let value = run[0].0.0.clone();
            let value = if is_shared { Value::Shared(Arc::new(V::clone(&value))) } else { value };
            let place = |((_, key), row): &(Place<V, R::Key>, &Arc<R>)| {
                ((value.clone(), key.clone()), Arc::clone(row))
            };
            order.sorted.extend(run.iter().map(place));
        }
        order
    }

    /// Where a row stands, whether or not it is in the table.
    pub(crate) fn place(&self, row: &R) -> Option<Place<V, R::Key>> {
        let columns = row.index_values().find_map(|value| {
            let columns = value.columns().downcast_ref::<V>()?;
            (self.index.value_of(columns.clone()) == value).then(|| columns.clone())
        });
        Some((Value::Own(columns?), row.key()))
    }

    pub(crate) fn index(&self) -> Index<R, V> {
        self.index
    }

    pub(crate) fn between(&self, cuts: &[Option<Cut<V, R::Key>>; 2]) -> OrderedRows<'_, R, V> {
        let [start, end] =
            cuts.each_ref().map(|cut| cut.as_ref().map_or(Bound::Unbounded, Bound::Included));
        self.sorted.range::<_, Cut<V, R::Key>>((start, end))
    }
}

impl<R: Row<IndexValue: IndexChain>, V: Columns> AnyOrder<R> for Order<R, V> {
    fn moved_to(&self, rows: &RowMap<R>) -> Arc<dyn AnyOrder<R>> {
        let mut sorted = self.sorted.clone();
        for [old, new] in self.basis.differences(rows) {
            let [from, to] = [old, new].map(|row| self.place(row?));
            let stays =
                from.as_ref().filter(|_| from == to).and_then(|place| sorted.get_mut(place));
            if let Some((slot, new)) = stays.zip(new) {
                *slot = new.clone();
            } else {
                from.and_then(|place| sorted.remove(&place));
                sorted.extend(to.zip(new.cloned()));
            }
        }
        Arc::new(Self { index: self.index, sorted, basis: rows.clone() })
    }
}
