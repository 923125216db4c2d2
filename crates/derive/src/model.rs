//! A struct, understood as a table's model.

use proc_macro2::TokenStream;
use quote::{format_ident, quote};
use syn::ext::IdentExt;
use syn::{Data, DeriveInput, Error, Expr, Fields, Ident, Path, Result, Type, Visibility};

use crate::attributes::{FieldAttributes, StructAttributes};
use crate::serde_names::SerdeNames;

/// The change log and index lookups have room for this many columns.
const MAX_COLUMNS: usize = 6;

pub(crate) struct Model {
    pub(crate) name: Ident,
    pub(crate) visibility: Visibility,
    pub(crate) table: Path,
    pub(crate) fields: Vec<Field>,
    /// Positions in `fields`.
    pub(crate) key: Vec<usize>,
    pub(crate) primary_key: Vec<Ident>,
    pub(crate) indexes: Vec<Vec<usize>>,
    pub(crate) filter: Option<Expr>,
    pub(crate) heap_size: Option<Path>,
}

pub(crate) struct Field {
    pub(crate) name: Ident,
    pub(crate) ty: Type,
    pub(crate) column_name: Ident,
    /// The path of the Diesel column.
    pub(crate) column: TokenStream,
    pub(crate) attributes: FieldAttributes,
    pub(crate) serde: SerdeNames,
}

impl Model {
    pub(crate) fn parse(input: &DeriveInput) -> Result<Self> {
        let mut model = Self::without_key(input)?;
        let attributes = StructAttributes::parse(&input.attrs)?;
        model.key = model.find_key(&attributes.primary_key)?;
        model.indexes = model.marked(|field| field.index).into_iter().map(|at| vec![at]).collect();
        for names in &attributes.indexes {
            let index = names.iter().map(|name| model.position(name)).collect::<Result<_>>()?;
            if model.indexes.contains(&index) {
                return Err(Error::new(names[0].span(), "this index is declared twice"));
            }
            model.indexes.push(index);
        }
        model.check()?;
        Ok(model)
    }

    /// The struct with its fields, as a part of another model needs it.
    pub(crate) fn without_key(input: &DeriveInput) -> Result<Self> {
        let name = &input.ident;
        let Data::Struct(syn::DataStruct { fields: Fields::Named(named), .. }) = &input.data else {
            return Err(Error::new(name.span(), "`Cached` needs a struct with named fields"));
        };
        if !input.generics.params.is_empty() {
            let message = "a cached model owns its data, so it cannot have generics or lifetimes";
            return Err(Error::new_spanned(&input.generics, message));
        }
        let attributes = StructAttributes::parse(&input.attrs)?;
        let table = attributes.table.unwrap_or_else(|| default_table(name).into());
        let fields = named.named.iter().map(|field| Field::parse(field, &table, &input.attrs));
        Ok(Self {
            name: name.clone(),
            visibility: input.vis.clone(),
            fields: fields.collect::<Result<_>>()?,
            table,
            key: Vec::new(),
            primary_key: if attributes.primary_key.is_empty() {
                vec![format_ident!("id")]
            } else {
                attributes.primary_key.clone()
            },
            indexes: Vec::new(),
            filter: attributes.filter,
            heap_size: attributes.heap_size,
        })
    }

    pub(crate) fn pick<'a>(&'a self, positions: &'a [usize]) -> impl Iterator<Item = &'a Field> {
        positions.iter().map(|&at| &self.fields[at])
    }

    /// The fields that are one column each, and those that are embedded. Columns go in that order.
    pub(crate) fn plain_and_embedded(&self) -> (Vec<&Field>, Vec<&Field>) {
        self.fields.iter().partition(|field| !field.attributes.embed)
    }

    /// The position of a plain field's column.
    pub(crate) fn column_of(&self, field: usize) -> usize {
        self.fields[..field].iter().filter(|field| !field.attributes.embed).count()
    }

