//! Values as bytes.

mod bounded;
mod codec;
pub mod described;
mod packer;

pub use bounded::Bounded;
pub use codec::Codec;
pub use packer::Packer;
pub(crate) use packer::undecodable;
