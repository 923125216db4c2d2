//! Takes apart a `CREATE INDEX` statement, the only place where SQLite keeps an index's expressions.

/// The indexed terms without their sort order, and the `WHERE` condition if there is one.
pub(super) fn terms_and_condition(sql: &str) -> (Vec<String>, Option<String>) {
    let (mut terms, mut term, mut depth) = (Vec::new(), String::new(), 0usize);
    let mut pieces = Pieces(sql);
    for piece in pieces.by_ref() {
        match (piece, depth) {
            ("(", 0) => depth = 1,
            (_, 0) => {}
            ("," | ")", 1) => {
                terms.push(without_order(&std::mem::take(&mut term)).to_owned());
                if piece == ")" {
                    break;
                }
            }
            _ => {
                depth = depth + usize::from(piece == "(") - usize::from(piece == ")");
                term.push_str(piece);
            }
        }
    }
    let rest: String = pieces.collect();
    (terms, rest.trim().get("WHERE".len()..).map(|condition| condition.trim().to_owned()))
}

fn without_order(term: &str) -> &str {
    let term = term.trim();
    let start = term.rfind(|c: char| c.is_whitespace() || c == ')').map_or(0, |at| at + 1);
    let is_order =
        |word: &str| ["ASC", "DESC"].iter().any(|order| order.eq_ignore_ascii_case(word));
    if start > 0 && term.get(start..).is_some_and(is_order) { term[..start].trim() } else { term }
}

/// Yields single characters, whole quoted texts, and a space for each comment.
struct Pieces<'a>(&'a str);

impl<'a> Iterator for Pieces<'a> {
    type Item = &'a str;

    fn next(&mut self) -> Option<&'a str> {
        const PAIRS: [(&str, &str); 6] =
            [("--", "\n"), ("/*", "*/"), ("'", "'"), ("\"", "\""), ("`", "`"), ("[", "]")];
        let text = self.0;
        let pair = PAIRS.iter().find(|(open, _)| text.starts_with(open));
        let length = match pair {
            Some((open, close)) => text[open.len()..]
                .find(close)
                .map_or(text.len(), |at| open.len() + at + close.len()),
            None => text.chars().next()?.len_utf8(),
        };
        self.0 = &text[length..];
        Some(if pair.is_some_and(|(open, _)| open.len() == 2) { " " } else { &text[..length] })
    }
}

#[cfg(test)]
mod tests {
    use super::terms_and_condition;

    #[test]
    fn splits_at_top_level_commas_only() {
        let sql = "CREATE UNIQUE INDEX \"a(\" ON t (substr(x, 1, 2) DESC, /* , */ ',' || desc_ \
                   , y COLLATE NOCASE asc) where z > 0 -- why";
        let (terms, condition) = terms_and_condition(sql);
        assert_eq!(terms, ["substr(x, 1, 2)", "',' || desc_", "y COLLATE NOCASE"]);
        assert_eq!(condition.as_deref(), Some("z > 0"));
        assert_eq!(terms_and_condition("CREATE INDEX i ON t(a)"), (vec!["a".to_owned()], None));
    }
}
