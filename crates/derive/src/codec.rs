//! Writes the encoding of a row, for models whose field types all have serde's traits.

use proc_macro2::TokenStream;
use quote::quote;
use syn::ext::IdentExt;
use syn::{GenericArgument, PathArguments, Type};

use crate::model::{Field, Model};
use crate::serde_names::SerdeNames;

pub(crate) fn expand(model: &Model) -> TokenStream {
    let name = &model.name;
    let names: Vec<_> = model.fields.iter().map(|field| &field.name).collect();
    let types: Vec<_> = model.fields.iter().map(|field| &field.ty).collect();
    let packed = types.iter().map(|ty| inside_option(ty).unwrap_or(ty));
    let (packs, unpacks): (Vec<_>, Vec<_>) = types.iter().map(|ty| packer(ty)).unzip();
    let optional = types.iter().map(|ty| inside_option(ty).is_some());
    let fields = (0..names.len()).map(|at| field_codec(model, at));
    quote! {
        impl<__M> __d::PackRow<__M> for #name
        where
            #(#packed: __d::Pack<__M>,)*
            Self::Key: __d::Pack<__M>,
            Self::IndexValue: __d::Pack<__M>,
        {
            fn codec() -> __d::RowCodec<Self> {
                let __fields: &[(&str, &str, bool)] =
                    &[#((::core::stringify!(#names), ::core::any::type_name::<#types>(), #optional)),*];
                let mut __codec = __d::RowCodec::new(
                    ::std::format!("{} {:?}", __d::ENCODING, __fields),
                    __d::Packer {
                        pack: |__row: &Self, __out| {
                            #(#packs(&__row.#names, __out)?;)*
                            ::core::result::Result::Ok(())
                        },
                        unpack: |__input| ::core::result::Result::Ok(Self { #(#names: #unpacks(__input)?),* }),
                    },
                    __d::Packer { pack: __d::Pack::<__M>::pack, unpack: __d::Pack::<__M>::unpack },
                    __d::Packer { pack: __d::Pack::<__M>::pack, unpack: __d::Pack::<__M>::unpack },
                );
                __codec.fields = ::std::vec![#(#fields),*];
                __codec
            }
        }
    }
}

fn field_codec(model: &Model, at: usize) -> TokenStream {
    let field @ Field { name, ty, serde, .. } = &model.fields[at];
    let (label, SerdeNames { written_as, is_hidden, read_as }) = (name.unraw().to_string(), serde);
    let part = match model.key.iter().position(|&own| own == at) {
        Some(position) => quote!(Key(#position)),
        None if field.attributes.role == Some("Version") => quote!(Version),
        None if model.is_primary(field) => quote!(Primary),
        None => quote!(Data),
    };
    let (same, describe) = match inside_option(ty) {
        Some(inner) => {
            (quote!(__d::same_option::<#inner, __M>), quote!(__d::describe_option::<#inner, __M>))
        }
        None => (quote!(<#ty as __d::Pack<__M>>::same), quote!(<#ty as __d::Pack<__M>>::describe)),
    };
    quote! {
        __d::FieldCodec {
            name: #label,
            part: __d::FieldPart::#part,
            written_as: #written_as,
            is_hidden: #is_hidden,
            read_as: &[#(#read_as),*],
            same: |__one: &Self, __other| #same(&__one.#name, &__other.#name),
            swap: |__one: &mut Self, __other| ::core::mem::swap(&mut __one.#name, &mut __other.#name),
            describe: |__row: &Self| #describe(&__row.#name),
        }
    }
}

fn packer(ty: &Type) -> (TokenStream, TokenStream) {
    match inside_option(ty) {
        Some(inner) => {
            (quote!(__d::pack_option::<#inner, __M>), quote!(__d::unpack_option::<#inner, __M>))
        }
        None => (quote!(<#ty as __d::Pack<__M>>::pack), quote!(<#ty as __d::Pack<__M>>::unpack)),
    }
}

fn inside_option(ty: &Type) -> Option<&Type> {
    let path = match ty {
        Type::Group(group) => return inside_option(&group.elem),
        Type::Path(path) => path,
        _ => return None,
    };
    let last = path.path.segments.last().filter(|last| last.ident == "Option")?;
    let PathArguments::AngleBracketed(brackets) = &last.arguments else { return None };
    match brackets.args.first()? {
        GenericArgument::Type(inner) => Some(inner),
        _ => None,
    }
}
