//! Tells from a statement's text which tables it writes.
//!
//! This knows reads, and the shapes of the writes that Diesel builds. Any other may write anything.

/// The first words of statements that commit nothing.
const HARMLESS: [&str; 11] = [
    "select",
    "values",
    "show",
    "set",
    "reset",
    "pragma",
    "begin",
    "savepoint",
    "rollback",
    "notify",
    "listen",
];

/// With one of these in it, a statement that starts with `WITH` is no plain read.
const WRITING: [&str; 5] = ["insert", "update", "delete", "merge", "replace"];

#[derive(Debug, PartialEq)]
pub(super) enum Written {
    /// The tables with these names, in lower case and without their schemas.
    Tables(Vec<String>),
    Anything,
}

impl Written {
    pub(super) const NOTHING: Self = Self::Tables(Vec::new());

    /// A semicolon in a string only makes one more piece, which is most likely not understood.
    pub(super) fn by(script: &str, is_in_transaction: bool) -> Self {
        let mut written = Self::NOTHING;
        for piece in script.split(';').filter(|piece| !piece.trim().is_empty()) {
            written.add(Self::by_one(piece, is_in_transaction).unwrap_or(Self::Anything));
        }
        written
    }

    pub(super) fn is_nothing(&self) -> bool {
        *self == Self::NOTHING
    }

    pub(super) fn add(&mut self, other: Self) {
        match (&mut *self, other) {
            (Self::Tables(known), Self::Tables(mut new)) => {
                new.retain(|name| !known.contains(name));
                known.append(&mut new);
            }
            _ => *self = Self::Anything,
        }
    }

    /// A topic starts with its table's full name, quoted where need be.
    pub(super) fn may_include(&self, topic: &str) -> bool {
        let Self::Tables(names) = self else { return true };
        let mut table = topic.split('\0').next().unwrap_or_default();
        !table.is_empty() && take_name(&mut table).is_none_or(|name| names.contains(&name))
    }

    fn by_one(sql: &str, is_in_transaction: bool) -> Option<Self> {
        let rest = &mut skip_comments(sql)?.trim_start_matches(['(', ' ']);
        let (verb, is_atomic_block) =
            (take_word(rest), starts_with_word(rest, &["not", "statement"]));
        let is = |word: &str| verb.eq_ignore_ascii_case(word);
        // Behind Diesel's back, this leaves the later writes to commit by themselves.
        if is("rollback") && is_in_transaction && !has_word(rest, &["to"]) {
            return None;
        }
        if (HARMLESS.into_iter().any(is) && !is_atomic_block)
            || (is("release") && is_in_transaction)
        {
            return Some(Self::NOTHING);
        }
        if is("with") {
            return (!has_word(rest, &WRITING)).then_some(Self::NOTHING);
        }
        let (preposition, followers): (_, &[_]) = match () {
            () if is("insert") || is("replace") => {
                ("into", &["", "values", "default", "select", "as"])
            }
            () if is("update") => ("", &["set"]),
            () if is("delete") => ("from", &["", "where", "returning"]),
            () => return None,
        };
        while starts_with_word(rest, &["or", "ignore", "replace"]) {
            take_word(rest);
        }
        if !preposition.is_empty() && !take_word(rest).eq_ignore_ascii_case(preposition) {
            return None;
        }
        let name = take_name(rest)?;
        let is_alone = starts_with_word(rest, followers) && !rest.trim_start().starts_with(',');
        is_alone.then(|| Self::Tables(vec![name]))
    }
}

pub(super) fn returns_rows(sql: &str) -> bool {
    has_word(sql, &["returning"])
}

fn skip_comments(mut sql: &str) -> Option<&str> {
    loop {
        sql = sql.trim_start();
        sql = match sql.get(..2) {
            Some("--") => sql.split_once('\n')?.1,
            Some("/*") => sql.split_once("*/")?.1,
            _ => return Some(sql),
        };
    }
}

fn is_letter(letter: char) -> bool {
    letter.is_ascii_alphanumeric() || matches!(letter, '_' | '$' | '\u{80}'..)
}

/// The next word, which is empty if something else comes first.
fn take_word<'a>(rest: &mut &'a str) -> &'a str {
    let text = rest.trim_start();
    let word;
    (word, *rest) = text.split_at(text.find(|next| !is_letter(next)).unwrap_or(text.len()));
    word
}

fn starts_with_word(mut sql: &str, words: &[&str]) -> bool {
    let next = take_word(&mut sql);
    words.iter().any(|word| word.eq_ignore_ascii_case(next))
}

fn has_word(sql: &str, words: &[&str]) -> bool {
    sql.split(|next| !is_letter(next)).any(|piece| starts_with_word(piece, words))
}

/// The last part of the next name, in lower case, unless it has a quote in it.
fn take_name(rest: &mut &str) -> Option<String> {
    loop {
        let (text, part);
        text = rest.trim_start();
        match text.chars().next()? {
            quote @ ('"' | '`') => (part, *rest) = text[1..].split_once(quote)?,
            _ => part = take_word(rest),
        }
        match rest.trim_start().strip_prefix('.') {
            Some(after) => *rest = after,
            None if part.is_empty() || rest.starts_with(['"', '`']) => return None,
            None => return Some(part.to_lowercase()),
        }
    }
}

#[test]
fn each_statement_writes_its_target_or_else_anything() {
    let check = |sql, tables: Option<&[&str]>| {
        let names = |tables: &[&str]| tables.iter().map(|name| name.to_string()).collect();
        let expected = tables.map_or(Written::Anything, |tables| Written::Tables(names(tables)));
        assert_eq!(Written::by(sql, false), expected, "{sql}");
    };
    check("/* why */ SELECT a FROM t FOR UPDATE;", Some(&[]));
    check("WITH x AS (SELECT 1) SELECT * FROM x", Some(&[]));
    check("UPDATE \"app\".\"Users\" SET a = (SELECT b FROM u)", Some(&["users"]));
    check("INSERT OR REPLACE INTO `a b` (`c`) VALUES (?)", Some(&["a b"]));
    check("delete from t; insert into u values (1)", Some(&["t", "u"]));
    for unknown in [
        "WITH x AS (DELETE FROM t RETURNING 1) SELECT * FROM x",
        "UPDATE t, u SET u.a = 1",
        "DELETE FROM t, u USING t JOIN u",
        "UPDATE ONLY t SET a = 1",
        "UPDATE \"a\"\"b\" SET c = 1",
        "SET STATEMENT a = 1 FOR DELETE FROM t",
        "SELECT 1; COMMIT",
        "TRUNCATE t",
        "/* é",
    ] {
        check(unknown, None);
    }
    let in_transaction = ["ROLLBACK", "ROLLBACK TO SAVEPOINT a"].map(|sql| Written::by(sql, true));
    assert_eq!(in_transaction, [Written::Anything, Written::NOTHING]);
    let written = Written::by("DELETE FROM Users", false);
    assert!(written.may_include("public.users\0id") && written.may_include("`users`"));
    assert!(!written.may_include("users.posts\0users") && !written.may_include("\0users"));
}
