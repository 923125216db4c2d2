//! Turns a model that no database can read into a compile error at the field to blame.

use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};

use crate::model::{Field, Model};

pub(crate) fn expand(model: &Model) -> TokenStream {
    let keys = model.pick(&model.key).map(|Field { name, ty, .. }| {
        let message = format!(
            "`{name}` is in the key, so it cannot be an `Option`: drop `Nullable` from its column in \
             the schema"
        );
        quote_spanned!(name.span()=> ::core::assert!(!<__d::TypeProbe<#ty>>::OPTIONAL, #message);)
    });
    let fields = model.fields.iter().map(|field| {
        let (name, column, ty) = (&field.name, &field.column, field.read_type());
        let reads = on_any_backend(quote!(__d::FieldProbe<#ty, #column, __DB>));
        let message = format!(
            "Diesel cannot read the column of `{name}` into this type. A nullable column needs an \
             `Option`, and a PostgreSQL type needs daytank's `postgres` feature"
        );
        quote_spanned!(name.span()=> ::core::assert!(#reads, #message);)
    });
    let name = &model.name;
    let reads = on_any_backend(quote!(__d::ModelProbe<#name, __DB>));
    let message = format!(
        "`{name}` needs `#[derive(Queryable)]`, and types with `ToSql` in its key and indexes"
    );
    let whole = quote_spanned!(name.span()=> ::core::assert!(#reads, #message););
    // One block, so that only the first failure is reported.
    quote!(const _: () = { #(#keys)* #(#fields)* #whole };)
}

fn on_any_backend(probe: TokenStream) -> TokenStream {
    quote!({
        let mut __reads = false;
        __d::each_backend!(__DB => __reads |= <#probe>::READS);
        __reads
    })
}
