//! Writes the `Row` implementation and the index constants.

use proc_macro2::TokenStream;
use quote::{format_ident, quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;

use crate::model::{Field, Model};

pub(crate) fn expand(model: &Model) -> TokenStream {
    let name = &model.name;
    let key_type = model.key_of(model.pick(&model.key).map(type_of));
    let key = model.key_of(model.pick(&model.key).map(copy_of));
    let value_type = model.indexes.iter().rev().fold(quote!(__d::NoIndex), |later, index| {
        let types = model.pick(index).map(type_of);
        quote!(__d::Either<(#(#types,)*), #later>)
    });
    let count = model.indexes.len();
    let values = model.indexes.iter().enumerate().map(|(position, index)| {
        let parts = model.pick(index).map(copy_of);
        index_value(position, quote!((#(#parts,)*)))
    });
    let (heap_size, unmeasured) = (heap_size(model), unmeasured_field(model));
    let version = model.version().map(|Field { name, ty, .. }| {
        let version = quote_spanned!(ty.span()=> <#ty as __d::Version>::widen(self.#name));
        quote!(fn version(&self) -> ::core::option::Option<i64> { ::core::option::Option::Some(#version) })
    });
    let constants = (0..count).map(|position| constant(model, position));
    let labels = model.indexes.iter().map(|index| names(model, index).join("_and_"));
    let definition = definition(model);
    quote! {
        impl __d::Row for #name {
            type Key = #key_type;
            type IndexValue = #value_type;
            const INDEX_NAMES: &'static [&'static str] = &[#(#labels),*];
            const DEFINITION: &'static str = #definition;

            fn key(&self) -> Self::Key { #key }

            fn index_values(&self) -> impl ::core::iter::Iterator<Item = Self::IndexValue> {
                let values: [Self::IndexValue; #count] = [#(#values),*];
                ::core::iter::IntoIterator::into_iter(values)
            }

            fn unmeasured_field() -> ::core::option::Option<&'static str> { #unmeasured }

            fn codec() -> ::core::option::Option<__d::RowCodec<Self>> {
                (<__d::CodecProbe<#name>>::CODEC)()
            }

            #version
        }

        impl __d::HeapSize for #name {
            fn heap_size(&self) -> usize { #heap_size }
        }

        impl #name { #(#constants)* }
    }
}

/// Wraps a tuple of columns, as an expression or a pattern, into the index value at `position`.
pub(crate) fn index_value(position: usize, columns: TokenStream) -> TokenStream {
    (0..position)
        .fold(quote!(__d::Either::First(#columns)), |inner, _| quote!(__d::Either::Later(#inner)))
}

fn constant(model: &Model, position: usize) -> TokenStream {
    let index = &model.indexes[position];
    let names = names(model, index);
    let label = names.join("_and_");
    let constant = format_ident!("BY_{}", label.to_uppercase());
    let doc = format!("The index on `{}`, for `get_by`.", names.join("` and `"));
    let (visibility, types) = (&model.visibility, model.pick(index).map(type_of));
    let value = index_value(position, quote!(__columns));
    quote! {
        #[doc = #doc]
        #visibility const #constant: __d::Index<Self, (#(#types,)*)> =
            __d::Index::new(#label, |__columns| #value);
    }
}

fn names(model: &Model, positions: &[usize]) -> Vec<String> {
    model.pick(positions).map(|field| field.name.unraw().to_string()).collect()
}

/// Spaces are left out of the filter, since compilers differ in where they put them.
fn definition(model: &Model) -> String {
    let version = model.version().map(|field| field.name.unraw().to_string()).unwrap_or_default();
    let filter = &model.filter;
    let filter: String = quote!(#filter).to_string().split_whitespace().collect();
    format!("key({}) version({version}) filter({filter})", names(model, &model.key).join(", "))
}

fn heap_size(model: &Model) -> TokenStream {
    if let Some(own) = &model.heap_size {
        return quote!(#own(self));
    }
    let fields = model.fields.iter();
    crate::heap_size::sum(
        fields.map(|field| (&field.name, &field.ty, field.attributes.heap_size.as_ref())),
    )
}

fn unmeasured_field(model: &Model) -> TokenStream {
    let is_derived =
        |field: &&Field| model.heap_size.is_none() && field.attributes.heap_size.is_none();
    let checks = model.fields.iter().filter(is_derived).map(|Field { name, ty, .. }| {
        let (label, measure) = (name.unraw().to_string(), crate::heap_size::measure(ty));
        quote!(if #measure.is_none() { return ::core::option::Option::Some(#label); })
    });
    quote!(#(#checks)* ::core::option::Option::None)
}

fn type_of(Field { ty, .. }: &Field) -> TokenStream {
    quote!(#ty)
}

fn copy_of(Field { name, .. }: &Field) -> TokenStream {
    quote!(::core::clone::Clone::clone(&self.#name))
}
