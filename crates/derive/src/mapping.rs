//! Writes the code that reads and binds a model's columns, for any database that its types allow.

use proc_macro2::TokenStream;
use quote::{format_ident, quote};
use syn::ext::IdentExt;

use crate::columns::{self, bind, bind_bound, read};
use crate::model::{Field, Model};
use crate::row::index_value;

pub(crate) fn expand(model: &Model) -> TokenStream {
    let (cached, read, write) =
        (cached(model), read_row(model), columns::write_all(model, &quote!(__d::WriteRow)));
    quote!(#cached #read #write)
}

fn cached(model: &Model) -> TokenStream {
    let Model { name, table, key, indexes, .. } = model;
    let label = name.unraw().to_string();
    let table_name = table.segments.last().map(|last| last.ident.unraw().to_string());
    let columns = columns::describe(model);
    let positions = |fields: &[usize]| Vec::from_iter(fields.iter().map(|&at| model.column_of(at)));
    let (key, indexes) = (positions(key), indexes.iter().map(|index| positions(index)));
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
                    columns: #columns,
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
    let (read_bounds, whole) = columns::read_all(model, &quote!(0));
    let compared = model.pick(&model.key).chain(model.indexes.iter().flat_map(|at| model.pick(at)));
    let bind_bounds = compared.map(bind_bound);

    // An outline has the key's columns first, and then each index's in turn.
    let mut next = 0_usize..;
    let mut converted = |positions| -> Vec<_> {
        let parts = model.pick(positions).zip(&mut next).map(|(field, at)| {
            let (Field { column, ty, .. }, value) =
                (field, read(field, &quote!(#at), at < model.key.len()));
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
            #read_bounds
            #(#bind_bounds,)*
        {
            #[inline]
            fn read<'r>(__row: &impl __d::diesel::row::Row<'r, __DB>) -> __d::Result<Self> {
                #whole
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
