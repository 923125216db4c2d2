//! `#[derive(Cached)]`. Its output refers to the `daytank` crate, which re-exports it, unless
//! `#[daytank(crate = daytank_dao)]` names another.

mod attributes;
mod checks;
mod codec;
mod columns;
mod embedded;
mod heap_size;
mod mapping;
mod model;
mod row;
mod serde_names;

use proc_macro::TokenStream;
use quote::quote;

/// Makes a Diesel model cacheable. The model must also derive `Queryable`.
///
/// It reads Diesel's own `table_name`, `primary_key`, `column_name`, `serialize_as`,
/// `deserialize_as`, `embed`, `skip_insertion` and `skip_update` attributes, and these:
///
/// | `#[daytank(..)]` | On | Meaning |
/// |---|---|---|
/// | `index` | a field | A secondary index, named `BY_FIELD`. |
/// | `index(a, b)` | the struct | An index over several fields, named `BY_A_AND_B`. |
/// | `key` | fields | The cache key, in place of the primary key. |
/// | `filter = expr` | the struct | A Diesel condition. Rows that fail it do not exist for the cache. |
/// | `version` | a field | An `i32` or `i64` that each write checks and raises. |
/// | `generated` | a field | The database sets it, so it is never written. |
/// | `default` | a field | Left out of inserts, so that the database fills it in. |
/// | `heap_size = path` | either | A `fn(&T) -> usize` that replaces the estimate of heap bytes. |
/// | `crate = path` | the struct | `daytank_dao` in a program without `daytank`, or the latter's new name. |
#[proc_macro_derive(Cached, attributes(daytank, diesel))]
pub fn derive_cached(input: TokenStream) -> TokenStream {
    let input = syn::parse_macro_input!(input as syn::DeriveInput);
    let model = match model::Model::parse(&input) {
        Ok(model) => model,
        Err(error) => return error.into_compile_error().into(),
    };
    scoped(
        &input,
        [checks::key_traits, row::expand, mapping::expand, codec::expand, checks::expand]
            .map(|expand| expand(&model)),
    )
}

/// Lets a struct be a `#[diesel(embed)]` field of a cached model of the same table. It must also derive
/// `Queryable`.
#[proc_macro_derive(Embedded, attributes(daytank, diesel))]
pub fn derive_embedded(input: TokenStream) -> TokenStream {
    let input = syn::parse_macro_input!(input as syn::DeriveInput);
    match embedded::derive(&input) {
        Ok(implementation) => scoped(&input, [implementation]),
        Err(error) => error.into_compile_error().into(),
    }
}

/// Estimates the heap bytes of a struct or enum that a cached query loads. `Cached` includes it.
#[proc_macro_derive(HeapSize, attributes(daytank))]
pub fn derive_heap_size(input: TokenStream) -> TokenStream {
    let input = syn::parse_macro_input!(input as syn::DeriveInput);
    match heap_size::derive(&input) {
        Ok(implementation) => scoped(&input, [implementation]),
        Err(error) => error.into_compile_error().into(),
    }
}

fn scoped<const N: usize>(
    input: &syn::DeriveInput,
    parts: [proc_macro2::TokenStream; N],
) -> TokenStream {
    let home = match attributes::crate_path(&input.attrs) {
        Ok(home) => home,
        Err(error) => return error.into_compile_error().into(),
    };
    quote! {
        #[allow(clippy::all, clippy::pedantic, unused, unused_qualifications)]
        const _: () = {
            use #home::__private as __d;
            use __d::{CodecFallback as _, Fallback as _, ModelFallback as _, TypeFallback as _};
            #(#parts)*
        };
    }
    .into()
}
