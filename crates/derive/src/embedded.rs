//! Writes what lets a struct be a `#[diesel(embed)]` field of a cached model.

use proc_macro2::TokenStream;
use quote::quote;
use syn::{DeriveInput, Result};

use crate::columns;
use crate::model::Model;

pub(crate) fn derive(input: &DeriveInput) -> Result<TokenStream> {
    let mut model = Model::without_key(input)?;
    // The struct may be a cached model too, and then the version is that model's.
    for field in &mut model.fields {
        field.attributes.role.take_if(|role| *role == "Version");
    }
    let Model { name, table, .. } = &model;
    let (sql_types, described) = (columns::sql_types(&model), columns::describe(&model));
    let width = columns::width(&model, usize::MAX);
    let (read_bounds, whole) = columns::read_all(&model, &quote!(__first));
    let write = columns::write_all(&model, &quote!(__d::WriteEmbedded));
    Ok(quote! {
        impl __d::Embedded<#table::table> for #name {
            type SqlType = #sql_types;
            const WIDTH: usize = #width;

            fn columns() -> ::std::vec::Vec<__d::Column> { #described }
        }

        impl<__DB: __d::Dialect> __d::ReadEmbedded<__DB> for #name where #read_bounds {
            #[inline]
            fn read<'r>(__row: &impl __d::diesel::row::Row<'r, __DB>, __first: usize) -> __d::Result<Self> {
                #whole
            }
        }

        #write
    })
}
