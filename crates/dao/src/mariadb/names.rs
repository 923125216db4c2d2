//! Reads names out of SQL text.

use std::fmt;

use diesel::mariadb::Mariadb;

use crate::dialect::Dialect;
use crate::sql::Sql;

/// A table's name, and its database unless that is the connection's own.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Name {
    pub(super) schema: Option<String>,
    pub(super) table: String,
}

#[derive(Debug, PartialEq)]
pub(super) enum Token {
    /// A keyword, a number or a name.
    Word(String),
    /// A name in backticks, or what is in double quotes, which is a name under `ANSI_QUOTES`.
    Quoted(String),
    Text,
    /// The start of a comment that the server may run.
    Hidden,
    Sign(char),
}

impl Name {
    pub(super) fn parse(text: &str) -> Option<Self> {
        let tokens = tokens(text, "");
        Self::starting(&tokens).filter(|(_, length)| *length == tokens.len()).map(|(name, _)| name)
    }

    /// The name that `tokens` start with, and how many of them it takes.
    pub(super) fn starting(tokens: &[Token]) -> Option<(Self, usize)> {
        let text = |token: &Token| match token {
            Token::Word(text) | Token::Quoted(text) => Some(text.clone()),
            _ => None,
        };
        Some(match tokens {
            [Token::Sign('.'), table, ..] => (Self { schema: None, table: text(table)? }, 2),
            [schema, Token::Sign('.'), table, ..] => {
                (Self { schema: Some(text(schema)?), table: text(table)? }, 3)
            }
            _ => (Self { schema: None, table: text(tokens.first()?)? }, 1),
        })
    }

    /// Narrows a query on the catalog to this table. With both parts given, the server opens just
    /// that table.
    pub(super) fn filter(&self, sql: Sql<Mariadb>) -> Sql<Mariadb> {
        self.bind_schema(sql.text(" WHERE table_schema = "))
            .text(" AND table_name = ")
            .bind(&*self.table)
    }

    pub(super) fn bind_schema(&self, sql: Sql<Mariadb>) -> Sql<Mariadb> {
        match &self.schema {
            Some(schema) => sql.bind(&**schema),
            None => sql.text("database()"),
        }
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(schema) = &self.schema {
            write!(f, "{}.", Mariadb::quote(schema))?;
        }
        f.write_str(&Mariadb::quote(&self.table))
    }
}

impl Token {
    pub(super) fn is(&self, keyword: &str) -> bool {
        matches!(self, Self::Word(word) if word.eq_ignore_ascii_case(keyword))
    }
}

/// Splits SQL, leaving out comments. A backslash escapes inside the quotes in `escaping`.
pub(super) fn tokens(sql: &str, escaping: &str) -> Vec<Token> {
    let is_word = |c: char| c.is_ascii_alphanumeric() || matches!(c, '_' | '$' | '\u{80}'..);
    let (mut rest, mut tokens) = (sql, Vec::new());
    while let Some(first) = rest.chars().next() {
        let after = &rest[first.len_utf8()..];
        let past = |end: &str| rest[2..].split_once(end).map_or("", |(_, rest)| rest);
        let is_dashes = rest.strip_prefix("--").is_some_and(|rest| rest.starts_with(|c| c <= ' '));
        rest = match first {
            _ if first == '#' || is_dashes => after.split_once('\n').map_or("", |(_, rest)| rest),
            _ if rest.starts_with("/*") => {
                if rest.starts_with("/*!") || rest.starts_with("/*M!") {
                    tokens.push(Token::Hidden);
                }
                past("*/")
            }
            '\'' | '"' | '`' => {
                let (text, rest) = quoted(after, first, escaping.contains(first));
                tokens.push(if first == '\'' { Token::Text } else { Token::Quoted(text) });
                rest
            }
            _ if is_word(first) => {
                let (word, rest) = rest.split_at(rest.find(|c| !is_word(c)).unwrap_or(rest.len()));
                tokens.push(Token::Word(word.to_owned()));
                rest
            }
            _ => {
                tokens.extend((first > ' ').then_some(Token::Sign(first)));
                after
            }
        };
    }
    tokens
}

/// The text up to the closing quote, and what follows that.
fn quoted(sql: &str, quote: char, escapes: bool) -> (String, &str) {
    let (mut text, mut chars) = (String::new(), sql.chars());
    while let Some(next) = chars.next() {
        if (next == '\\' && escapes) || (next == quote && chars.as_str().starts_with(quote)) {
            text.extend(chars.next());
        } else if next == quote {
            break;
        } else {
            text.push(next);
        }
    }
    (text, chars.as_str())
}
