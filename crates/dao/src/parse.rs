//! Parses a query into the little that Daytank needs of it: where it reads tables, and under which
//! conditions.

mod grammar;
mod outline;
mod predicate;

use sqlparser::keywords::Keyword;
use sqlparser::parser::Parser;
use sqlparser::tokenizer::{Token, Tokenizer};

pub(crate) use self::grammar::Grammar;
pub(crate) use self::outline::{Block, Outline};
pub(crate) use self::predicate::{Name, Operand, Predicate};

/// The parser and its syntax tree recurse, so they get a thread with room for what is let through.
const STACK_BYTES: usize = 128 << 20;
const MOST_NESTING: usize = 200;
const MOST_OPERATORS: usize = 4000;

/// The outline of one query, unless the database might read it in another way.
pub(crate) fn outline(grammar: &Grammar, sql: &str) -> Option<Outline> {
    // Whether a backslash escapes a quote depends on a setting.
    (!sql.contains("\\'") && !sql.contains("\\\"")).then(|| outline_with_escapes(grammar, sql))?
}

/// The same for text that the database itself has written.
pub(crate) fn outline_with_escapes(grammar: &Grammar, sql: &str) -> Option<Outline> {
    let mut tokens = Tokenizer::new(grammar.dialect, sql).tokenize().ok()?;
    let is_operator = |token: &&Token| match token {
        Token::Word(word) => word.keyword != Keyword::NoKeyword,
        Token::Whitespace(_) | Token::Comma | Token::Period | Token::Placeholder(_) => false,
        token => !matches!(token, Token::Number(..) | Token::SingleQuotedString(_)),
    };
    // MariaDB runs some comments, and reads `1e0FROM` as two words. `TABLE t` hides its table.
    let misleads = |token: &Token| {
        matches!(token, Token::Word(word) if word.quote_style.is_none()
                && (word.keyword == Keyword::TABLE || word.value.starts_with(|c: char| c.is_ascii_digit())))
    };
    if tokens.iter().filter(is_operator).count() > MOST_OPERATORS
        || tokens.iter().any(misleads)
        || has_hidden_code(sql)
    {
        return None;
    }
    let values = number_placeholders(grammar, &mut tokens);
    let parse = move || {
        let parser = Parser::new(grammar.dialect).with_recursion_limit(MOST_NESTING);
        Outline::of(&parser.with_tokens(tokens).parse_statements().ok()?, grammar, values)
    };
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().name("daytank-parse".into());
        thread.stack_size(STACK_BYTES).spawn_scoped(scope, parse).ok()?.join().ok()?
    })
}

/// Respells each as `$n`, and gives the greatest number, unless the numbering is in doubt.
fn number_placeholders(grammar: &Grammar, tokens: &mut [Token]) -> Option<usize> {
    let (mut bare, mut greatest, mut is_sure) = (0, 0, true);
    for token in tokens {
        let Token::Placeholder(text) = token else { continue };
        let number = match text.strip_prefix(grammar.placeholder) {
            Some("") => {
                bare += 1;
                Some(bare)
            }
            digits => digits
                .and_then(|it| it.parse::<usize>().ok())
                .inspect(|&it| greatest = it.max(greatest)),
        };
        is_sure &= number.is_some();
        *text = format!("${}", number.unwrap_or_default());
    }
    (is_sure && bare.min(greatest) == 0).then_some(bare.max(greatest))
}

/// Whether it may have a comment that MariaDB runs.
pub(crate) fn has_hidden_code(sql: &str) -> bool {
    sql.contains("/*!") || sql.contains("/*M!")
}
