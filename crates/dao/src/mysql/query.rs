//! Finds the tables that a query reads, in its text and in that of its views.
//!
//! `EXPLAIN` gives aliases and leaves out what it optimised away, and locks can be listed only with
//! a plugin. So each name that stands where a table can is looked up in the catalog.

use std::collections::BTreeSet;

use daytank_model::Result;
use diesel::query_builder::QueryFragment;
use sqlparser::tokenizer::Token;

use super::binds;
use super::catalog::{self, moving_part};
use super::names::{GRAMMAR, Name};
use super::{Conn, Family};
use crate::catalog::TableFacts;
use crate::connection::Link;
use crate::dialect::Param;
use crate::errors::statement_failed;
use crate::parse::{Grammar, has_hidden_code, outline, outline_with_escapes};
use crate::reads::{Inputs, Reads};
use crate::sql::{Sql, Words, copy_of};
use crate::value::{Spelling, Value};

const UNPARSED: &str = "has SQL that cannot be parsed";

impl<DB: Family> Reads for DB {
    const GRAMMAR: Grammar = GRAMMAR;

    fn detach(query: &dyn QueryFragment<Self>, _link: &Link<Self>) -> Result<Param<Self>> {
        let mut values = Default::default();
        query.collect_binds(&mut values, &mut (), &DB::default()).map_err(statement_failed)?;
        copy_of(query, values)
    }

    fn read_values(sent: &str) -> Option<Vec<Value>> {
        binds::read(sent)
    }

    fn spellings(conn: &mut Conn<DB>, table: &TableFacts) -> Result<Vec<Option<Spelling>>> {
        catalog::spellings(conn, table)
    }

    fn before_query(
        conn: &mut Conn<DB>,
        _query: &dyn QueryFragment<DB>,
        words: &Words,
        inputs: &mut Inputs,
    ) -> Result<()> {
        let (mut texts, mut seen) = (vec![(words.sql().to_owned(), false)], BTreeSet::new());
        while let Some((text, is_view)) = texts.pop() {
            // A view can call what this user cannot see, but quotes the names of stored functions alone.
            if is_view
                && calls(&text).is_none_or(|calls| calls.iter().any(|(_, is_quoted)| *is_quoted))
            {
                inputs.add_opaque("reads a view that calls a stored function".to_owned());
            }
            for name in tables(&text, is_view, inputs) {
                let sql = Sql::<DB>::new(
                    "SELECT nullif(CAST(table_schema AS BINARY), CAST(database() AS BINARY)), \
                     table_name, table_type = 'VIEW' FROM information_schema.tables",
                );
                let Some((schema, table, kind)) = name.filter(sql).first::<(_, _, i64)>(conn)?
                else {
                    if is_view && name.schema.is_some() {
                        inputs.add_opaque(format!("reads {name}, which this user cannot see"));
                    }
                    continue;
                };
                let name = Name { schema, table };
                let note = if kind == 1 { Inputs::add_indirect } else { Inputs::add_table };
                note(inputs, name.to_string());
                if kind == 1 && seen.insert(name.clone()) {
                    texts.extend(definition(conn, &name, inputs)?.map(|text| (text, true)));
                }
            }
        }
        Ok(())
    }

    fn find_blind_spots(conn: &mut Conn<DB>, words: &Words, inputs: &mut Inputs) -> Result<()> {
        if let Some(word) = moving_part(words) {
            inputs.add_blind_spot(format!("uses {word}"));
        }
        let calls = calls(words.sql()).unwrap_or_else(|| {
            inputs.add_opaque(UNPARSED.to_owned());
            BTreeSet::new()
        });
        if has_hidden_code(words.sql()) {
            inputs.add_opaque("has a comment that the server may run".to_owned());
        }
        let sql = Sql::<DB>::new(
            "SELECT routine_name FROM information_schema.routines WHERE routine_type = 'FUNCTION' AND ",
        );
        let schemas: BTreeSet<_> = calls.iter().map(|(name, _)| name.schema.clone()).collect();
        for schema in schemas {
            let place = Name { schema, table: String::new() };
            for (function,) in
                place.bind_schema(sql.clone().text("routine_schema = ")).load::<(String,)>(conn)?
            {
                let is_it = |(name, _): &(Name, bool)| {
                    name.schema == place.schema
                        && name.table.to_lowercase() == function.to_lowercase()
                };
                if calls.iter().any(is_it) {
                    inputs.add_opaque(format!("calls {function}(), which may read anything"));
                }
            }
        }
        Ok(())
    }
}

