//! Writes the code that reads and binds a model's columns, for any database that its types allow.

use proc_macro2::TokenStream;
use quote::{format_ident, quote};
use syn::ext::IdentExt;

use crate::model::{Field, Model};
use crate::row::index_value;

pub(crate) fn expand(model: &Model) -> TokenStream {
    let (cached, read, write) = (cached(model), read_row(model), write_row(model));
    quote!(#cached #read #write)
}

fn cached(model: &Model) -> TokenStream {
    let Model { name, table, key, indexes, .. } = model;
    let label = name.unraw().to_string();
    let table_name = table.segments.last().map(|last| last.ident.unraw().to_string());
    let columns = model.fields.iter().map(|Field { column, ty, attributes, .. }| {
        let role = format_ident!("{}", attributes.role.unwrap_or("Plain"));
        quote!(__d::Column::of::<#column>(__d::Role::#role, <__d::TypeProbe<#ty>>::OPTIONAL))
    });
    let filter = match &model.filter {
        Some(filter) => quote!({
            use __d::diesel::prelude::*;
            let __filter = __d::condition_on(#table::table, #filter);
            __d::FilterProbe(__filter, ::core::marker::PhantomData::<__DB>).filter()
        }),
        None => quote!(::core::option::Option::Some(::core::option::Option::None)),
    };
    quote! {
        impl __d::Cached for #name {
            const TABLE: &'static str = #table_name;

            fn shape() -> __d::Shape {
                __d::Shape {
                    model: #label,
                    columns: ::std::vec![#(#columns),*],
                    key: &[#(#key),*],
                    indexes: &[#(&[#(#indexes),*]),*],
                }
            }

            fn mappings() -> __d::Mappings {
                let mut __mappings = <__d::Mappings as ::core::default::Default>::default();
                __d::each_backend!(__DB => __mappings.add::<#name, __DB>(
                    #table::table,
                    (<__d::ModelProbe<#name, __DB>>::MAPPING)(),
                    <__d::ModelProbe<#name, __DB>>::BIND_ROW,
                    #filter,
                ));
                __mappings
            }
        }
    }
}

fn read_row(model: &Model) -> TokenStream {
    let name = &model.name;
    let columns: Vec<_> = model.fields.iter().map(|field| &field.column).collect();
    let types: Vec<_> = model.fields.iter().map(Field::read_type).collect();
    let sql_types = quote!((#(__d::diesel::dsl::SqlTypeOf<#columns>,)*));
    let compared = model.pick(&model.key).chain(model.indexes.iter().flat_map(|at| model.pick(at)));
    let bind_bounds = compared.map(bind_bound);
    let every_field = model.fields.iter().enumerate().map(|(at, field)| read(field, at));

    // An outline has the key's columns first, and then each index's in turn.
    let mut next = 0..;
    let mut converted = |positions| -> Vec<_> {
        let parts = model.pick(positions).zip(&mut next).map(|(field, at)| {
            let (Field { column, ty, .. }, value) = (field, read(field, at));
            quote!(__d::convert::<#column, _, #ty>(#value)?)
        });
        parts.collect()
    };
    let key = model.key_of(converted(&model.key).into_iter());
    let values = model.indexes.iter().enumerate().map(|(position, index)| {
        let parts = converted(index);
        index_value(position, quote!((#(#parts,)*)))
    });
    let values: Vec<_> = values.collect();
    let searches = searches(model);
    quote! {
        impl<__DB: __d::Dialect> __d::ReadRow<__DB> for #name
        where
            #(#types: __d::ReadField<#columns, __DB>,)*
            #(#bind_bounds,)*
            Self: __d::diesel::deserialize::Queryable<#sql_types, __DB, Row = (#(#types,)*)>,
        {
            #[inline]
            fn read<'r>(__row: &impl __d::diesel::row::Row<'r, __DB>) -> __d::Result<Self> {
                __d::build::<Self, #sql_types, __DB>((#(#every_field,)*))
            }

            fn read_key<'r>(__row: &impl __d::diesel::row::Row<'r, __DB>) -> __d::Result<Self::Key> {
                ::core::result::Result::Ok(#key)
            }

            fn read_index_values<'r>(
                __row: &impl __d::diesel::row::Row<'r, __DB>,
            ) -> __d::Result<::std::vec::Vec<Self::IndexValue>> {
                ::core::result::Result::Ok(::std::vec![#(#values),*])
            }

            #searches
        }
    }
}

fn searches(model: &Model) -> TokenStream {
    let names =
        |count| (0..count).map(|part: usize| format_ident!("__part{part}")).collect::<Vec<_>>();
    let parts = names(model.key.len());
    let key_pattern = model.key_of(parts.iter().map(|part| quote!(#part)));
    let key = model
        .pick(&model.key)
        .zip(&parts)
        .map(|(field, part)| bind(field, "search", quote!(#part)));
    let arms = model.indexes.iter().enumerate().map(|(position, index)| {
        let parts = names(index.len());
        let pattern = index_value(position, quote!((#(#parts,)*)));
        let binds = model.pick(index).zip(&parts).map(|(field, part)| {
            let (ty, search) = (&field.ty, bind(field, "search", quote!(#part)));
            quote!(if (<__d::TypeProbe<#ty>>::IS_NONE)(#part) {
                ::core::option::Option::None
            } else {
                ::core::option::Option::Some(#search?)
            })
        });
        quote!(#pattern => ::core::option::Option::Some((#position, ::std::vec![#(#binds),*])),)
    });
    quote! {
        fn bind_key(__key: &Self::Key) -> ::core::option::Option<::std::vec::Vec<__d::Param<__DB>>> {
            let #key_pattern = __key;
            ::core::option::Option::Some(::std::vec![#(#key?),*])
        }

        fn bind_index(__value: &Self::IndexValue) -> ::core::option::Option<__d::IndexSearch<__DB>> {
            match __value {
                #(#arms)*
                _ => ::core::option::Option::None,
            }
        }
    }
}

fn write_row(model: &Model) -> TokenStream {
    let name = &model.name;
    // A generated primary key is not written, but it says which row a write means.
    let written =
        |field: &&Field| field.attributes.role != Some("Generated") || model.is_primary(field);
    let bounds = model.fields.iter().filter(written).map(bind_bound);
    let values = model.fields.iter().map(|field| {
        let (name, some) = (&field.name, written(&field));
        let value = bind(field, "bind", quote!(&self.#name));
        if some {
            quote!(::core::option::Option::Some(#value))
        } else {
            quote!(::core::option::Option::None)
        }
    });
    quote! {
        impl<__DB: __d::Dialect> __d::WriteRow<__DB> for #name where #(#bounds,)* {
            fn bind_row(&self) -> ::std::vec::Vec<::core::option::Option<__d::Param<__DB>>> {
                ::std::vec![#(#values),*]
            }
        }
    }
}

fn read(field: &Field, position: usize) -> TokenStream {
    let (ty, column) = (field.read_type(), &field.column);
    quote!(<#ty as __d::ReadField<#column, __DB>>::read(__row, #position)?)
}

fn bind_bound(Field { ty, column, attributes, .. }: &Field) -> TokenStream {
    let ty = attributes.serialize_as.as_ref().unwrap_or(ty);
    quote!(#ty: __d::BindField<#column, __DB>)
}

/// Calls a `BindField` method on a reference to the field's value.
fn bind(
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
