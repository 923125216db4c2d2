//! Writes the encoding of a row, for models whose field types all have serde's traits.

use proc_macro2::TokenStream;
use quote::quote;
use syn::{GenericArgument, PathArguments, Type};

use crate::model::Model;

pub(crate) fn expand(model: &Model) -> TokenStream {
    let name = &model.name;
    let names: Vec<_> = model.fields.iter().map(|field| &field.name).collect();
    let types: Vec<_> = model.fields.iter().map(|field| &field.ty).collect();
    let packed = types.iter().map(|ty| inside_option(ty).unwrap_or(ty));
    let (packs, unpacks): (Vec<_>, Vec<_>) = types.iter().map(|ty| packer(ty)).unzip();
    let optional = types.iter().map(|ty| inside_option(ty).is_some());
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
                __d::RowCodec::new(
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
                )
            }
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
