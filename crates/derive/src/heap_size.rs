//! Adds up the heap bytes of a struct's fields.

use proc_macro2::TokenStream;
use quote::{ToTokens, quote};
use syn::{Data, DeriveInput, Error, Path, Result, Type};

use crate::attributes::{for_each, skip};

/// A field that cannot be measured is taken to own one small allocation.
const GUESS: usize = 64;

/// The `HeapSize` derive.
pub(crate) fn derive(input: &DeriveInput) -> Result<TokenStream> {
    let (name, Data::Struct(data), true) =
        (&input.ident, &input.data, input.generics.params.is_empty())
    else {
        return Err(Error::new(
            input.ident.span(),
            "`HeapSize` derives for a struct without generics",
        ));
    };
    // The attribute is there for `crate` alone, and no other option may pass unread.
    let on_fields = data.fields.iter().map(|field| &field.attrs);
    for attributes in on_fields.chain([&input.attrs]) {
        for_each(attributes, "daytank", |name, meta| match name {
            "crate" => skip(meta),
            _ => Err(meta.error("`HeapSize` takes only `crate = ..`")),
        })?;
    }
    let fields = data.fields.members().zip(&data.fields);
    let total = sum(fields.map(|(member, field)| (member, &field.ty, None)));
    Ok(quote!(impl __d::HeapSize for #name { fn heap_size(&self) -> usize { #total } }))
}

/// The sum over fields, each with its type and perhaps the user's own function for it.
pub(crate) fn sum<'a>(
    fields: impl Iterator<Item = (impl ToTokens, &'a Type, Option<&'a Path>)>,
) -> TokenStream {
    let sizes = fields.map(|(name, ty, own)| match own {
        Some(own) => quote!(#own(&self.#name)),
        None => {
            let measure = measure(ty);
            quote!(#measure.map_or(#GUESS, |__measure| __measure(&self.#name)))
        }
    });
    quote!(0usize #(.saturating_add(#sizes))*)
}

/// The function that measures a value of this type, as an `Option`.
pub(crate) fn measure(ty: &Type) -> TokenStream {
    quote!(<__d::TypeProbe<#ty>>::HEAP_SIZE.or(<__d::TypeProbe<#ty>>::SERIALIZED_SIZE))
}
