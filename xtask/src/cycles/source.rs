//! Reads a crate's modules, with what each imports and names.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use proc_macro2::{TokenStream, TokenTree};
use syn::punctuated::Punctuated;
use syn::visit::{self, Visit};
use syn::{Attribute, Item, ItemMod, Meta, Token, UseTree};

/// The names from the crate's root down to a module.
pub(super) type ModulePath = Vec<String>;

pub(super) type Modules = BTreeMap<ModulePath, Module>;

#[derive(Default)]
pub(super) struct Module {
    /// Its file, from the folder of the crate's root.
    pub(super) file: String,
    /// The names that it defines.
    pub(super) items: BTreeSet<String>,
    /// The path behind each name that a `use` brings in.
    pub(super) imports: BTreeMap<String, Vec<String>>,
    /// The paths that are imported with `*`.
    pub(super) globs: Vec<Vec<String>>,
    pub(super) mentions: Vec<Mention>,
}

/// A path as it is written.
pub(super) struct Mention {
    pub(super) path: Vec<String>,
    pub(super) is_import: bool,
}

/// Every module outside tests, whatever features it needs.
pub(super) fn read(root: &Path) -> Result<Modules> {
    let folder = root.parent().context("a crate's root is in a folder")?;
    let mut reader = Reader { folder, modules: Modules::new() };
    reader.file(Vec::new(), root)?;
    Ok(reader.modules)
}

struct Reader<'a> {
    folder: &'a Path,
    modules: Modules,
}

impl Reader<'_> {
    fn file(&mut self, path: ModulePath, file: &Path) -> Result<()> {
        let reading = || format!("reading {}", file.display());
        let text = fs::read_to_string(file).with_context(reading)?;
        self.items(path, file, &syn::parse_file(&text).with_context(reading)?.items)
    }

    fn items(&mut self, path: ModulePath, file: &Path, items: &[Item]) -> Result<()> {
        let shown = file.strip_prefix(self.folder).unwrap_or(file).display().to_string();
        let mut module = Module { file: shown, ..Module::default() };
        for item in items {
            module.items.extend(name_of(item));
            match item {
                Item::Mod(inner) if is_for_tests(&inner.attrs) => {}
                Item::Mod(inner) => self.inner(&path, file, inner)?,
                item => module.visit_item(item),
            }
        }
        self.modules.insert(path, module);
        Ok(())
    }

    fn inner(&mut self, parent: &[String], file: &Path, inner: &ItemMod) -> Result<()> {
        let path = [parent, &[inner.ident.to_string()]].concat();
        if let Some((_, items)) = &inner.content {
            return self.items(path, file, items);
        }
        let stem = self.folder.join(PathBuf::from_iter(&path));
        let nested = stem.join("mod.rs");
        self.file(path, &if nested.exists() { nested } else { stem.with_extension("rs") })
    }
}

impl Module {
    fn import(&mut self, mut path: Vec<String>, tree: &UseTree) {
        let (last, alias) = match tree {
            UseTree::Path(step) => {
                path.push(step.ident.to_string());
                return self.import(path, &step.tree);
            }
            UseTree::Group(group) => {
                return group.items.iter().for_each(|tree| self.import(path.clone(), tree));
            }
            UseTree::Glob(_) => {
                self.globs.push(path.clone());
                return self.mentions.push(Mention { path, is_import: true });
            }
            UseTree::Name(name) => (&name.ident, None),
            UseTree::Rename(rename) => (&rename.ident, Some(rename.rename.to_string())),
        };
        path.extend((last != "self").then(|| last.to_string()));
        self.imports.extend(alias.or(path.last().cloned()).map(|name| (name, path.clone())));
        self.mentions.push(Mention { path, is_import: true });
    }

    /// Finds the paths among a macro's tokens, which need not parse as Rust.
    fn scan(&mut self, tokens: TokenStream) {
        let mut colons = 0;
        for token in tokens {
            match &token {
                TokenTree::Ident(name) => match self.mentions.last_mut().filter(|_| colons == 2) {
                    Some(mention) => mention.path.push(name.to_string()),
                    None => self.mention(vec![name.to_string()]),
                },
                TokenTree::Group(group) => self.scan(group.stream()),
                _ => {}
            }
            let is_colon = matches!(&token, TokenTree::Punct(mark) if mark.as_char() == ':');
            colons = if is_colon { colons + 1 } else { 0 };
        }
    }

    fn mention(&mut self, path: Vec<String>) {
        self.mentions.push(Mention { path, is_import: false });
    }
}

impl Visit<'_> for Module {
    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        if item.leading_colon.is_none() && !is_for_tests(&item.attrs) {
            self.import(Vec::new(), &item.tree);
        }
    }

    fn visit_item_fn(&mut self, item: &syn::ItemFn) {
        if !is_for_tests(&item.attrs) {
            visit::visit_item_fn(self, item);
        }
    }

    fn visit_item_impl(&mut self, item: &syn::ItemImpl) {
        if !is_for_tests(&item.attrs) {
            visit::visit_item_impl(self, item);
        }
    }

    fn visit_path(&mut self, path: &syn::Path) {
        if path.leading_colon.is_none() {
            self.mention(path.segments.iter().map(|segment| segment.ident.to_string()).collect());
        }
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.visit_path(&call.path);
        self.scan(call.tokens.clone());
    }
}

fn name_of(item: &Item) -> Option<String> {
    let name = match item {
        Item::Const(item) => &item.ident,
        Item::Enum(item) => &item.ident,
        Item::Fn(item) => &item.sig.ident,
        Item::Static(item) => &item.ident,
        Item::Struct(item) => &item.ident,
        Item::Trait(item) => &item.ident,
        Item::Type(item) => &item.ident,
        _ => return None,
    };
    Some(name.to_string())
}

/// Whether an item has `#[test]`, `#[cfg(test)]` or `#[cfg(all(test, ..))]`.
fn is_for_tests(attributes: &[Attribute]) -> bool {
    fn needs_test(meta: &Meta) -> bool {
        match meta {
            Meta::List(list) if list.path.is_ident("cfg") || list.path.is_ident("all") => list
                .parse_args_with(Punctuated::<Meta, Token![,]>::parse_terminated)
                .is_ok_and(|parts| parts.iter().any(needs_test)),
            meta => meta.path().is_ident("test"),
        }
    }
    attributes.iter().any(|attribute| needs_test(&attribute.meta))
}
