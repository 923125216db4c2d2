use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use daytank_model::{Error, ErrorKind, MAX_KEY_BYTES, Result};

pub(super) type Key = Arc<str>;
pub(super) type Keys = HashSet<Key, foldhash::fast::RandomState>;
pub(super) type ByKey<V> = HashMap<Key, V, foldhash::fast::RandomState>;

pub(super) fn check_key(key: &str) -> Result<()> {
    let fault = if key.len() > MAX_KEY_BYTES {
        format!("has {} bytes, and the limit is {MAX_KEY_BYTES}", key.len())
    } else if key.contains('\0') {
        "holds a NUL character, which not every store can keep".to_owned()
    } else {
        return Ok(());
    };
    Err(Error::new(ErrorKind::InvalidArgument, format!("the key {} {fault}", quote(key))))
}

/// A key as messages show it: escaped, and cut short if it is long.
pub(super) fn quote(key: &str) -> String {
    match key.char_indices().nth(100) {
        Some((end, _)) => format!("{:?}...", &key[..end]),
        None => format!("{key:?}"),
    }
}

/// An error that says `fault` of the set `name`.
pub(super) fn set_error(kind: ErrorKind, name: &str, fault: &str) -> Error {
    Error::new(kind, format!("the cache set {} {fault}", quote(name)))
}
