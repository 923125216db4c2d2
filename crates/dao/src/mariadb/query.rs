//! Finds the tables that a query reads, in its text and in that of its views.
//!
//! `EXPLAIN` gives aliases and leaves out what it optimised away, and locks can be listed only with
//! a plugin. So each name that stands where a table can is looked up in the catalog.

use std::collections::BTreeSet;

use daytank_model::{Error, ErrorKind, Result};
use diesel::MariadbConnection as Conn;
use diesel::mariadb::{Mariadb, MariadbQueryBuilder};
use diesel::query_builder::{QueryBuilder, QueryFragment};

use super::names::{Name, Token, tokens};
use crate::errors::statement_failed;
use crate::sql::Sql;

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

pub(super) fn tables_named(
    conn: &mut Conn,
    query: &dyn QueryFragment<Mariadb>,
) -> Result<Vec<String>> {
    let mut text = MariadbQueryBuilder::default();
    query.to_sql(&mut text, &Mariadb).map_err(statement_failed)?;
    let mut texts = vec![(text.finish(), None::<Name>)];
    let (mut seen, mut tables) = (BTreeSet::new(), Vec::new());
    while let Some((text, view)) = texts.pop() {
        let mentions = Mentions::of(&text, view.is_some());
        check_calls(conn, &mentions, view.is_some())?;
        for (name, is_table) in mentions.tables {
            // A view's text gives the database of every table, which tells those from its own aliases.
            if view.is_some() && name.schema.is_none() {
                continue;
            }
            let sql = Sql::new(
                "SELECT nullif(CAST(table_schema AS BINARY), CAST(database() AS BINARY)), \
                 table_name, table_type = 'VIEW' FROM information_schema.tables",
            );
            let Some((schema, table, is_view)) = name.filter(sql).first::<(_, _, i64)>(conn)?
            else {
                match view.as_ref().filter(|_| is_table) {
                    Some(view) => {
                        return Err(refusal(&format!(
                            "this user cannot see {name}, which {view} reads"
                        )));
                    }
                    None => continue,
                }
            };
            let name = Name { schema, table };
            match (seen.insert(name.clone()), is_view) {
                (false, _) => {}
                (true, 0) => tables.push(name.to_string()),
                (true, _) => texts.push((definition(conn, &name)?, Some(name))),
            }
        }
    }
    Ok(tables)
}

fn definition(conn: &mut Conn, view: &Name) -> Result<String> {
    let sql = view.filter(Sql::new("SELECT view_definition FROM information_schema.views"));
    let text = sql.first::<(String,)>(conn)?.map(|(text,)| text).filter(|text| !text.is_empty());
    text.ok_or_else(|| refusal(&format!("reading {view} needs the SHOW VIEW privilege")))
}

fn check_calls(conn: &mut Conn, mentions: &Mentions, in_view: bool) -> Result<()> {
    let stored = |name: &str| refusal(&format!("the stored function {name} may read any table"));
    if mentions.has_hidden_code {
        return Err(refusal("it has a comment that the server may run"));
    }
    // A view can call what this user cannot see, but quotes the names of stored functions alone.
    if in_view {
        let quoted = mentions.calls.iter().find(|(_, is_quoted)| *is_quoted);
        return quoted.map_or(Ok(()), |(name, _)| Err(stored(&name.to_string())));
    }
    if mentions.calls.is_empty() {
        return Ok(());
    }
    let sql = Sql::<Mariadb>::new(
        "SELECT routine_name FROM information_schema.routines WHERE routine_type = 'FUNCTION' AND ",
    );
    let schemas: BTreeSet<_> = mentions.calls.iter().map(|(name, _)| name.schema.clone()).collect();
    for schema in schemas {
        let place = Name { schema, table: String::new() };
        let functions: Vec<(String,)> =
            place.bind_schema(sql.clone().text("routine_schema = ")).load(conn)?;
        for (function,) in functions {
            let is_it = |(name, _): &(Name, bool)| {
                name.schema == place.schema && name.table.to_lowercase() == function.to_lowercase()
            };
            if mentions.calls.iter().any(is_it) {
                return Err(stored(&function));
            }
        }
    }
    Ok(())
}

fn refusal(why: &str) -> Error {
    Error::new(ErrorKind::InvalidArgument, format!("the query cannot be cached: {why}"))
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