    pub(crate) fn version(&self) -> Option<&Field> {
        self.fields.iter().find(|field| field.attributes.role == Some("Version"))
    }

    pub(crate) fn is_primary(&self, field: &Field) -> bool {
        self.primary_key.contains(&field.column_name) || self.primary_key.contains(&field.name)
    }

    /// A key made of these parts: the part itself if there is one, and else a tuple.
    pub(crate) fn key_of(&self, parts: impl Iterator<Item = TokenStream>) -> TokenStream {
        if self.key.len() == 1 { quote!(#(#parts)*) } else { quote!((#(#parts),*)) }
    }

    fn find_key(&self, primary_key: &[Ident]) -> Result<Vec<usize>> {
        let marked = self.marked(|field| field.key);
        if !marked.is_empty() {
            return Ok(marked);
        }
        if !primary_key.is_empty() {
            return primary_key.iter().map(|name| self.position(name)).collect();
        }
        self.position(&format_ident!("id")).map(|at| vec![at]).map_err(|_| {
            let message = "no key: the model has no `id`, so add `#[diesel(primary_key(..))]` or \
                           mark its key with `#[daytank(key)]`";
            Error::new(self.name.span(), message)
        })
    }

    fn marked(&self, has_mark: impl Fn(&FieldAttributes) -> bool) -> Vec<usize> {
        (0..self.fields.len()).filter(|&at| has_mark(&self.fields[at].attributes)).collect()
    }

    fn position(&self, name: &Ident) -> Result<usize> {
        let by_field = self.fields.iter().position(|field| field.name == *name);
        by_field
            .or_else(|| self.fields.iter().position(|field| field.column_name == *name))
            .ok_or_else(|| {
                Error::new(name.span(), format!("`{}` has no field `{name}`", self.name))
            })
    }

    fn check(&self) -> Result<()> {
        let refuse = |at: usize, message| Err(Error::new(self.fields[at].name.span(), message));
        if let Some(&at) =
            self.indexes.iter().chain([&self.key]).find_map(|set| set.get(MAX_COLUMNS))
        {
            return refuse(at, "a key or index can have at most six columns");
        }
        let mut special = self
            .indexes
            .iter()
            .flatten()
            .chain(&self.key)
            .copied()
            .chain(self.marked(|field| field.role == Some("Version")));
        if let Some(at) = special.find(|&at| self.fields[at].attributes.embed) {
            return refuse(at, "an embedded field cannot be a key, an index or a version");
        }
        match self.marked(|field| field.role == Some("Version"))[..] {
            [_, second, ..] => refuse(second, "a model can have only one version column"),
            [only] if self.key.contains(&only) => refuse(only, "the version cannot be in the key"),
            _ => Ok(()),
        }
    }
}

impl Field {
    fn parse(field: &syn::Field, table: &Path, on_struct: &[syn::Attribute]) -> Result<Self> {
        let name = field.ident.clone().ok_or_else(|| Error::new_spanned(field, "needs a name"))?;
        let attributes = FieldAttributes::parse(&field.attrs)?;
        let column_name = attributes.column.clone().unwrap_or_else(|| name.clone());
        let column = quote!(#table::#column_name);
        let serde = SerdeNames::parse(&name.unraw().to_string(), on_struct, &field.attrs);
        Ok(Self { name, ty: field.ty.clone(), column_name, column, attributes, serde })
    }

    /// The type that the column is read into.
    pub(crate) fn read_type(&self) -> &Type {
        self.attributes.deserialize_as.as_ref().unwrap_or(&self.ty)
    }
}

/// Diesel's rule: the struct's name in snake case, with an `s`.
fn default_table(name: &Ident) -> Ident {
    let mut table = String::new();
    for letter in name.unraw().to_string().chars() {
        if letter.is_uppercase() && !table.is_empty() {
            table.push('_');
        }
        table.extend(letter.to_lowercase());
    }
    format_ident!("{table}s", span = name.span())
}
