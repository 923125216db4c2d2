//! Finds the tables that a query read, from the locks that it took, and the functions that it called.

use daytank_model::Result;
use diesel::pg::Pg;
use diesel::query_builder::QueryFragment;

use super::connection::Conn;
use super::{binds, catalog};
use crate::catalog::TableFacts;
use crate::connection::Link;
use crate::dialect::Param;
use crate::parse::Grammar;
use crate::reads::{Inputs, Reads};
use crate::sql::{Sql, Words};
use crate::value::{Spelling, Value};

const CLOCKS_AND_DICE: [&str; 6] = [
    "current_date",
    "current_time",
    "current_timestamp",
    "localtime",
    "localtimestamp",
    "tablesample",
];

/// The built-in functions that are not immutable only because they go by settings such as the time
/// zone, which stay as they are.
const STEADY: &str = "^(to_(char|date|number|timestamp|jsonb?|tsvector|tsquery)|\
    (date|time|timetz|timestamp|timestamptz|text|numeric|money|name)|date_(trunc|part|bin|add|subtract)|\
    extract|timezone|overlaps|make_timestamptz|generate_series|concat(_ws)?|format|length|convert(_from|_to)?|\
    quote_.*|array_to_(string|json)|row_to_json|jsonb?_.*|(plain|phrase|websearch_)to_tsquery|ts_headline)$";

/// A function of an extension that says that it is immutable is believed. No other of the user's is.
const IS_OPAQUE: &str = "NOT (p.provolatile = 'i' AND (p.oid < 16384 OR EXISTS (SELECT FROM pg_depend \
    WHERE classid = 'pg_proc'::regclass AND objid = p.oid AND deptype = 'e')))";

impl Reads for Pg {
    const MOVING_TIMES: &'static [&'static str] = &["now", "today", "tomorrow", "yesterday"];
    const GRAMMAR: Grammar = Grammar {
        dialect: &sqlparser::dialect::PostgreSqlDialect {},
        lowers_names: (true, false),
        placeholder: '$',
        pipes_may_be_or: false,
    };
    const NAMES_PARTITIONS: bool = true;
    const LEARNS_BY_RUNNING: bool = true;

    fn detach(query: &dyn QueryFragment<Self>, link: &Link<Self>) -> Result<Param<Self>> {
        binds::detach(query, link)
    }

    fn read_values(sent: &str) -> Option<Vec<Value>> {
        binds::read(sent)
    }

    fn spellings(conn: &mut Conn, table: &TableFacts) -> Result<Vec<Option<Spelling>>> {
        catalog::spellings(conn, table)
    }

    /// Locks also show the tables behind views, functions and row security, which a plan does not.
    fn after_query(conn: &mut Conn, inputs: &mut Inputs) -> Result<()> {
        let sql = Sql::<Pg>::new(
            "SELECT DISTINCT format('%I.%I', n.nspname, c.relname), \
               (c.relkind NOT IN ('r', 'p') OR row_security_active(l.relation))::int::int8 FROM pg_locks l \
             JOIN pg_class c ON c.oid = coalesce(pg_partition_root(l.relation), l.relation) \
             JOIN pg_namespace n ON n.oid = c.relnamespace \
             WHERE l.pid = pg_backend_pid() AND l.locktype = 'relation' \
             AND c.relkind IN ('r', 'p', 'v', 'm', 'f', 'S') \
             AND n.nspname NOT IN ('pg_catalog', 'information_schema')",
        );
        for (table, is_indirect) in sql.load::<(String, i64)>(conn)? {
            let note = if is_indirect == 1 { Inputs::add_indirect } else { Inputs::add_table };
            note(inputs, table);
        }
        Ok(())
    }

    fn find_blind_spots(conn: &mut Conn, words: &Words, inputs: &mut Inputs) -> Result<()> {
        let casts_to_time = words.keyword(&["date", "time", "timetz", "timestamp", "timestamptz"]);
        let moving = words.keyword(&CLOCKS_AND_DICE).or_else(|| words.keyword(Self::MOVING_TIMES));
        let bound =
            || casts_to_time.filter(|_| words.binds_any(Self::MOVING_TIMES)).map(|_| "the time");
        if let Some(word) = moving.or_else(bound) {
            inputs.add_blind_spot(format!("uses {word}"));
        }
        let is_catalog = |word: &str| word.starts_with("pg_") || word == "information_schema";
        if words.iter().any(|word| is_catalog(&word.text.to_ascii_lowercase())) {
            inputs.add_blind_spot("reads the catalog".to_owned());
        }
        for (name, is_built_in) in functions(conn, words)? {
            match is_built_in {
                1 if !name.contains("_to_xml") => inputs.add_blind_spot(format!("calls {name}()")),
                _ => inputs.add_opaque(format!("calls {name}(), which may read anything")),
            }
        }
        Ok(())
    }
}

/// The functions that some SQL may call, by name, through an operator or through a cast, and whose
/// results may change. Each comes with whether it is built in.
fn functions(conn: &mut Conn, words: &Words) -> Result<Vec<(String, i64)>> {
    let listed = |only_calls: bool| {
        let plain = words.iter().filter(|word| word.is_call() || !only_calls);
        let plain = plain.flat_map(|word| [word.text.to_owned(), word.text.to_ascii_lowercase()]);
        // A quoted name may have any character in it.
        let pieces: Vec<_> = words.sql().split('"').collect();
        let quoted = pieces.windows(2).filter(|pair| pair[1].trim_start().starts_with('('));
        plain.chain(quoted.map(|pair| pair[0].to_owned())).collect::<Vec<_>>().join("\"")
    };
    let sql = Sql::<Pg>::new("WITH q AS (SELECT string_to_array(").bind(listed(true));
    let sql = sql.text(", '\"')::name[] AS calls, string_to_array(").bind(listed(false));
    let sql = sql.text(", '\"')::name[] AS words, ").bind(words.sql());
    // `row.name` calls a function of the row, if there is no such column.
    sql.text(&format!(
        " AS source), reached(oid) AS (\
           SELECT p.oid FROM q, pg_proc p WHERE proname = ANY (q.words || q.calls) \
             AND (proname = ANY (q.calls) OR (p.oid >= 16384 AND pronargs > 0 \
               AND (SELECT typtype FROM pg_type WHERE oid = proargtypes[0]) IN ('c', 'p'))) \
           UNION SELECT oprcode FROM q, pg_operator o WHERE o.oid >= 16384 \
             AND strpos(replace(q.source, '!=', '<>'), oprname) > 0 \
           UNION SELECT castfunc FROM q, pg_cast c WHERE c.oid >= 16384 \
             AND (castcontext = 'i' OR q.words @> '{{cast}}' OR strpos(q.source, '::') > 0)) \
         SELECT DISTINCT proname::text, (p.oid < 16384)::int::int8 FROM reached, \
           LATERAL (SELECT * FROM pg_proc WHERE oid = reached.oid OFFSET 0) AS p \
         WHERE {IS_OPAQUE} AND NOT (p.oid < 16384 AND proname ~ '{STEADY}')"
    ))
    .load(conn)
}
