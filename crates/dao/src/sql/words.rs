//! The words in a piece of SQL, for finding what may make its answer change by itself.
//!
//! This is no parser. It reads inside strings and comments too, so no quoting rule can hide a word
//! from it. A word too many costs only speed.

use diesel::query_builder::QueryFragment;

use super::copy::text_of;
use crate::dialect::Dialect;

/// A query or a condition, with the values that it binds.
#[derive(Clone, Debug)]
pub struct Words {
    sql: String,
    /// As `Debug` prints them, in lower case.
    values: String,
}

/// A run of letters, digits and underscores.
pub(crate) struct Word<'a> {
    pub(crate) text: &'a str,
    /// Whether it opens a quoted name or follows a dot, and so is no keyword.
    is_name: bool,
    /// What follows the parenthesis, if one comes next.
    arguments: Option<&'a str>,
}

impl Words {
    pub(crate) fn of<DB: Dialect>(query: &dyn QueryFragment<DB>) -> daytank_model::Result<Self> {
        let (sql, whole) = (text_of(query)?, diesel::debug_query::<DB, _>(&query).to_string());
        let values = whole.strip_prefix(&sql).unwrap_or(&whole).to_lowercase();
        Ok(Self { sql, values })
    }

    pub(crate) fn of_text(sql: &str) -> Self {
        Self { sql: sql.to_owned(), values: String::new() }
    }

    pub(crate) fn sql(&self) -> &str {
        &self.sql
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = Word<'_>> {
        words(&self.sql)
    }

    /// The first of these lower-case words that stands unquoted.
    pub(crate) fn keyword<'k>(&self, keywords: &[&'k str]) -> Option<&'k str> {
        self.iter().filter(|word| !word.is_name).find_map(|word| word.among(keywords))
    }

    /// Whether a bound value has one of these lower-case words.
    pub(crate) fn binds_any(&self, wanted: &[&str]) -> bool {
        words(&self.values).any(|word| word.among(wanted).is_some())
    }
}

impl Word<'_> {
    pub(crate) fn among<'k>(&self, words: &[&'k str]) -> Option<&'k str> {
        words.iter().copied().find(|word| word.eq_ignore_ascii_case(self.text))
    }

    pub(crate) fn is_call(&self) -> bool {
        self.arguments.is_some()
    }

    /// How many arguments it is called with.
    pub(crate) fn argument_count(&self) -> usize {
        let (mut depth, mut count, mut quote) = (0, 0, None);
        for next in self.arguments.unwrap_or_default().chars() {
            match (quote, next) {
                (Some(open), _) => quote = (next != open).then_some(open),
                (_, ')') if depth == 0 => break,
                (_, ',') if depth == 0 => count += 1,
                (_, '\'' | '"' | '`') => quote = Some(next),
                (_, '(') => depth += 1,
                (_, ')') => depth -= 1,
                _ => {}
            }
            count = count.max(usize::from(!next.is_whitespace()));
        }
        count
    }
}

fn words(text: &str) -> impl Iterator<Item = Word<'_>> {
    let is_letter = |c: char| c.is_ascii_alphanumeric() || matches!(c, '_' | '$' | '\u{80}'..);
    let mut end = 0;
    std::iter::from_fn(move || {
        let start = end + text[end..].find(is_letter)?;
        end = text[start..].find(|c| !is_letter(c)).map_or(text.len(), |length| start + length);
        let rest = text[end..].trim_start_matches(['"', '`', ']']).trim_start();
        // A comment may stand between a function and its parenthesis.
        let is_comment = ["/*", "--", "#"].iter().any(|sign| rest.starts_with(sign));
        Some(Word {
            text: &text[start..end],
            is_name: text[..start].ends_with(['"', '`', '.']),
            arguments: rest.strip_prefix('(').or(is_comment.then_some("")),
        })
    })
}

#[test]
fn calls_are_found_with_their_arguments() {
    let sql = "SELECT \"now\" (), f(g(1, 2), ',)'), h/**/(1), `t`.`date` FROM t";
    let calls = words(sql).filter(Word::is_call).map(|word| (word.text, word.argument_count()));
    assert_eq!(Vec::from_iter(calls), [("now", 0), ("f", 2), ("g", 2), ("h", 0)]);
}
