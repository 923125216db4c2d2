//! Runs a user's query: the first time with all that tells what it reads, and later alone.

use std::any::Any;
use std::sync::Arc;

use daytank_model::{Error, ErrorKind, QueryPlan, QuerySource, Result, ValueFeed};
use diesel::query_builder::QueryFragment;

use super::plan::Plan;
use crate::connection::Link;
use crate::database::Database;
use crate::dialect::{Dialect, Param};
use crate::errors::{is_outdated, statement_failed};
use crate::reads::{Inputs, Reads};
use crate::sql::Words;

/// Loads the rows of a detached query.
pub(super) type Load<DB, T> = fn(Param<DB>, &mut <DB as Dialect>::Connection) -> Result<Vec<T>>;

pub(super) struct Run<'a, DB: Reads, T> {
    pub(super) query: &'a dyn QueryFragment<DB>,
    pub(super) load: Load<DB, T>,
    pub(super) link: &'a Link<DB>,
    pub(super) database: &'a Database,
}

impl<DB: Reads, T: Send + 'static> QuerySource<T> for Run<'_, DB, T> {
    fn learn(&self, narrows: bool) -> Result<(Vec<T>, Arc<dyn QueryPlan>)> {
        let (words, load) = (Words::of(self.query)?, self.load);
        self.guarded(move |conn, query| {
            let (mark, mut inputs) = (DB::schema_mark(conn)?, Inputs::default());
            DB::before_query(conn, query.fragment(), &words, &mut inputs)?;
            let rows = rows(load, query, conn)?;
            DB::after_query(conn, &mut inputs)?;
            DB::find_blind_spots(conn, &words, &mut inputs)?;
            Ok((rows, Arc::new(Plan::new::<DB>(conn, &words, inputs, mark, narrows)?) as _))
        })
    }

    fn run(&self, plan: &dyn QueryPlan) -> Result<Option<Vec<T>>> {
        let Some(plan) = (plan as &dyn Any).downcast_ref::<Plan>() else { return Ok(None) };
        if !plan.fits(|| Words::of(self.query))? {
            return Ok(None);
        }
        let (load, mark) = (self.load, plan.schema_mark());
        let work = move |conn: &mut DB::Connection, query| {
            (DB::schema_mark(conn)? == mark).then(|| rows(load, query, conn)).transpose()
        };
        if !plan.is_plain() {
            return self.guarded(work);
        }
        let query = DB::detach(self.query, self.link)?;
        match self.link.read(move |conn| work(conn, query.clone())) {
            // The copy has the ids of custom types, which a migration may have made anew.
            Err(error) if is_outdated(&error) => Ok(None),
            outcome => outcome,
        }
    }

    fn value_feed(&self, topic: &str) -> Result<Option<Arc<dyn ValueFeed>>> {
        self.database.value_feed(topic)
    }
}

impl<DB: Reads, T> Run<'_, DB, T> {
    /// Runs `work` in a transaction that cannot write, and again if the connection turns out to be dead.
    fn guarded<U: Send + 'static>(
        &self,
        work: impl Fn(&mut DB::Connection, Param<DB>) -> Result<U> + Clone + Send + 'static,
    ) -> Result<U> {
        let mut is_retry = false;
        loop {
            let (query, work) = (DB::detach(self.query, self.link)?, work.clone());
            let mut session = self.link.begin(false)?;
            // A write that is refused here says nothing of the connection, so the session is not told.
            let (outcome, ended) = session.run(move |conn| {
                let outcome = work(conn, query);
                Ok((outcome, DB::rollback(conn).map_err(statement_failed)))
            })?;
            let outcome = outcome.and_then(|found| ended.map(|()| found));
            match outcome.inspect_err(|error: &Error| session.note_failure(error, false)) {
                Err(error) if error.kind() == ErrorKind::Unavailable && !is_retry => {
                    is_retry = true
                }
                outcome => return outcome,
            }
        }
    }
}

fn rows<DB: Dialect, T>(
    load: Load<DB, T>,
    query: Param<DB>,
    conn: &mut DB::Connection,
) -> Result<Vec<T>> {
    load(query, conn).inspect_err(|_| DB::recover(conn))
}
