//! Setting up and checking on the change log.

use std::time::Duration;

use daytank_dao::{Cached, TriggerSql};
use daytank_manager::Health;
use daytank_model::Result;

use crate::Daytank;

impl Daytank {
    /// Makes the model's table fit to be watched: creates the change log and the table's triggers,
    /// or repairs or upgrades them. If all is well it only reads, so it is safe to call at every
    /// start, under any role. When it succeeds, the table can be watched.
    ///
    #[doc = crate::example::begin!()]
    /// cache.install_triggers::<Account>()?;
    /// let accounts = cache.table::<Account>().loading(Loading::Full).watch().build()?;
    /// diesel::sql_query("DELETE FROM accounts WHERE id = 2").execute(&mut connection)?;
    /// cache.sync()?; // or wait for a second
    /// assert!(accounts.get(&2)?.is_none());
    #[doc = crate::example::end!()]
    pub fn install_triggers<R: Cached>(&self) -> Result<()> {
        self.database.triggers::<R>()?.install()
    }

    /// Drops the triggers that [`Daytank::install_triggers`] made.
    pub fn remove_triggers<R: Cached>(&self) -> Result<()> {
        self.database.triggers::<R>()?.remove()
    }

    /// The SQL behind [`Daytank::install_triggers`] and its reverse, for a migration of your own.
    pub fn trigger_sql<R: Cached>(&self) -> Result<TriggerSql> {
        self.database.triggers::<R>()?.sql()
    }

    /// [`Daytank::install_triggers`] for a table that has no model, and that only cached queries
    /// read. `table` is its name, or `schema.name`.
    pub fn install_triggers_on(&self, table: &str) -> Result<()> {
        self.database.triggers_on(table)?.install()
    }

    /// The SQL behind [`Daytank::install_triggers_on`] and its reverse.
    pub fn trigger_sql_on(&self, table: &str) -> Result<TriggerSql> {
        self.database.triggers_on(table)?.sql()
    }

    /// [`Daytank::install_triggers_on`], so that cached queries which compare the table's primary key
    /// or one of these columns with a value outlive writes to other rows. A model's triggers do that
    /// for its key and indexes, and this adds to them.
    ///
    /// # Errors
    /// The table or a column is missing, or the role may not create triggers.
    ///
    /// # Examples
    #[doc = crate::example::begin!()]
    /// cache.install_triggers_by("accounts", &["owner"])?;
    /// let queries = cache.queries::<SqliteConnection>().watch().build()?;
    /// let of_ann = accounts::table.filter(accounts::owner.eq("ann")).select(accounts::id);
    /// assert_eq!(queries.explain::<i64>(of_ann)?.tables()[0].columns(), ["owner"]);
    #[doc = crate::example::end!()]
    pub fn install_triggers_by(&self, table: &str, columns: &[&str]) -> Result<()> {
        self.database.triggers_by(table, columns)?.install()
    }

    /// The SQL behind [`Daytank::install_triggers_by`] and its reverse.
    pub fn trigger_sql_by(&self, table: &str, columns: &[&str]) -> Result<TriggerSql> {
        self.database.triggers_by(table, columns)?.sql()
    }

    /// Removes everything that Daytank added to the database: all triggers, the change log, version
    /// floors, receipts, and the objects and snapshots stored there. On PostgreSQL, that is what
    /// lies in the schemas of the search path, with its triggers on any table.
    ///
    /// # Errors
    /// The role may not drop one of them.
    ///
    /// # Examples
    #[doc = crate::example::begin!()]
    /// cache.uninstall()?;
    /// assert!(cache.table::<Account>().watch().build().is_err());
    #[doc = crate::example::end!()]
    pub fn uninstall(&self) -> Result<()> {
        self.database.run_trigger_sql(&self.uninstall_sql()?)
    }

    /// The SQL behind [`Daytank::uninstall`], for a migration of your own.
    pub fn uninstall_sql(&self) -> Result<String> {
        self.database.uninstall_sql()
    }

    /// Sets how long the change log keeps a change at the least. It is stored in the database, for
    /// every process, and starts at one hour.
    pub fn set_log_retention(&self, retention: Duration) -> Result<()> {
        self.database.set_log_retention(retention)
    }

    /// Waits until every watched cache shows everything that was committed before this call.
    pub fn sync(&self) -> Result<()> {
        self.manager.sync()
    }

    /// How the watched caches and the object caches stand. This does not touch the database.
    pub fn health(&self) -> Health {
        self.object_sets.health(self.manager.health())
    }
}
