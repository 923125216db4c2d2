//! Finds the tables that a query reads, in its text and in that of its views.
//!
//! `EXPLAIN` gives aliases and leaves out what it optimised away, and locks can be listed only with
//! a plugin. So each name that stands where a table can is looked up in the catalog.

use std::collections::BTreeSet;

use daytank_model::Result;
use diesel::MariadbConnection as Conn;
use diesel::mariadb::Mariadb;
use diesel::query_builder::QueryFragment;

use super::catalog::moving_part;
use super::names::{Name, Token, tokens};
use crate::reads::{Inputs, Reads};
use crate::sql::{Sql, Words};

/// The names in one text.
#[derive(Default)]
struct Mentions {
    /// Names that may be tables, each with whether it must be one.
    tables: BTreeSet<(Name, bool)>,
    /// Names that are called, each with whether it is quoted.
    calls: BTreeSet<(Name, bool)>,
    has_hidden_code: bool,
}

/// What is known of the text inside one pair of parentheses.
#[derive(Clone, Copy, Default)]
struct Level {
    selects: bool,
    in_from: bool,
}

impl Reads for Mariadb {
    fn before_query(
        conn: &mut Conn,
        _query: &dyn QueryFragment<Mariadb>,
        words: &Words,
        inputs: &mut Inputs,
    ) -> Result<()> {
        let (mut texts, mut seen) = (vec![(words.sql().to_owned(), false)], BTreeSet::new());
        while let Some((text, is_view)) = texts.pop() {
            let mentions = Mentions::of(&text, is_view);
            // A view can call what this user cannot see, but quotes the names of stored functions alone.
            if is_view && mentions.calls.iter().any(|(_, is_quoted)| *is_quoted) {
                inputs.add_opaque("reads a view that calls a stored function".to_owned());
            }
            // A view's text gives the database of every table, which tells those from its own aliases.
            let names =
                mentions.tables.into_iter().filter(|(name, _)| !is_view || name.schema.is_some());
            for (name, is_table) in names {
                let sql = Sql::new(
                    "SELECT nullif(CAST(table_schema AS BINARY), CAST(database() AS BINARY)), \
                     table_name, table_type = 'VIEW' FROM information_schema.tables",
                );
                let Some((schema, table, kind)) = name.filter(sql).first::<(_, _, i64)>(conn)?
                else {
                    if is_view && is_table {
                        inputs.add_opaque(format!("reads {name}, which this user cannot see"));
                    }
                    continue;
                };
                let name = Name { schema, table };
                inputs.add_table(name.to_string());
                if kind == 1 && seen.insert(name.clone()) {
                    texts.extend(definition(conn, &name, inputs)?.map(|text| (text, true)));
                }
            }
        }
        Ok(())
    }

    fn find_blind_spots(conn: &mut Conn, words: &Words, inputs: &mut Inputs) -> Result<()> {
        if let Some(word) = moving_part(words) {
            inputs.add_blind_spot(format!("uses {word}"));
        }
        let mentions = Mentions::of(words.sql(), false);
        if mentions.has_hidden_code {
            inputs.add_opaque("has a comment that the server may run".to_owned());
        }
        let sql = Sql::<Mariadb>::new(
            "SELECT routine_name FROM information_schema.routines WHERE routine_type = 'FUNCTION' AND ",
        );
        let schemas: BTreeSet<_> =
            mentions.calls.iter().map(|(name, _)| name.schema.clone()).collect();
        for schema in schemas {
            let place = Name { schema, table: String::new() };
            for (function,) in
                place.bind_schema(sql.clone().text("routine_schema = ")).load::<(String,)>(conn)?
            {
                let is_it = |(name, _): &(Name, bool)| {
                    name.schema == place.schema
                        && name.table.to_lowercase() == function.to_lowercase()
                };
                if mentions.calls.iter().any(is_it) {
                    inputs.add_opaque(format!("calls {function}(), which may read anything"));
                }
            }
        }
        Ok(())
    }
}

fn definition(conn: &mut Conn, view: &Name, inputs: &mut Inputs) -> Result<Option<String>> {
    let sql = view.filter(Sql::new("SELECT view_definition FROM information_schema.views"));
    let text = sql.first::<(String,)>(conn)?.map(|(text,)| text).filter(|text| !text.is_empty());
    if text.is_none() {
        inputs.add_opaque(format!("reads {view} without the SHOW VIEW privilege"));
    }
    Ok(text)
}

