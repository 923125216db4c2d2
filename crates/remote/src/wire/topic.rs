use std::sync::Arc;

use daytank_model::row_codec::RowCodec;
use daytank_model::{Error, ErrorKind, Result, Row};
use xxhash_rust::xxh3::xxh3_64;

/// A row type, as it travels.
pub(crate) struct Model<R: Row> {
    pub(crate) name: String,
    /// The table's name, a NUL, and a hash of the description.
    pub(crate) topic: String,
    /// All that the two sides must agree on.
    pub(crate) description: String,
    pub(crate) codec: RowCodec<R>,
}

impl<R: Row> Model<R> {
    pub(crate) fn new(name: &str) -> Result<Self> {
        let codec = R::codec().ok_or_else(|| {
            let message = format!("the rows of {name:?} can be sent only if the type of every field has Serialize, Deserialize and PartialEq");
            Error::new(ErrorKind::Configuration, message)
        })?;
        let description = format!("{} {} indexes{:?}", codec.layout, R::DEFINITION, R::INDEX_NAMES);
        let description = without_paths(&description).replace('"', "");
        let topic = format!("{name}\0{:016x}", xxh3_64(description.as_bytes()));
        Ok(Self { name: name.to_owned(), topic, description, codec })
    }

    pub(crate) fn pack_rows<'a>(
        &self,
        rows: impl IntoIterator<Item = &'a Arc<R>>,
    ) -> Result<super::Bytes> {
        self.codec.row.pack_all(rows.into_iter().map(|row| &**row)).map(super::Bytes)
    }

    pub(crate) fn unpack_rows(&self, bytes: &[u8]) -> Result<Vec<Arc<R>>> {
        self.codec.row.unpack_all(bytes).map(|row| row.map(Arc::new)).collect()
    }

    pub(crate) fn pack_keys<'a>(
        &self,
        keys: impl IntoIterator<Item = &'a R::Key>,
    ) -> Result<super::Bytes> {
        self.codec.key.pack_all(keys).map(super::Bytes)
    }
}

/// Takes the modules off each name, since two programs keep the same type in different ones.
pub(super) fn without_paths(text: &str) -> String {
    let (paths, last) = text.rsplit_once("::").unwrap_or(("", text));
    let is_name = |c: char| c.is_alphanumeric() || c == '_';
    paths.split("::").map(|piece| piece.trim_end_matches(is_name)).chain([last]).collect()
}

#[test]
fn paths_go_and_names_stay() {
    let full = "core::option::Option<(alloc::string::String, app::Kind)> filter(t::a.eq(1))";
    assert_eq!(without_paths(full), "Option<(String, Kind)> filter(a.eq(1))");
}
