//! What is learnt of a statement once, for all its values.

use daytank_model::{Filter, QueryPlan, Result, Reuse};

use super::narrowing::{Narrowing, Rule};
use super::tables::Tables;
use crate::parse::{Outline, outline};
use crate::reads::{Inputs, Reads};
use crate::sql::Words;
use crate::value::Value;

/// The types and functions that can make a time from a text.
const OF_TIME: [&str; 10] = [
    "date",
    "time",
    "timetz",
    "timestamp",
    "timestamptz",
    "datetime",
    "julianday",
    "unixepoch",
    "strftime",
    "timediff",
];

pub(super) struct Plan {
    topics: Vec<String>,
    /// One for each topic, or why none is narrowed.
    rules: Result<Rules, &'static str>,
    read_values: fn(&str) -> Option<Vec<Value>>,
    reuse: Reuse,
    /// Whether it calls and reads nothing that could write.
    is_plain: bool,
    /// The bound values that would make it go by the clock.
    moving_times: &'static [&'static str],
    schema_mark: i64,
}

struct Rules {
    each: Vec<Rule>,
    /// How many values the statement binds.
    values: Option<usize>,
}

impl Plan {
    /// `schema_mark` is from before the `inputs` were found.
    pub(super) fn new<DB: Reads>(
        conn: &mut DB::Connection,
        words: &Words,
        inputs: Inputs,
        schema_mark: i64,
        narrows: bool,
    ) -> Result<Self> {
        let (is_indirect, is_plain) = (inputs.is_indirect(), inputs.is_plain());
        let reads_times = words.iter().any(|word| word.among(&OF_TIME).is_some());
        let moving_times = if reads_times { DB::MOVING_TIMES } else { &[] };
        let reuse = match is_indirect {
            _ if words.binds_any(moving_times) => Reuse::Never,
            // An unwatched cache looks into such a statement each time as it is.
            true if DB::LEARNS_BY_RUNNING && narrows => Reuse::Never,
            true => Reuse::WithinBound,
            false => Reuse::UntilAltered,
        };
        let topics = inputs.into_topics();
        let rules = if !narrows {
            Err("it is not watched")
        } else if is_indirect {
            Err("the query reads through a view, a policy or a function")
        } else if words.sql().contains('\\') {
            Err("the query has a backslash, whose meaning depends on a setting")
        } else {
            match outline(&DB::GRAMMAR, words.sql()) {
                Some(outline) => {
                    rules::<DB>(&outline, &Tables::read::<DB>(conn, &outline)?, &topics)
                }
                None => Err("the query cannot be parsed"),
            }
        };
        let read_values = DB::read_values;
        Ok(Self { topics, rules, read_values, reuse, is_plain, moving_times, schema_mark })
    }

    pub(super) fn is_plain(&self) -> bool {
        self.is_plain
    }

    pub(super) fn schema_mark(&self) -> i64 {
        self.schema_mark
    }

    /// Whether it holds for a query with the same statement.
    pub(super) fn fits(&self, query: impl FnOnce() -> Result<Words>) -> Result<bool> {
        Ok(self.moving_times.is_empty() || !query()?.binds_any(self.moving_times))
    }
}

impl QueryPlan for Plan {
    fn topics(&self) -> &[String] {
        &self.topics
    }

    fn filters(&self, key: &str) -> Vec<Filter> {
        let found = self.rules.as_ref().map_err(|why| *why).and_then(|rules| {
            let values = key.rsplit_once('\0').and_then(|(_, sent)| (self.read_values)(sent));
            let values = values.filter(|values| Some(values.len()) == rules.values);
            Ok((rules, values.ok_or("the query's values cannot be matched with their places")?))
        });
        match found {
            Ok((rules, values)) => rules.each.iter().map(|rule| rule.filter(&values)).collect(),
            Err(why) => vec![Filter::Whole(None, why); self.topics.len()],
        }
    }

    fn reuse(&self) -> Reuse {
        self.reuse
    }

    fn size(&self) -> usize {
        let topics: usize = self.topics.iter().map(|topic| 48 + topic.len()).sum();
        let rules = self.rules.iter().flat_map(|rules| &rules.each).map(Rule::size);
        size_of::<Self>() + topics + rules.sum::<usize>()
    }
}

/// A table is narrowed only if each place that names it is.
fn rules<DB: Reads>(
    outline: &Outline,
    tables: &Tables,
    topics: &[String],
) -> Result<Rules, &'static str> {
    let named = || outline.tables.iter().filter_map(|name| tables.identity(name));
    if outline.ranks_by_text {
        return Err("the query has a full-text search");
    } else if DB::NAMES_PARTITIONS
        && !named().all(|identity| topics.iter().any(|topic| topic == identity))
    {
        return Err("the query names a partition");
    }
    let rule = |topic: &String| {
        let mut places = Vec::new();
        for block in &outline.blocks {
            let names = block.sources.iter().map(|source| tables.identity(source.table.as_ref()?));
            let own = names.enumerate().filter(|(_, identity)| *identity == Some(topic));
            places.extend(own.map(|(source, _)| Narrowing { tables, block, source }.rule()));
        }
        match places.len() {
            count if count == 0 || count != named().filter(|it| it == topic).count() => {
                Rule::Whole(None, "it is read in a way that is not looked into")
            }
            1 => places.remove(0),
            _ => Rule::Any(places),
        }
    };
    Ok(Rules { each: topics.iter().map(rule).collect(), values: outline.values })
}