impl Mentions {
    /// Where a backslash escapes depends on `sql_mode`, so a query is read in each way. A name too
    /// many costs only a needless reload.
    fn of(text: &str, is_view: bool) -> Self {
        let mut mentions = Self::default();
        let readings = ["'\"", "'", ""];
        let count = if !is_view && text.contains('\\') { readings.len() } else { 1 };
        readings[..count].iter().for_each(|escaping| mentions.add(&tokens(text, escaping)));
        mentions
    }

    fn add(&mut self, tokens: &[Token]) {
        let (mut level, mut outer) = (Level::default(), Vec::new());
        // `Some` where a table may come next, and true where nothing else but a subquery can.
        let (mut expected, mut at) = (None, 0);
        while let Some(token) = tokens.get(at) {
            let follows = |keyword| at > 0 && tokens[at - 1].is(keyword);
            let is_any = |keywords: &[&str]| keywords.iter().any(|keyword| token.is(keyword));
            // The server reads `1e0FROM` as two words.
            let ends_in_from = matches!(token, Token::Word(word)
                if word.starts_with(|c: char| c.is_ascii_digit()) && word.to_lowercase().ends_with("from"));
            let mut length = 1;
            expected = match token {
                Token::Sign('(' | '{') => {
                    outer.push(level);
                    level = Level { selects: false, in_from: expected.is_some() };
                    expected
                }
                Token::Sign(')' | '}') => {
                    level = outer.pop().unwrap_or_default();
                    None
                }
                Token::Sign(',') => level.in_from.then_some(false),
                _ if token.is("SELECT") => {
                    level = Level { selects: true, in_from: false };
                    None
                }
                _ if level.selects && (token.is("FROM") || ends_in_from) => {
                    level.in_from = true;
                    Some(true)
                }
                _ if is_any(&["JOIN", "STRAIGHT_JOIN"]) => Some(level.in_from),
                _ if token.is("OJ") && at > 0 && tokens[at - 1] == Token::Sign('{') => expected,
                _ if token.is("WHERE") || (is_any(&["GROUP", "ORDER"]) && !follows("FOR")) => {
                    level.in_from = false;
                    None
                }
                _ => {
                    self.has_hidden_code |= *token == Token::Hidden;
                    // A dot starts a name only where a table can be: elsewhere it may end a number.
                    let starts = expected.is_some() || *token != Token::Sign('.');
                    if let Some((name, taken)) = Name::starting(&tokens[at..]).filter(|_| starts) {
                        length = self.note(name, &tokens[at..], taken, expected);
                    }
                    None
                }
            };
            at += length;
        }
    }

    /// Notes the name that `tokens` start with, and returns how many of them to pass over.
    fn note(
        &mut self,
        name: Name,
        tokens: &[Token],
        taken: usize,
        expected: Option<bool>,
    ) -> usize {
        if matches!(&tokens[0], Token::Word(word) if word.bytes().all(|byte| byte.is_ascii_digit()))
        {
            return 1;
        }
        if tokens.get(taken) == Some(&Token::Sign('(')) {
            self.calls.insert((name.clone(), matches!(tokens[taken - 1], Token::Quoted(_))));
        }
        self.tables.extend(expected.map(|is_table| (name, is_table)));
        // The third part of a column's name may be spelt like a keyword.
        if tokens.get(taken) == Some(&Token::Sign('.')) { taken + 2 } else { taken }
    }
}

#[test]
fn names_are_found_wherever_a_table_can_stand() {
    let check = |sql: &str, expected: &[&str]| {
        let names = Mentions::of(sql, false).tables.into_iter().map(|(name, _)| name.table);
        let found: BTreeSet<_> = names.filter(|name| name.len() == 1).collect();
        assert_eq!(Vec::from_iter(found), expected, "{sql}");
    };
    check(
        "SELECT x, y FROM a, (b JOIN `c` ON (x = y)), s.d z WHERE f(x, y) ORDER BY x, y",
        &["a", "b", "c", "d"],
    );
    check(
        "select (select 1 from a), extract(year from x) from (select y from b) z, c",
        &["a", "b", "c"],
    );
    check("SELECT 'FROM x', 1.FROM/* JOIN y */a -- , z\n, \"b\" # , y", &["a", "b"]);
    check(
        "SELECT 1 FROM a USE INDEX FOR ORDER BY (x), b JOIN c ON s.b.where = b.order, .d",
        &["a", "b", "c", "d"],
    );
    check("SELECT 1e0from { OJ a LEFT JOIN b ON x } STRAIGHT_JOIN c", &["a", "b", "c"]);
    check(r"SELECT '\' FROM a -- ' FROM b", &["a", "b"]);
}
