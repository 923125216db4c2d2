//! Adds up the heap bytes of a struct's fields.

use proc_macro2::TokenStream;
use quote::{ToTokens, format_ident, quote};
use syn::{Data, DeriveInput, Error, Path, Result, Type};

use crate::attributes::{for_each, skip};

/// A field that cannot be measured is taken to own one small allocation.
const GUESS: usize = 64;

/// The `HeapSize` derive.
pub(crate) fn derive(input: &DeriveInput) -> Result<TokenStream> {
    let (name, is_generic) = (&input.ident, !input.generics.params.is_empty());
    // The fields of each form that a value can take, with the path that matches it.
    let forms = match &input.data {
        Data::Struct(data) if !is_generic => vec![(quote!(Self), &data.fields)],
        Data::Enum(data) if !is_generic => {
            let variants = data.variants.iter().map(|variant| (&variant.ident, &variant.fields));
            variants.map(|(variant, fields)| (quote!(Self::#variant), fields)).collect()
        }
        _ => {
            let message = "`HeapSize` derives for a struct or an enum without generics";
            return Err(Error::new(name.span(), message));
        }
    };
    // The attribute is there for `crate` alone, and no other option may pass unread.
    let on_fields = forms.iter().flat_map(|(_, fields)| *fields).map(|field| &field.attrs);
    for attributes in on_fields.chain([&input.attrs]) {
        for_each(attributes, "daytank", |name, meta| match name {
            "crate" => skip(meta),
            _ => Err(meta.error("`HeapSize` takes only `crate = ..`")),
        })?;
    }
    let arms = forms.iter().map(|(path, fields)| {
        let members = fields.members();
        let values: Vec<_> = (0..fields.len()).map(|at| format_ident!("__field{at}")).collect();
        let sizes = fields.iter().zip(&values).map(|(field, value)| size(&field.ty, value));
        quote!(#path { #(#members: ref #values),* } => 0usize #(.saturating_add(#sizes))*,)
    });
    Ok(
        quote!(impl __d::HeapSize for #name { fn heap_size(&self) -> usize { match *self { #(#arms)* } } }),
    )
}

/// The sum over fields, each with its type and perhaps the user's own function for it.
pub(crate) fn sum<'a>(
    fields: impl Iterator<Item = (impl ToTokens, &'a Type, Option<&'a Path>)>,
) -> TokenStream {
    let sizes = fields.map(|(name, ty, own)| match own {
        Some(own) => quote!(#own(&self.#name)),
        None => size(ty, quote!(&self.#name)),
    });
    quote!(0usize #(.saturating_add(#sizes))*)
}

fn size(ty: &Type, reference: impl ToTokens) -> TokenStream {
    let measure = measure(ty);
    quote!(#measure.map_or(#GUESS, |__measure| __measure(#reference)))
}

/// The function that measures a value of this type, as an `Option`.
pub(crate) fn measure(ty: &Type) -> TokenStream {
    quote!(<__d::TypeProbe<#ty>>::HEAP_SIZE.or(<__d::TypeProbe<#ty>>::SERIALIZED_SIZE))
}
