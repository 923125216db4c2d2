//! Compares one table's cache with what SQL gave.

use std::fmt::Debug;
use std::sync::Arc;

use daytank::{Cached, Daytank, Loading, TableCache};

/// What SQL gave for a table.
pub(super) struct Expected<R: Cached> {
    pub(super) rows: Vec<(R::Key, R)>,
    pub(super) absent_key: R::Key,
    pub(super) lookups: Vec<Lookup<R>>,
}

/// What SQL gave for one index value, and how to ask a cache for the same.
pub(super) struct Lookup<R: Cached> {
    pub(super) condition: String,
    pub(super) rows: Vec<R>,
    pub(super) get_by: Box<GetBy<R>>,
}

type GetBy<R> = dyn Fn(&TableCache<R>) -> Vec<Arc<R>>;

impl<R: Cached + Debug + PartialEq> Expected<R> {
    /// Each way of reading goes first on a table of its own, so that it is checked cold. The other
    /// ways then meet what it left in memory.
    pub(super) fn compare(&self, cache: &Daytank) {
        let reads = [Self::by_key, Self::by_index, Self::whole];
        for loading in
            [Loading::Full, Loading::Lazy, Loading::KeysFirst, Loading::Background, Loading::Off]
        {
            // Nothing is kept when loading is off, so there every read is cold in any order.
            let orders = if matches!(loading, Loading::Off) { 1 } else { reads.len() };
            for first in 0..orders {
                // Small chunks give even these small tables many range boundaries.
                let table = cache.table::<R>().loading(loading).chunk_rows(100).build().unwrap();
                let context = format!("{}, {loading:?}, order {first}", std::any::type_name::<R>());
                for read in reads.iter().cycle().skip(first).take(reads.len()) {
                    read(self, &table, &context);
                }
            }
        }
    }

    /// Some keys one by one, then all in a batch, then all one by one.
    fn by_key(&self, table: &TableCache<R>, context: &str) {
        let check = |(key, row): &(R::Key, R)| {
            assert_eq!(table.get(key).unwrap().as_deref(), Some(row), "{context}");
        };
        self.rows.iter().step_by(10).for_each(check);
        let keys = self.rows.iter().map(|(key, _)| key).chain([&self.absent_key]);
        let found = table.get_many(&keys.cloned().collect::<Vec<_>>()).unwrap();
        let expected = self.rows.iter().map(|(_, row)| Some(row)).chain([None]);
        assert!(found.iter().map(Option::as_deref).eq(expected), "{context}: get_many differs");
        self.rows.iter().for_each(check);
        assert_eq!(table.get(&self.absent_key).unwrap(), None, "{context}");
    }

    fn by_index(&self, table: &TableCache<R>, context: &str) {
        for Lookup { condition, rows, get_by } in &self.lookups {
            let found = get_by(table);
            assert_eq!(
                sorted(found.iter().map(Arc::as_ref)),
                sorted(rows),
                "{context}: {condition}"
            );
        }
    }

    fn whole(&self, table: &TableCache<R>, context: &str) {
        let found = table.get_all().unwrap();
        let expected = sorted(self.rows.iter().map(|(_, row)| row));
        assert!(sorted(found.iter().map(Arc::as_ref)) == expected, "{context}: get_all differs");
    }
}

fn sorted<'r, R: Cached>(rows: impl IntoIterator<Item = &'r R>) -> Vec<&'r R> {
    let mut rows: Vec<_> = rows.into_iter().collect();
    rows.sort_by_key(|row| row.key());
    rows
}
