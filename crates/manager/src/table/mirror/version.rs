use std::borrow::Borrow;
use std::sync::Arc;

use daytank_model::{Columns, Index, IndexChain, Row};
use foldhash::HashMap;
use foldhash::fast::RandomState;
use imbl::GenericHashMap;
use imbl::shared_ptr::DefaultSharedPtr;

use super::change::Change;
use super::order::{Order, Orders};
use super::row_set::{RowSet, RowSetIter, Tree};
use crate::table::rows::{Rows, Scope};

/// Every row of a table at one moment, with its indexes. It shares all that is unchanged with the
/// versions before and after it.
pub(crate) struct Version<R: Row> {
    rows: Tree<R>,
    by_value: GenericHashMap<R::IndexValue, RowSet<R>, RandomState, DefaultSharedPtr>,
    orders: Orders<R>,
}

impl<R: Row> Version<R> {
    pub(super) fn from_sorted(rows: Vec<Arc<R>>) -> Self {
        let mut groups = HashMap::<_, Vec<_>>::default();
        for row in &rows {
            row.index_values().for_each(|value| groups.entry(value).or_default().push(row.clone()));
        }
        let by_value = groups.into_iter().map(|(value, rows)| (value, RowSet::from_sorted(rows)));
        Self { by_value: by_value.collect(), rows: Tree::from_sorted(&rows), orders: Orders::new() }
    }

    pub(super) fn with(&self, changes: &[Change<R>]) -> Self {
        let (mut rows, mut by_value) = (self.rows.clone(), self.by_value.clone());
        for change in changes {
            let (key, values) = (change.key(), values_of(change.after()));
            rows.set(key, change.after());
            for left in values_of(change.before()).iter().filter(|old| !values.contains(old)) {
                match by_value.get_mut(left) {
                    Some(set) if set.len() > 1 => set.set(key, None),
                    _ => drop(by_value.remove(left)),
                }
            }
            for value in values {
                let set = by_value.entry(value).or_insert_with(|| RowSet::from_sorted(Vec::new()));
                set.set(key, change.after());
            }
        }
        Self { orders: self.orders.successor(rows.map()), rows, by_value }
    }

    /// Takes over the slices of the version that `changes` were made to. See [`Tree::inherit`].
    pub(super) fn inherit(&self, old: &Self, changes: &[Change<R>]) -> Vec<Rows<R>> {
        // For each scope, the rows that were updated in it, or `None` if any came or went.
        let mut updated = HashMap::<Scope<R>, Option<Vec<&Arc<R>>>>::default();
        for change in changes {
            let [before, after] = [change.before(), change.after()].map(|row| {
                let scopes = values_of(row).into_iter().map(Some);
                Vec::from_iter(scopes.chain(row.map(|_| None)))
            });
            for scope in before.iter().filter(|it| !after.contains(it)).chain(&after) {
                let rows = updated.entry(scope.clone()).or_insert_with(|| Some(Vec::new()));
                match rows {
                    Some(rows) if before.contains(scope) && after.contains(scope) => {
                        rows.extend(change.after());
                    }
                    _ => *rows = None,
                }
            }
        }
        let inherit = |(scope, rows): (Scope<R>, Option<Vec<_>>)| {
            self.tree(&scope)?.inherit(old.tree(&scope)?, rows.as_deref())
        };
        updated.into_iter().filter_map(inherit).collect()
    }

    pub(crate) fn len(&self) -> usize {
        self.rows.map().len()
    }

    #[inline]
    pub(crate) fn get<Q: Ord + ?Sized>(&self, key: &Q) -> Option<&Arc<R>>
    where
        R::Key: Borrow<Q>,
    {
        self.rows.map().get(key)
    }

    pub(crate) fn iter(&self) -> RowSetIter<'_, R> {
        self.rows.iter()
    }

    #[inline]
    pub(crate) fn by(&self, value: &R::IndexValue) -> Option<&RowSet<R>> {
        self.by_value.get(value)
    }

    /// A scope's rows as a slice. Without `may_copy`, only if that takes no wait and little work.
    #[inline]
    pub(crate) fn to_rows(&self, scope: &Scope<R>, may_copy: bool) -> Option<Rows<R>> {
        match scope.as_ref().map(|value| self.by(value)) {
            None => self.rows.to_rows(may_copy),
            Some(Some(set)) => set.to_rows(may_copy),
            Some(None) => Some(Rows::from_sorted([])),
        }
    }

    #[inline]
    pub(crate) fn order<V: Columns>(&self, index: Index<R, V>) -> &Order<R, V>
    where
        R::IndexValue: IndexChain,
    {
        self.orders.get(index, self.rows.map())
    }

    fn tree(&self, scope: &Scope<R>) -> Option<&Tree<R>> {
        scope.as_ref().map_or(Some(&self.rows), |value| self.by(value)?.tree())
    }
}

fn values_of<R: Row>(row: Option<&Arc<R>>) -> Vec<R::IndexValue> {
    row.into_iter().flat_map(|row| row.index_values()).collect()
}
