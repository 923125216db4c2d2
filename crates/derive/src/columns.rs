//! Writes the code that describes, reads and binds all of a struct's columns.

use proc_macro2::TokenStream;
use quote::{format_ident, quote};

use crate::model::{Field, Model};

/// An expression for the list of columns.
pub(crate) fn describe(model: &Model) -> TokenStream {
    let (plain, embedded) = model.plain_and_embedded();
    let plain = plain.iter().map(|field @ Field { column, ty, attributes, .. }| {
        let (role, read) =
            (format_ident!("{}", attributes.role.unwrap_or("Plain")), field.read_type());
        quote!(__d::Column::of::<#column, #read>(__d::Role::#role, <__d::TypeProbe<#ty>>::OPTIONAL))
    });
    let embedded = embedded.iter().map(|field| as_embedded(model, field));
    quote!({
        let mut __columns = ::std::vec![#(#plain),*];
        #(__columns.extend(#embedded::columns());)*
        __columns
    })
}

/// How many columns come before the embedded field with this number.
pub(crate) fn width(model: &Model, embedded_fields: usize) -> TokenStream {
    let (plain, embedded) = model.plain_and_embedded();
    let earlier = embedded.iter().take(embedded_fields).map(|field| as_embedded(model, field));
    let plain = plain.len();
    quote!(#plain #(+ #earlier::WIDTH)*)
}

pub(crate) fn sql_types(model: &Model) -> TokenStream {
    let types = model.fields.iter().map(|field @ Field { column, .. }| {
        let embedded = as_embedded(model, field);
        match field.attributes.embed {
            true => quote!(#embedded::SqlType),
            false => quote!(__d::diesel::dsl::SqlTypeOf<#column>),
        }
    });
    quote!((#(#types,)*))
}

/// The bounds under which the struct can be read, and an expression that reads it from the column
/// `first` on.
pub(crate) fn read_all(model: &Model, first: &TokenStream) -> (TokenStream, TokenStream) {
    let (types, sql_types) = (model.fields.iter().map(Field::read_type), sql_types(model));
    let (bounds, values): (Vec<_>, Vec<_>) = (model.fields.iter().enumerate())
        .map(|(at, field)| {
            let (ty, column, position) = (field.read_type(), &field.column, model.column_of(at));
            if !field.attributes.embed {
                let value = read(field, &quote!(#first + #position), model.key.contains(&at));
                return (quote!(#ty: __d::ReadField<#column, __DB>), value);
            }
            let before = width(model, at - position);
            let value = quote!(<#ty as __d::ReadEmbedded<__DB>>::read(__row, #first + #before)?);
            (quote!(#ty: __d::ReadEmbedded<__DB>), value)
        })
        .unzip();
    let bounds = quote! {
        #(#bounds,)*
        Self: __d::diesel::deserialize::Queryable<#sql_types, __DB, Row = (#(#types,)*)>,
    };
    (bounds, quote!(__d::build::<Self, #sql_types, __DB>((#(#values,)*))))
}

/// Implements a trait with a `bind_row`, wherever the fields can be sent.
pub(crate) fn write_all(model: &Model, implemented: &TokenStream) -> TokenStream {
    let (name, (plain, embedded)) = (&model.name, model.plain_and_embedded());
    // A generated primary key is not written, but it says which row a write means.
    let written =
        |field: &&Field| field.attributes.role != Some("Generated") || model.is_primary(field);
    let bounds = plain.iter().copied().filter(written).map(bind_bound);
    let values = plain.iter().map(|field| {
        let name = &field.name;
        let value = bind(field, "bind", quote!(&self.#name));
        if written(field) {
            quote!(::core::option::Option::Some(#value))
        } else {
            quote!(::core::option::Option::None)
        }
    });
    let (parts, types): (Vec<_>, Vec<_>) = embedded.iter().map(|it| (&it.name, &it.ty)).unzip();
    quote! {
        impl<__DB: __d::Dialect> #implemented<__DB> for #name
        where
            #(#bounds,)*
            #(#types: __d::WriteEmbedded<__DB>,)*
        {
            fn bind_row(&self) -> ::std::vec::Vec<::core::option::Option<__d::Param<__DB>>> {
                let mut __values = ::std::vec![#(#values),*];
                #(__values.extend(<#types as __d::WriteEmbedded<__DB>>::bind_row(&self.#parts));)*
                __values
            }
        }
    }
}

pub(crate) fn read(field: &Field, position: &TokenStream, is_key: bool) -> TokenStream {
    let (ty, column) = (field.read_type(), &field.column);
    let value = quote!(<#ty as __d::ReadField<#column, __DB>>::read(__row, #position)?);
    if !is_key {
        return value;
    }
    quote!(__d::key_part::<#column, #ty>(#value, <__d::TypeProbe<#ty>>::IS_NONE)?)
}

fn as_embedded(Model { table, .. }: &Model, Field { ty, .. }: &Field) -> TokenStream {
    quote!(<#ty as __d::Embedded<#table::table>>)
}

pub(crate) fn bind_bound(Field { ty, column, attributes, .. }: &Field) -> TokenStream {
    let ty = attributes.serialize_as.as_ref().unwrap_or(ty);
    quote!(#ty: __d::BindField<#column, __DB>)
}

/// Calls a `BindField` method on a reference to the field's value.
pub(crate) fn bind(
    Field { ty, column, attributes, .. }: &Field,
    method: &str,
    value: TokenStream,
) -> TokenStream {
    let method = format_ident!("{method}");
    match &attributes.serialize_as {
        None => quote!(<#ty as __d::BindField<#column, __DB>>::#method(#value)),
        Some(sent) => quote!(<#sent as __d::BindField<#column, __DB>>::#method(
            &::core::convert::Into::into(<#ty as ::core::clone::Clone>::clone(#value))
        )),
    }
}
