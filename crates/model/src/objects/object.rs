use crate::{Error, ErrorKind, Result};

/// The longest set name, in bytes.
pub const MAX_SET_NAME_BYTES: usize = 255;

/// The longest object key, in bytes.
pub const MAX_KEY_BYTES: usize = 1024;

/// The largest stored value, in bytes.
pub const MAX_VALUE_BYTES: usize = 256 << 20;

/// What a store keeps beside a value. No number is above `i64::MAX`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct ObjectMeta {
    /// How often the object was read since it was put.
    pub accesses: u64,
    /// When it was last put or read, in microseconds since the Unix epoch.
    pub used_at: u64,
    /// When it expires, in milliseconds since the Unix epoch.
    pub expires_at: Option<u64>,
}

/// An object as a store returns it.
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct StoredObject {
    /// The bytes that were put.
    pub value: Vec<u8>,
    /// What was put or touched with them.
    pub meta: ObjectMeta,
}

/// An object without its value.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct ObjectSummary {
    /// Its key.
    pub key: String,
    /// The length of its value.
    pub size: u64,
    /// What was put or touched with it.
    pub meta: ObjectMeta,
}

/// One step of [`ObjectStore::write`](crate::ObjectStore::write).
#[derive(Clone, Copy)]
pub enum ObjectChange<'a> {
    /// Adds the object under this key, or replaces it.
    Put(&'a str, &'a [u8], ObjectMeta),
    /// Replaces only what is kept beside the value, if the key is there.
    Touch(&'a str, ObjectMeta),
    /// Removes the object under this key, if there is one.
    Remove(&'a str),
}

/// An order for [`ObjectStore::first`](crate::ObjectStore::first).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StoreOrder {
    /// By [`ObjectMeta::expires_at`], leaving out objects that never expire.
    Expiry,
    /// By [`ObjectMeta::used_at`].
    LastUse,
}

/// What some stored objects take up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct StoreUsage {
    /// How many there are.
    pub objects: u64,
    /// The lengths of their values together.
    pub bytes: u64,
}

impl ObjectMeta {
    /// The fields, in the order of their declaration.
    pub fn new(accesses: u64, used_at: u64, expires_at: Option<u64>) -> Self {
        Self { accesses, used_at, expires_at }
    }
}

impl StoredObject {
    /// A value with what is kept beside it.
    pub fn new(value: Vec<u8>, meta: ObjectMeta) -> Self {
        Self { value, meta }
    }
}

impl ObjectSummary {
    /// The summary of a value of `size` bytes.
    pub fn new(key: String, size: u64, meta: ObjectMeta) -> Self {
        Self { key, size, meta }
    }
}

impl<'a> ObjectChange<'a> {
    /// The key that this changes.
    pub fn key(&self) -> &'a str {
        match *self {
            Self::Put(key, ..) | Self::Touch(key, _) | Self::Remove(key) => key,
        }
    }

    /// Refuses a key or a value that is past its limit.
    pub fn check_size(&self) -> Result<()> {
        let is_large = matches!(self, Self::Put(_, value, _) if value.len() > MAX_VALUE_BYTES);
        if is_large || self.key().len() > MAX_KEY_BYTES {
            let message = format!(
                "a key may have {MAX_KEY_BYTES} bytes at most, and a value {MAX_VALUE_BYTES} bytes"
            );
            return Err(Error::new(ErrorKind::InvalidArgument, message));
        }
        Ok(())
    }
}

impl StoreUsage {
    /// Counts one more object of `size` bytes.
    pub fn add(&mut self, size: u64) {
        self.objects += 1;
        self.bytes += size;
    }
}

// These two are written out so that values stay out of logs.
impl std::fmt::Debug for StoredObject {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "StoredObject({} bytes, {:?})", self.value.len(), self.meta)
    }
}

impl std::fmt::Debug for ObjectChange<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Put(key, value, meta) => {
                write!(f, "Put({key:?}, {} bytes, {meta:?})", value.len())
            }
            Self::Touch(key, meta) => write!(f, "Touch({key:?}, {meta:?})"),
            Self::Remove(key) => write!(f, "Remove({key:?})"),
        }
    }
}
