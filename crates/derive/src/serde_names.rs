//! Reads from `#[serde(..)]` the names that a field goes by.

use syn::meta::ParseNestedMeta;
use syn::{Attribute, LitStr, Result, Token};

use crate::attributes::{for_each, skip};

pub(crate) struct SerdeNames {
    pub(crate) written_as: String,
    pub(crate) is_hidden: bool,
    pub(crate) read_as: Vec<String>,
}

/// A setting for writing, and one for reading.
type Both = [Option<String>; 2];

impl SerdeNames {
    /// What is wrong with an attribute is left for serde to report.
    pub(crate) fn parse(name: &str, on_struct: &[Attribute], on_field: &[Attribute]) -> Self {
        let (mut rules, mut renames, mut aliases) = (Both::default(), Both::default(), Vec::new());
        let (mut is_hidden, mut is_unnamed) = (false, false);
        let _ = for_each(on_struct, "serde", |option, meta| match option {
            "rename_all" => both(&mut rules, meta),
            _ => skip(meta),
        });
        let _ = for_each(on_field, "serde", |option, meta| {
            is_hidden |= matches!(option, "skip" | "skip_serializing");
            is_unnamed |= matches!(option, "skip" | "skip_deserializing" | "flatten");
            match option {
                "rename" => both(&mut renames, meta),
                "alias" => text(meta).map(|alias| aliases.push(alias)),
                _ => skip(meta),
            }
        });
        let [written_as, read_as] = [0, 1]
            .map(|way| renames[way].take().unwrap_or_else(|| recased(name, rules[way].as_deref())));
        let read_as = [read_as].into_iter().chain(aliases).filter(|_| !is_unnamed).collect();
        Self { written_as, is_hidden, read_as }
    }
}

fn both(slots: &mut Both, meta: &ParseNestedMeta<'_>) -> Result<()> {
    if meta.input.peek(Token![=]) {
        return text(meta).map(|text| slots.fill(Some(text)));
    }
    meta.parse_nested_meta(|way| {
        text(&way).map(|text| slots[usize::from(way.path.is_ident("deserialize"))] = Some(text))
    })
}

fn text(meta: &ParseNestedMeta<'_>) -> Result<String> {
    Ok(meta.value()?.parse::<LitStr>()?.value())
}

fn recased(name: &str, rule: Option<&str>) -> String {
    let first = |word: &str, case: fn(&char) -> char| -> String {
        word.chars().take(1).map(|letter| case(&letter)).chain(word.chars().skip(1)).collect()
    };
    let pascal: String =
        name.split('_').map(|word| first(word, char::to_ascii_uppercase)).collect();
    match rule.unwrap_or_default() {
        "UPPERCASE" | "SCREAMING_SNAKE_CASE" => name.to_ascii_uppercase(),
        "PascalCase" => pascal,
        "camelCase" => first(&pascal, char::to_ascii_lowercase),
        "kebab-case" => name.replace('_', "-"),
        "SCREAMING-KEBAB-CASE" => name.to_ascii_uppercase().replace('_', "-"),
        _ => name.to_owned(),
    }
}
