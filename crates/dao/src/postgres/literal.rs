//! Text as SQL.

use std::fmt::Write;

/// Quotes text with dollars, under a tag that it does not contain.
pub(super) fn literal(text: &str) -> String {
    let mut tag = "$q".to_owned();
    while text.contains(&tag) {
        tag.push('q');
    }
    format!("{tag}${text}{tag}$")
}

/// Quotes text in ASCII, which reads the same under any client encoding.
pub(super) fn ascii_literal(text: &str) -> String {
    let mut quoted = "E'".to_owned();
    for next in text.chars() {
        let _ = match next {
            '\'' | '\\' => write!(quoted, "{next}{next}"),
            ' '..='~' => write!(quoted, "{next}"),
            _ => write!(quoted, "\\U{:08X}", u32::from(next)),
        };
    }
    quoted + "'"
}

/// An array of texts.
pub(super) fn array(texts: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    let texts: Vec<_> = texts.into_iter().map(|text| literal(text.as_ref())).collect();
    format!("ARRAY[{}]::text[]", texts.join(", "))
}
