//! Reads for threads that must not block. Each gives `None`, and counts nothing, unless memory has
//! the whole answer and little work is needed. The caller then makes the ordinary call elsewhere.

use std::borrow::Borrow;
use std::hash::Hash;
use std::sync::Arc;

use daytank_model::Row;

use super::cache::count;
use super::engine::Engine;
use super::state::{Scope, State};
use super::{Rows, TableCache};
use crate::call_log::presence;

/// The most rows that are gathered one by one. An answer that is kept whole may have any size.
const MAX_ROWS: usize = 1024;

#[doc(hidden)]
impl<R: Row> TableCache<R> {
    #[inline]
    pub fn get_at_once<Q>(&self, key: &Q) -> Option<Option<Arc<R>>>
    where
        R::Key: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = R::Key> + ?Sized,
    {
        let engine = &*self.engine;
        if !engine.lease.is_live() {
            return None;
        }
        let row = match engine.rows.get(key) {
            None => engine.recall(&*engine.state.try_read()?, &key.to_owned())?,
            held => held,
        };
        engine.meter.hits.add(1);
        self.logged("get", || format!("{:?}", key.to_owned()), presence, || Ok(row)).ok()
    }

    pub fn get_many_at_once(&self, keys: &[R::Key]) -> Option<Vec<Option<Arc<R>>>> {
        let engine = &*self.engine;
        if keys.len() > MAX_ROWS || !engine.lease.is_live() {
            return None;
        }
        let state = engine.state.try_read()?;
        let rows: Vec<_> =
            keys.iter().map(|key| engine.recall(&state, key)).collect::<Option<_>>()?;
        drop(state);
        engine.meter.hits.add(keys.len() as u64);
        let found = |rows: &Vec<Option<_>>| format!("{} found", rows.iter().flatten().count());
        self.logged("get_many", || count(keys, "keys"), found, || Ok(rows)).ok()
    }

    pub fn get_by_at_once(&self, index: &str, value: R::IndexValue) -> Option<Rows<R>> {
        let rows = self.engine.get_set_at_once(&Some(value))?;
        self.logged(
            "get_by",
            || index.to_owned(),
            |rows: &Rows<R>| count(rows, "rows"),
            || Ok(rows),
        )
        .ok()
    }

    pub fn get_all_at_once(&self) -> Option<Rows<R>> {
        let rows = self.engine.get_set_at_once(&None)?;
        self.logged("get_all", String::new, |rows: &Rows<R>| count(rows, "rows"), || Ok(rows)).ok()
    }
}

impl<R: Row> Engine<R> {
    fn get_set_at_once(&self, scope: &Scope<R>) -> Option<Rows<R>> {
        // Taking expired rows out would call the user's listener.
        if !self.lease.is_live() || self.rows.has_expired() {
            return None;
        }
        let state = self.state.try_read().filter(|state| self.is_cheap(state, scope))?;
        let plan = self.plan(&state, scope).filter(|plan| plan.missing.is_empty())?;
        drop(state);
        let (rows, _) = self.carry_out(scope, plan, false).ok()?;
        self.meter.hits.add(1);
        Some(rows)
    }

    fn is_cheap(&self, State { known, .. }: &State<R>, scope: &Scope<R>) -> bool {
        known.dirty.keys().is_empty()
            && match scope {
                Some(value) => (known.lists.get(value))
                    .is_none_or(|list| list.answer.is_some() || list.len() <= MAX_ROWS),
                None => {
                    known.unloaded.keys().is_empty()
                        && (known.answer.is_some() || self.rows.len() <= MAX_ROWS)
                }
            }
    }
}
