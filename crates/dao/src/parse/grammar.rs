use sqlparser::dialect::Dialect;
use sqlparser::tokenizer::{Token, Tokenizer};

/// How a database's SQL is read.
#[derive(Clone, Copy, Debug)]
pub struct Grammar {
    pub(crate) dialect: &'static (dyn Dialect + Sync),
    /// Whether names are taken in lower case: without quotes, and with them.
    pub(crate) lowers_names: (bool, bool),
    /// What a value's number follows.
    pub(crate) placeholder: char,
    /// Whether `||` may mean `OR`.
    pub(crate) pipes_may_be_or: bool,
}

impl Grammar {
    /// The tokens of some SQL, without spaces and comments.
    pub(crate) fn tokens(&self, sql: &str) -> Option<Vec<Token>> {
        let mut tokens = Tokenizer::new(self.dialect, sql).tokenize().ok()?;
        tokens.retain(|token| !matches!(token, Token::Whitespace(_)));
        Some(tokens)
    }
}
