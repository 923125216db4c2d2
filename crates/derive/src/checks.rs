//! Turns a model that no database can read into a compile error at the field to blame.

use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};

use crate::model::{Field, Model};

/// Says what a key's type must derive, before the compiler lists each place that needs it.
pub(crate) fn key_traits(model: &Model) -> TokenStream {
    let check = |Field { ty, .. }: &Field| quote!(const _: () = <#ty as __d::KeyPart>::IS_KEY;);
    model.pick(&model.key).map(check).collect()
}

pub(crate) fn expand(model: &Model) -> TokenStream {
    let fields = model.plain_and_embedded().0.into_iter().map(|field| {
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
    quote!(const _: () = { #(#fields)* #whole };)
}

fn on_any_backend(probe: TokenStream) -> TokenStream {
    quote!({
        let mut __reads = false;
        __d::each_backend!(__DB => __reads |= <#probe>::READS);
        __reads
    })
}
