//! Finds out what the answer of a query depends on.

use daytank_model::{ANY_TABLE, Result};
use diesel::query_builder::QueryFragment;

use crate::catalog::{Catalog, TableFacts};
use crate::change_log::blind_topic;
use crate::connection::Link;
use crate::dialect::Param;
use crate::parse::Grammar;
use crate::sql::Words;
use crate::value::{Spelling, Value};

/// How a database tells what a query reads.
pub trait Reads: Catalog {
    /// How its SQL is parsed.
    const GRAMMAR: Grammar;
    /// Whether a partition can be named, and is then reported under its root's name.
    const NAMES_PARTITIONS: bool = false;
    /// Whether the tables are those that one run happened to reach. A function behind a view or a
    /// policy may reach others for other values.
    const LEARNS_BY_RUNNING: bool = false;
    /// The texts that it makes a date or a time from, and that mean another each time.
    const MOVING_TIMES: &'static [&'static str] = &[];

    /// A copy of a query, with its values as they are sent.
    fn detach(query: &dyn QueryFragment<Self>, link: &Link<Self>) -> Result<Param<Self>>;

    /// Reads back what `Dialect::sent_values` wrote.
    fn read_values(sent: &str) -> Option<Vec<Value>>;

    /// The spelling of each of a table's columns.
    fn spellings(conn: &mut Self::Connection, table: &TableFacts) -> Result<Vec<Option<Spelling>>>;

    /// A number that differs once this connection's names may stand for other things, where it takes
    /// no round trip to find.
    fn schema_mark(_conn: &mut Self::Connection) -> Result<i64> {
        Ok(0)
    }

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
    is_indirect: bool,
}

impl Inputs {
    /// Notes a table or view, by its identity.
    pub(crate) fn add_table(&mut self, identity: String) {
        self.tables.push(identity);
    }

    /// Notes a view, or anything else that reads tables which the query need not name.
    pub(crate) fn add_indirect(&mut self, identity: String) {
        self.is_indirect = true;
        self.add_table(identity);
    }

    pub(crate) fn is_indirect(&self) -> bool {
        self.is_indirect
    }

    /// Whether the answer comes from the tables that the query names, and from nothing else.
    pub(crate) fn is_plain(&self) -> bool {
        !self.is_indirect && self.blind_spots.is_empty()
    }

    pub(crate) fn add_blind_spot(&mut self, what_it_does: String) {
        self.blind_spots.push(what_it_does);
    }

    /// Notes something that may read any table.
    pub(crate) fn add_opaque(&mut self, what_it_does: String) {
        self.add_indirect(ANY_TABLE.to_owned());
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
