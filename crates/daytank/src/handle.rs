use std::sync::Arc;

use daytank_dao::{Cached, Database};
use daytank_manager::{Manager, ObjectSets, TableBuilder, TableParts};
use daytank_model::Clock;

use crate::Config;
use crate::snapshot_file::SnapshotFile;

/// The caches of one database. Open one for the process and clone it: caches from different
/// `Daytank`s hear of each other's writes only as other processes do.
#[derive(Clone, Debug)]
pub struct Daytank {
    pub(crate) database: Database,
    pub(crate) manager: Manager,
    pub(crate) object_sets: ObjectSets,
    pub(crate) snapshot_file: Arc<SnapshotFile>,
    pub(crate) config: Arc<Config>,
    pub(crate) clock: Clock,
}

impl Daytank {
    /// Starts to build a cache of a model's table.
    ///
    #[doc = crate::example::begin!()]
    /// let accounts = cache.table::<Account>().loading(Loading::Lazy).max_memory(64 << 20).build()?;
    /// assert_eq!(accounts.get_by(Account::BY_OWNER, "ann")?[0].id, 1);
    ///
    /// let before = accounts.get(&1)?.unwrap();
    /// accounts.update(&1, |account| account.balance += 10)?;
    /// let refusal = accounts.save(&before).err().unwrap();
    /// assert_eq!(refusal.conflict::<Account>().unwrap().current().unwrap().balance, 110);
    #[doc = crate::example::end!()]
    pub fn table<R: Cached>(&self) -> TableBuilder<R> {
        let (database, snapshot_file) = (self.database.clone(), self.snapshot_file.clone());
        let config = self.config.clone();
        let builder = self.manager.table(move || {
            let access = database.table::<R>()?;
            let mut parts = TableParts::new(access.source);
            parts.writer = Some(access.writer);
            parts.keys = Some(access.keys);
            parts.identity = access.identity;
            parts.fingerprint = access.fingerprint;
            let named = config.snapshot_store_of(R::TABLE)?.cloned();
            parts.snapshot_store = Some(Box::new(move || {
                named.as_ref().map_or_else(|| snapshot_file.open(), |store| store.get(&database))
            }));
            Ok(parts)
        });
        self.config.apply_to_table(builder)
    }

    /// Makes every table cache and query cache drop what it holds.
    pub fn invalidate_all(&self) {
        self.manager.invalidate_all();
    }
}
