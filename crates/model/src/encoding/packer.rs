use std::any::type_name;
use std::fmt;

use crate::{Error, ErrorKind, Result};

/// The two directions of one type's encoding.
pub struct Packer<T> {
    /// Appends a value's bytes.
    pub pack: fn(&T, &mut Vec<u8>) -> Result<()>,
    /// Takes one value off the front of some bytes.
    pub unpack: fn(&mut &[u8]) -> Result<T>,
}

impl<T> Packer<T> {
    /// The bytes of several values, one after another.
    pub fn pack_all<'a>(&self, values: impl IntoIterator<Item = &'a T>) -> Result<Vec<u8>>
    where
        T: 'a,
    {
        let mut bytes = Vec::new();
        values.into_iter().try_for_each(|value| (self.pack)(value, &mut bytes)).map(|()| bytes)
    }

    /// The reverse of [`Packer::pack_all`]. It ends after an error.
    pub fn unpack_all<'a>(
        &self,
        mut bytes: &'a [u8],
    ) -> impl Iterator<Item = Result<T>> + use<'a, T> {
        let unpack = self.unpack;
        std::iter::from_fn(move || {
            (!bytes.is_empty()).then(|| unpack(&mut bytes).inspect_err(|_| bytes = &[]))
        })
    }

    /// The one value that fills these bytes.
    pub fn unpack_one(&self, mut bytes: &[u8]) -> Result<T> {
        let value = (self.unpack)(&mut bytes)?;
        if bytes.is_empty() { Ok(value) } else { Err(undecodable::<T>()) }
    }
}

#[cold]
pub(crate) fn undecodable<T>() -> Error {
    Error::new(ErrorKind::Encoding, format!("the bytes are not a {}", type_name::<T>()))
}

impl<T> fmt::Debug for Packer<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Packer<{}>", type_name::<T>())
    }
}
