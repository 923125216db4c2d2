//! Setting up and checking on the change log.

use std::time::Duration;

use daytank_dao::{Cached, TriggerSql};
use daytank_manager::Health;
use daytank_model::Result;

use crate::Daytank;

impl Daytank {
    /// Creates the change log if it is missing, and puts triggers on the model's table, so that it
    /// can be watched. It is safe to call at every start.
    ///
    #[doc = crate::example::begin!()]
    /// cache.install_triggers::<Account>()?;
    /// let accounts = cache.table::<Account>().loading(Loading::Full).watch().build()?;
    /// diesel::sql_query("DELETE FROM accounts WHERE id = 2").execute(&mut connection)?;
    /// cache.sync()?; // or wait for a second
    /// assert!(accounts.get(&2)?.is_none());
    #[doc = crate::example::end!()]
    pub fn install_triggers<R: Cached>(&self) -> Result<()> {
        self.database.run_trigger_sql(self.trigger_sql::<R>()?.up())
    }

    /// Drops the triggers that [`Daytank::install_triggers`] made.
    pub fn remove_triggers<R: Cached>(&self) -> Result<()> {
        self.database.run_trigger_sql(self.trigger_sql::<R>()?.down())
    }

    /// The SQL behind [`Daytank::install_triggers`] and its reverse, for a migration of your own.
    pub fn trigger_sql<R: Cached>(&self) -> Result<TriggerSql> {
        self.database.trigger_sql(self.database.table::<R>()?.keys.topic())
    }

    /// [`Daytank::install_triggers`] for a table that has no model, and that only cached queries
    /// read. `table` is its name, or `schema.name`.
    pub fn install_triggers_on(&self, table: &str) -> Result<()> {
        self.database.run_trigger_sql(self.trigger_sql_on(table)?.up())
    }

    /// The SQL behind [`Daytank::install_triggers_on`] and its reverse.
    pub fn trigger_sql_on(&self, table: &str) -> Result<TriggerSql> {
        self.database.trigger_sql(&self.database.table_topic(table)?)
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

    /// How the watched caches stand. This does not touch the database.
    pub fn health(&self) -> Health {
        self.manager.health()
    }
}
