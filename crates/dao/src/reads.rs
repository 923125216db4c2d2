//! Finds out what the answer of a query depends on.

use daytank_model::{ANY_TABLE, Result};
use diesel::query_builder::QueryFragment;

use crate::catalog::Catalog;
use crate::change_log::blind_topic;
use crate::sql::Words;

/// How a database tells what a query reads.
pub trait Reads: Catalog {
    /// Notes the tables that a query is about to read, where the database can tell beforehand.
    fn before_query(
        _conn: &mut Self::Connection,
        _query: &dyn QueryFragment<Self>,
        _words: &Words,
        _inputs: &mut Inputs,
    ) -> Result<()> {
        Ok(())
    }

    /// Notes the tables that this transaction has read, where the database can tell afterwards.
    fn after_query(_conn: &mut Self::Connection, _inputs: &mut Inputs) -> Result<()> {
        Ok(())
    }

    /// Notes what in some SQL can give another answer with no write: the clock, for one.
    fn find_blind_spots(
        conn: &mut Self::Connection,
        words: &Words,
        inputs: &mut Inputs,
    ) -> Result<()>;
}

/// What an answer depends on.
#[derive(Debug, Default)]
pub struct Inputs {
    tables: Vec<String>,
    /// Each finishes a sentence that starts with the query, such as "calls now()".
    blind_spots: Vec<String>,
}

impl Inputs {
    /// Notes a table or view, by its identity.
    pub(crate) fn add_table(&mut self, identity: String) {
        self.tables.push(identity);
    }

    pub(crate) fn add_blind_spot(&mut self, what_it_does: String) {
        self.blind_spots.push(what_it_does);
    }

    /// Notes something that may read any table.
    pub(crate) fn add_opaque(&mut self, what_it_does: String) {
        self.add_table(ANY_TABLE.to_owned());
        self.add_blind_spot(what_it_does);
    }

    /// Why the answer of `subject` can change unseen, if it can.
    pub(crate) fn blind_spot(&self, subject: &str) -> Option<String> {
        self.blind_spots.iter().min().map(|what_it_does| format!("{subject} {what_it_does}"))
    }

    /// The topics of the change feed that a cached result has to follow.
    pub(crate) fn into_topics(self) -> Vec<String> {
        let blind = self.blind_spot("a cached query").map(|reason| blind_topic(&reason));
        let mut topics = self.tables;
        topics.extend(blind);
        topics.sort();
        topics.dedup();
        topics
    }
}
