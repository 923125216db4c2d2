//! Compares the cache with the database.
//!
//! A first pass finds suspects. Each is then read again under a ticket, and counts only if no word
//! of a change to it has come once every commit up to that read has been heard of.

use daytank_model::{Result, Row, Selection};

use super::rows::find;
use super::source::{Ranges, Source};
use super::store::RowStore;
use crate::context::Context;

/// What [`TableCache::verify`](crate::TableCache::verify) found.
#[derive(Clone, Debug)]
pub struct Verification<K> {
    rows_checked: u64,
    differing: Vec<K>,
}

impl<K> Verification<K> {
    /// The number of rows read from the database.
    pub fn rows_checked(&self) -> u64 {
        self.rows_checked
    }

    /// The keys for which the cache would give a wrong answer, in order. Pass them to
    /// [`TableCache::invalidate_many`](crate::TableCache::invalidate_many) to put it right.
    pub fn differing(&self) -> &[K] {
        &self.differing
    }
}

pub(super) fn verify<R: Row>(
    context: &Context,
    store: &RowStore<R>,
    source: &Source<R>,
    is_same: &dyn Fn(&R, &R) -> bool,
) -> Result<Verification<R::Key>> {
    let mut unseen = store.keys_to_verify();
    let (mut ranges, mut suspects, mut rows_checked) = (Ranges::new(), Vec::new(), 0);
    while let Some(range) = ranges.next(source)? {
        for (key, row) in source.select(Selection::Range(&range))? {
            rows_checked += 1;
            unseen.remove(&key);
            suspects.extend(store.contradicts(&key, Some(&row), is_same).then_some(key));
        }
    }
    suspects.extend(unseen);
    suspects.sort_unstable();
    let mut differing = Vec::new();
    for suspects in suspects.chunks(1000) {
        let (ticket, mut wrong) = (store.open_ticket(), Vec::new());
        for keys in source.batches(suspects) {
            let rows = source.select(Selection::Keys(keys))?;
            let is_wrong =
                |key: &&R::Key| store.contradicts(key, find(&rows, key).map(|row| &**row), is_same);
            wrong.extend(keys.iter().filter(is_wrong).cloned());
        }
        context.registry().await_commits();
        if store.watch().max_staleness().is_some() {
            context.follower().sync()?;
        }
        wrong.retain(|key| store.is_unchanged_since(ticket.get(), key) && store.watch().is_live());
        differing.append(&mut wrong);
    }
    Ok(Verification { rows_checked, differing })
}
