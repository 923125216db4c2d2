//! The names of tables and functions.

use std::fmt;

use sqlparser::tokenizer::Token;

use super::Family;
use crate::parse::Grammar;
use crate::sql::Sql;

/// A table's name, and its database unless that is the connection's own.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Name {
    pub(super) schema: Option<String>,
    pub(super) table: String,
}

pub(super) const GRAMMAR: Grammar = Grammar {
    dialect: &sqlparser::dialect::MySqlDialect {},
    lowers_names: (false, false),
    placeholder: '?',
    pipes_may_be_or: true,
};

pub(super) fn quote(name: &str) -> String {
    format!("`{}`", name.replace('`', "``"))
}

/// Text as SQL. What a backslash means depends on `sql_mode`, so text that has one is written in hex.
pub(super) fn literal(text: &str) -> String {
    if text.contains('\\') {
        let hex: String = text.bytes().map(|byte| format!("{byte:02x}")).collect();
        format!("_utf8mb4 X'{hex}'")
    } else {
        format!("'{}'", text.replace('\'', "''"))
    }
}

impl Name {
    pub(super) fn parse(text: &str) -> Option<Self> {
        let tokens = GRAMMAR.tokens(text)?;
        Self::ending(&tokens)
            .filter(|name| tokens.len() == if name.schema.is_some() { 3 } else { 1 })
    }

    /// The name that `tokens` end with. What is in double quotes is one under `ANSI_QUOTES`.
    pub(super) fn ending(tokens: &[Token]) -> Option<Self> {
        let text = |token: &Token| match token {
            Token::Word(word) => Some(word.value.clone()),
            Token::DoubleQuotedString(text) => Some(text.clone()),
            _ => None,
        };
        Some(match tokens {
            [.., schema, Token::Period, table] => {
                Self { schema: text(schema), table: text(table)? }
            }
            _ => Self { schema: None, table: text(tokens.last()?)? },
        })
    }

    /// Narrows a query on the catalog to this table. With both parts given, the server opens just
    /// that table.
    pub(super) fn filter<DB: Family>(&self, sql: Sql<DB>) -> Sql<DB> {
        self.bind_schema(sql.text(" WHERE table_schema = "))
            .text(" AND table_name = ")
            .bind(&*self.table)
    }

    pub(super) fn bind_schema<DB: Family>(&self, sql: Sql<DB>) -> Sql<DB> {
        match &self.schema {
            Some(schema) => sql.bind(&**schema),
            None => sql.text("database()"),
        }
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(schema) = &self.schema {
            write!(f, "{}.", quote(schema))?;
        }
        f.write_str(&quote(&self.table))
    }
}