fn definition<DB: Family>(
    conn: &mut Conn<DB>,
    view: &Name,
    inputs: &mut Inputs,
) -> Result<Option<String>> {
    let sql = view.filter(Sql::<DB>::new("SELECT view_definition FROM information_schema.views"));
    let text = sql.first::<(String,)>(conn)?.map(|(text,)| text).filter(|text| !text.is_empty());
    if text.is_none() {
        inputs.add_opaque(format!("reads {view} without the SHOW VIEW privilege"));
    }
    Ok(text)
}

/// The names that may be tables. In text that cannot be parsed any word may be, and some may be missed.
fn tables(text: &str, is_view: bool, inputs: &mut Inputs) -> BTreeSet<Name> {
    let parse = if is_view { outline_with_escapes } else { outline };
    let Some(outline) = parse(&GRAMMAR, text) else {
        inputs.add_opaque(UNPARSED.to_owned());
        let bare = |table: &str| Name { schema: None, table: table.to_owned() };
        return Words::of_text(text).iter().map(|word| bare(word.text)).collect();
    };
    let name = |mut parts: Vec<String>| Some(Name { table: parts.pop()?, schema: parts.pop() });
    // A view's text gives the database of every table, which tells those from its own names.
    outline
        .tables
        .into_iter()
        .filter_map(name)
        .filter(|it| !is_view || it.schema.is_some())
        .collect()
}

/// The names that are called in a query or a condition, each with whether it is quoted.
fn calls(text: &str) -> Option<BTreeSet<(Name, bool)>> {
    let tokens = GRAMMAR.tokens(text)?;
    let called = |at: usize| {
        let is_bare =
            matches!(tokens[..at].last()?, Token::Word(word) if word.quote_style.is_none());
        Some((Name::ending(&tokens[..at])?, !is_bare))
    };
    Some((0..tokens.len()).filter(|&at| tokens[at] == Token::LParen).filter_map(called).collect())
}

#[test]
fn names_are_found_wherever_a_table_can_stand() {
    let check = |sql: &str, expected: &[&str], is_parsed: bool| {
        let mut inputs = Inputs::default();
        let names = tables(sql, false, &mut inputs).into_iter().map(|name| name.table);
        let found: BTreeSet<_> =
            names.filter(|name| ["a", "b", "c", "d"].contains(&&**name)).collect();
        assert_eq!(Vec::from_iter(found), expected, "{sql}");
        assert_eq!(inputs.is_plain(), is_parsed, "{sql}");
    };
    let all = ["a", "b", "c", "d"];
    check("SELECT x FROM a, (b JOIN `c` ON (x = y)), s.d z WHERE f(x, y) ORDER BY x", &all, true);
    check(
        "select (select 1 from a), extract(year from d) from (select y from b) z, c",
        &all[..3],
        true,
    );
    check("SELECT 'FROM c', 1 FROM/* JOIN c */a -- , c\n, \"b\" # , c", &all[..2], true);
    check(
        "SELECT 1 FROM a USE INDEX FOR ORDER BY (x), b JOIN c ON s.b.where = b.order",
        &all[..3],
        true,
    );
    check("SELECT 1e0from { OJ a LEFT JOIN b ON x } STRAIGHT_JOIN c", &all[..3], false);
    check(r"SELECT '\' FROM a -- ' FROM b", &all[..2], false);
}
