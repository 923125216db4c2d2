//! Values as bytes.

mod bounded;
mod codec;
pub mod described;
mod field;
mod packer;

pub use bounded::Bounded;
pub use codec::Codec;
pub use field::{FieldCodec, FieldPart};
pub use packer::Packer;
pub(crate) use packer::undecodable;
