//! Reads `#[daytank(..)]` and the parts of `#[diesel(..)]` that matter here.

use proc_macro2::TokenTree;
use syn::meta::ParseNestedMeta;
use syn::punctuated::Punctuated;
use syn::{Attribute, Error, Expr, Ident, LitStr, Path, Result, Token, Type};

#[derive(Default)]
pub(crate) struct StructAttributes {
    pub(crate) table: Option<Path>,
    pub(crate) primary_key: Vec<Ident>,
    pub(crate) indexes: Vec<Vec<Ident>>,
    pub(crate) filter: Option<Expr>,
    pub(crate) heap_size: Option<Path>,
}

#[derive(Default)]
pub(crate) struct FieldAttributes {
    pub(crate) column: Option<Ident>,
    pub(crate) serialize_as: Option<Type>,
    pub(crate) deserialize_as: Option<Type>,
    pub(crate) embed: bool,
    pub(crate) key: bool,
    pub(crate) index: bool,
    /// The name of a `Role` other than `Plain`.
    pub(crate) role: Option<&'static str>,
    pub(crate) heap_size: Option<Path>,
}

impl StructAttributes {
    pub(crate) fn parse(attributes: &[Attribute]) -> Result<Self> {
        let (mut found, mut base_query) = (Self::default(), None);
        for_each(attributes, "diesel", |name, meta| match name {
            "table_name" => once(&mut found.table, meta),
            "base_query" => {
                base_query = Some(meta.error("`Cached` does not read this: repeat its condition as `#[daytank(filter = ..)]`"));
                skip(meta)
            }
            "primary_key" => names(meta).map(|names| found.primary_key = names),
            _ => skip(meta),
        })?;
        for_each(attributes, "daytank", |name, meta| {
            match name {
            "index" => names(meta).map(|names| found.indexes.push(names)),
            "filter" => once(&mut found.filter, meta),
            "heap_size" => once(&mut found.heap_size, meta),
            "crate" => skip(meta),
            _ => Err(meta.error(
                "unknown option for a struct: expected `index(..)`, `filter = ..`, `heap_size = ..` or `crate = ..`",
            )),
        }
        })?;
        base_query.filter(|_| found.filter.is_none()).map_or(Ok(found), Err)
    }
}

impl FieldAttributes {
    pub(crate) fn parse(attributes: &[Attribute]) -> Result<Self> {
        let (mut found, mut skipped) = (Self::default(), Vec::new());
        for_each(attributes, "diesel", |name, meta| match name {
            "skip_insertion" | "skip_update" => {
                skipped.push(name.to_owned());
                Ok(())
            }
            "column_name" => column_name(meta).map(|column| found.column = Some(column)),
            "serialize_as" => once(&mut found.serialize_as, meta),
            "deserialize_as" => once(&mut found.deserialize_as, meta),
            "embed" => {
                found.embed = true;
                Ok(())
            }
            "select_expression" => {
                Err(meta.error("each field of a cached model must be a column of its table"))
            }
            _ => skip(meta),
        })?;
        for_each(attributes, "daytank", |name, meta| {
            match name {
                "key" => found.key = true,
                "index" => found.index = true,
                "version" => found.set_role("Version", meta)?,
                "generated" => found.set_role("Generated", meta)?,
                "default" => found.set_role("Default", meta)?,
                "heap_size" => once(&mut found.heap_size, meta)?,
                _ => {
                    return Err(meta.error(
                        "unknown option for a field: expected `index`, `key`, `version`, \
                         `generated`, `default` or `heap_size = ..`",
                    ));
                }
            }
            Ok(())
        })?;
        found.role = found.role.or(match &skipped[..] {
            [] => None,
            [only] if only == "skip_insertion" => Some("Default"),
            [_] => Some("Fixed"),
            _ => Some("Generated"),
        });
        Ok(found)
    }

    fn set_role(&mut self, role: &'static str, meta: &ParseNestedMeta<'_>) -> Result<()> {
        match self.role.replace(role) {
            Some(_) => Err(meta.error("choose one of `version`, `generated` and `default`")),
            None => Ok(()),
        }
    }
}

/// The crate that a derive's output refers to.
pub(crate) fn crate_path(attributes: &[Attribute]) -> Result<Path> {
    let mut found = None;
    for_each(attributes, "daytank", |name, meta| match name {
        "crate" if found.is_none() => {
            let value = meta.value()?;
            found = Some(if value.peek(LitStr) {
                value.parse::<LitStr>()?.parse()?
            } else {
                value.parse()?
            });
            Ok(())
        }
        "crate" => Err(meta.error("this option is given twice")),
        _ => skip(meta),
    })?;
    Ok(found.unwrap_or_else(|| syn::parse_quote!(::daytank)))
}

pub(crate) fn for_each(
    attributes: &[Attribute],
    owner: &str,
    mut visit: impl FnMut(&str, &ParseNestedMeta<'_>) -> Result<()>,
) -> Result<()> {
    attributes.iter().filter(|attribute| attribute.path().is_ident(owner)).try_for_each(
        |attribute| {
            attribute.parse_nested_meta(|meta| {
                visit(&meta.path.get_ident().map(Ident::to_string).unwrap_or_default(), &meta)
            })
        },
    )
}

fn once<T: syn::parse::Parse>(slot: &mut Option<T>, meta: &ParseNestedMeta<'_>) -> Result<()> {
    if slot.is_some() {
        return Err(meta.error("this option is given twice"));
    }
    *slot = Some(meta.value()?.parse()?);
    Ok(())
}

fn names(meta: &ParseNestedMeta<'_>) -> Result<Vec<Ident>> {
    let list;
    syn::parenthesized!(list in meta.input);
    let names = Punctuated::<Ident, Token![,]>::parse_terminated(&list)?;
    if names.is_empty() {
        return Err(meta.error("name at least one field"));
    }
    Ok(names.into_iter().collect())
}

fn column_name(meta: &ParseNestedMeta<'_>) -> Result<Ident> {
    let value = meta.value()?;
    if !value.peek(LitStr) {
        return value.parse();
    }
    let text: LitStr = value.parse()?;
    text.parse()
        .or_else(|_| syn::parse_str(&format!("r#{}", text.value())))
        .map_err(|_| Error::new(text.span(), "this must be the column's name in the Diesel schema"))
}

/// Passes over an option that is only Diesel's business.
pub(crate) fn skip(meta: &ParseNestedMeta<'_>) -> Result<()> {
    let mut angle_depth = 0;
    while !meta.input.is_empty() && (angle_depth > 0 || !meta.input.peek(Token![,])) {
        if let TokenTree::Punct(mark) = meta.input.parse()? {
            angle_depth += i32::from(mark.as_char() == '<') - i32::from(mark.as_char() == '>');
        }
    }
    Ok(())
}
