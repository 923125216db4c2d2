//! Rows in key order: those of an index value, or of the whole table.

use std::sync::{Arc, Weak};

use daytank_model::Row;
use parking_lot::RwLock;

use super::row_map::{MapRows, RowMap};
use crate::table::rows::Rows;

/// Up to this many rows are copied for a change, which is cheaper than keeping a tree.
const FEW: usize = 32;

/// A set of up to this many becomes a tree only when it first changes.
const SOON_CONVERTED: usize = 1024;

/// Cloning it copies nothing, and changing a clone leaves the others as they were.
pub(crate) enum RowSet<R: Row> {
    Flat(Rows<R>),
    Tree(Arc<Tree<R>>),
}

pub(crate) struct Tree<R: Row> {
    rows: RowMap<R>,
    /// The one shared copy of the pointers, once somebody has asked for a slice.
    flat: RwLock<Option<Rows<R>>>,
}

pub(crate) enum RowSetIter<'a, R: Row> {
    Flat(std::slice::Iter<'a, Arc<R>>),
    /// With how many are left.
    Tree(MapRows<'a, R>, usize),
}

/// Recognises a set, without keeping its rows.
pub(crate) enum Identity<R: Row> {
    Flat(Weak<[Arc<R>]>),
    Tree(Weak<Tree<R>>),
}

impl<R: Row> RowSet<R> {
    pub(super) fn from_sorted(rows: Vec<Arc<R>>) -> Self {
        if rows.len() <= SOON_CONVERTED {
            Self::Flat(Rows::from_sorted(rows))
        } else {
            Self::Tree(Arc::new(Tree::from_sorted(&rows)))
        }
    }

    pub(super) fn len(&self) -> usize {
        match self {
            Self::Flat(rows) => rows.len(),
            Self::Tree(tree) => tree.rows.len(),
        }
    }

    pub(crate) fn iter(&self) -> RowSetIter<'_, R> {
        match self {
            Self::Flat(rows) => RowSetIter::Flat(rows.iter()),
            Self::Tree(tree) => tree.iter(),
        }
    }

    /// The rows as a slice. Without `may_copy`, only if that takes no wait and little work.
    #[inline]
    pub(super) fn to_rows(&self, may_copy: bool) -> Option<Rows<R>> {
        match self {
            Self::Flat(rows) => Some(rows.clone()),
            Self::Tree(tree) => tree.to_rows(may_copy),
        }
    }

    pub(super) fn set(&mut self, key: &R::Key, row: Option<&Arc<R>>) {
        match self {
            Self::Flat(rows) if rows.len() > FEW => {
                *self = Self::Tree(Arc::new(Tree::from_sorted(rows)));
                self.set(key, row);
            }
            Self::Flat(rows) => {
                let found = rows.binary_search_by(|row| row.key().cmp(key));
                let (start, end) = found.map_or_else(|at| (at, at), |at| (at, at + 1));
                *rows =
                    Rows::from_sorted(rows[..start].iter().chain(row).chain(&rows[end..]).cloned());
            }
            Self::Tree(tree) => Arc::make_mut(tree).set(key, row),
        }
    }

    pub(super) fn tree(&self) -> Option<&Tree<R>> {
        if let Self::Tree(tree) = self { Some(tree) } else { None }
    }

    pub(crate) fn identity(&self) -> Identity<R> {
        match self {
            Self::Flat(rows) => Identity::Flat(rows.downgrade()),
            Self::Tree(tree) => Identity::Tree(Arc::downgrade(tree)),
        }
    }

    pub(crate) fn is(&self, identity: &Identity<R>) -> bool {
        match (self, identity) {
            (Self::Flat(rows), Identity::Flat(known)) => {
                std::ptr::addr_eq(rows.as_ptr(), known.as_ptr())
            }
            (Self::Tree(tree), Identity::Tree(known)) => std::ptr::eq(&**tree, known.as_ptr()),
            _ => false,
        }
    }
}

impl<R: Row> Tree<R> {
    pub(super) fn from_sorted(rows: &[Arc<R>]) -> Self {
        Self { rows: RowMap::from_sorted(rows), flat: RwLock::new(None) }
    }

    #[inline]
    pub(super) fn map(&self) -> &RowMap<R> {
        &self.rows
    }

    pub(super) fn iter(&self) -> RowSetIter<'_, R> {
        RowSetIter::Tree(self.rows.rows(), self.rows.len())
    }

    #[inline]
    pub(super) fn to_rows(&self, may_copy: bool) -> Option<Rows<R>> {
        let copy = self.flat.try_read().and_then(|flat| flat.clone());
        if copy.is_some() || !(may_copy || self.rows.len() <= SOON_CONVERTED) {
            return copy;
        }
        let mut flat = if may_copy { self.flat.write() } else { self.flat.try_write()? };
        Some(flat.get_or_insert_with(|| Rows::from_sorted(self.iter().cloned())).clone())
    }

    pub(super) fn set(&mut self, key: &R::Key, row: Option<&Arc<R>>) {
        *self.flat.get_mut() = None;
        self.rows.set(key, row);
    }

    /// Takes the slice away from the tree that this one replaces, so that old views do not keep one
    /// each. If nobody holds it and the keys are the same, it serves on with the `updated` rows put
    /// in. Otherwise it is returned, to be dropped where that holds nobody up.
    pub(super) fn inherit(&self, old: &Self, updated: Option<&[&Arc<R>]>) -> Option<Rows<R>> {
        let mut rows = old.flat.try_write()?.take()?;
        let Some((slice, updated)) = rows.get_mut().zip(updated) else { return Some(rows) };
        for &row in updated {
            let key = row.key();
            match slice.binary_search_by(|own| own.key().cmp(&key)) {
                Ok(at) => slice[at] = row.clone(),
                Err(_) => return Some(rows),
            }
        }
        self.flat.write().replace(rows)
    }
}

impl<R: Row> Clone for RowSet<R> {
    fn clone(&self) -> Self {
        match self {
            Self::Flat(rows) => Self::Flat(rows.clone()),
            Self::Tree(tree) => Self::Tree(tree.clone()),
        }
    }
}

impl<R: Row> Clone for Tree<R> {
    fn clone(&self) -> Self {
        Self { rows: self.rows.clone(), flat: RwLock::new(None) }
    }
}

impl<'a, R: Row> Iterator for RowSetIter<'a, R> {
    type Item = &'a Arc<R>;

    #[inline]
    fn next(&mut self) -> Option<&'a Arc<R>> {
        match self {
            Self::Flat(rows) => rows.next(),
            Self::Tree(rows, left) => rows.next().inspect(|_| *left -= 1),
        }
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        match self {
            Self::Flat(rows) => rows.size_hint(),
            Self::Tree(_, left) => (*left, Some(*left)),
        }
    }

    /// Runs a tight loop over each slice.
    #[inline]
    fn fold<B, F: FnMut(B, Self::Item) -> B>(self, first: B, step: F) -> B {
        match self {
            Self::Flat(rows) => rows.fold(first, step),
            Self::Tree(rows, _) => rows.fold(first, step),
        }
    }
}

impl<R: Row> DoubleEndedIterator for RowSetIter<'_, R> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        match self {
            Self::Flat(rows) => rows.next_back(),
            Self::Tree(rows, left) => rows.next_back().inspect(|_| *left -= 1),
        }
    }
}

impl<R: Row> ExactSizeIterator for RowSetIter<'_, R> {}
