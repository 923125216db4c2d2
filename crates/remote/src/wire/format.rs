//! The arguments and results of queries and operations. They can be any serde type, which bincode
//! could not decode.

use std::any::type_name;

use daytank_model::{Error, ErrorKind, Result, described};
use serde::Serialize;
use serde::de::DeserializeOwned;

#[derive(Clone, Copy)]
pub(crate) enum Format {
    MessagePack,
    /// Its parser limits nesting by itself.
    Json,
}

impl Format {
    pub(crate) fn encode<T: Serialize + ?Sized>(self, value: &T) -> Result<Vec<u8>> {
        let bytes = match self {
            Self::Json => serde_json::to_vec(value).ok(),
            Self::MessagePack => {
                let mut bytes = Vec::new();
                described::encode(value, &mut bytes).map(|()| bytes)
            }
        };
        bytes.ok_or_else(|| {
            Error::new(ErrorKind::Encoding, format!("a {} cannot be encoded", type_name::<T>()))
        })
    }

    /// The parsers' messages can quote a value, so only the place is passed on.
    pub(crate) fn decode<T: DeserializeOwned>(self, bytes: &[u8], what: &str) -> Result<T> {
        let value = match self {
            Self::Json => serde_json::from_slice(bytes).map_err(|error| {
                let text = error.to_string();
                match text.starts_with("missing field") {
                    true => format!(": {text}"),
                    false => format!(": see line {}, column {}", error.line(), error.column()),
                }
            }),
            Self::MessagePack => described::decode(bytes).map_err(|_| String::new()),
        };
        value.map_err(|detail| {
            let name = super::topic::without_paths(type_name::<T>());
            Error::new(
                ErrorKind::Encoding,
                format!("{what} must be a {name}, and not nested too deeply{detail}"),
            )
        })
    }
}
