//! Reading several tables at one moment.

use std::hash::Hash;
use std::time::Duration;

use daytank_manager::{Changes, DerivedBuilder, View};
use daytank_model::Result;

use crate::Daytank;

impl Daytank {
    /// One moment of every table that is watched and wholly held. It has this process's finished
    /// writes, and is within each table's `max_staleness` now.
    ///
    /// That usually takes nanoseconds. After an own write it waits for a poll, and it waits up to 30
    /// seconds for tables that are loading.
    ///
    /// # Errors
    /// A table is past its bound, or lacks an own write, and the database cannot be reached.
    ///
    /// # Examples
    #[doc = crate::example::begin!()]
    /// let accounts = cache.table::<Account>().watch().build()?;
    /// let view = cache.view()?;
    /// accounts.update(&1, |account| account.balance += 10)?;
    ///
    /// let then = view.table(&accounts)?;
    /// assert_eq!(then.iter().map(|account| account.balance).sum::<i64>(), 100);
    /// assert_eq!(then.range(Account::BY_OWNER, "b"..).next().unwrap().id, 2);
    /// assert_eq!(cache.view()?.table(&accounts)?.get(&1).unwrap().balance, 110);
    #[doc = crate::example::end!()]
    #[inline]
    pub fn view(&self) -> Result<View> {
        self.manager.view()
    }

    /// [`Daytank::view`] with another limit. A table that is still loading then is left out.
    pub fn view_within(&self, limit: Duration) -> Result<View> {
        self.manager.view_within(limit)
    }

    /// Starts to build a cache of any values that `compute` makes from a view and an argument. Each
    /// is computed again only when something that it read through the view has changed.
    ///
    #[doc = crate::example::begin!()]
    /// let accounts = cache.table::<Account>().watch().build()?;
    /// let table = accounts.clone();
    /// let totals = cache.derived(move |view, owner: &String| {
    ///     Ok(view.table(&table)?.by(Account::BY_OWNER, owner).map(|it| it.balance).sum::<i64>())
    /// });
    /// let totals = totals.build()?;
    /// assert_eq!(*totals.get("ann")?, 100);
    /// accounts.update(&2, |bobs| bobs.balance += 10)?;
    /// assert_eq!((*totals.get("ann")?, totals.stats().misses), (100, 1));
    #[doc = crate::example::end!()]
    pub fn derived<A: Hash + Eq + Clone + Send + Sync + 'static, V: Send + Sync + 'static>(
        &self,
        compute: impl Fn(&View, &A) -> Result<V> + Send + Sync + 'static,
    ) -> DerivedBuilder<A, V> {
        self.manager.derived(compute)
    }

    /// A view, and a subscription to the old and new rows of every step after it.
    ///
    /// # Errors
    /// As [`Daytank::view`].
    ///
    /// # Examples
    #[doc = crate::example::begin!()]
    /// let accounts = cache.table::<Account>().watch().build()?;
    /// let (_view, changes) = cache.changes()?;
    /// diesel::sql_query("UPDATE accounts SET balance = 5 WHERE id = 2").execute(&mut connection)?;
    ///
    /// let step = changes.wait(std::time::Duration::from_secs(60))?.unwrap();
    /// let change = &step.table(&accounts).unwrap()[0];
    /// assert_eq!((change.before().unwrap().balance, change.after().unwrap().balance), (0, 5));
    #[doc = crate::example::end!()]
    pub fn changes(&self) -> Result<(View, Changes)> {
        self.manager.changes()
    }
}
