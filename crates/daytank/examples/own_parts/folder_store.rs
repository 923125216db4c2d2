//! An object store with a folder for each set and a file for each object.

use std::fs;
use std::io::{self, ErrorKind::NotFound};
use std::path::{Path, PathBuf};

use daytank::extend::{ObjectChange, ObjectMeta, ObjectSummary, StoreUsage, StoredObject};
use daytank::{Error, ErrorKind, ObjectStore, Result};
use xxhash_rust::xxh3::xxh3_128;

/// The first line of a file, in JSON: the format's version, the key and the figures beside it.
/// The value follows.
type Header = (u8, String, u64, u64, Option<u64>);

const VERSION: u8 = 1;

pub(crate) struct FolderStore {
    root: PathBuf,
}

impl FolderStore {
    pub(crate) fn new(root: PathBuf) -> Self {
        Self { root }
    }

    /// Names are hashed, since a key can be too long for a file's name, or hold a slash.
    fn folder(&self, set: &str) -> PathBuf {
        self.root.join(hashed(set))
    }

    /// Returns the size of the value that the change displaced.
    fn apply(&self, set: &str, change: ObjectChange<'_>) -> io::Result<Option<u64>> {
        let path = self.folder(set).join(hashed(change.key()));
        let old = load(&path)?.map(|(_, object)| object.value);
        match (change, &old) {
            (ObjectChange::Put(key, value, meta), _) => {
                fs::create_dir_all(self.folder(set))?;
                save(&path, key, value, meta)?;
            }
            (ObjectChange::Touch(key, meta), Some(value)) => {
                return save(&path, key, value, meta).map(|()| None);
            }
            (ObjectChange::Remove(_), Some(_)) => fs::remove_file(&path)?,
            (_, None) => {}
        }
        Ok(old.map(|value| value.len() as u64))
    }
}

impl ObjectStore for FolderStore {
    fn read(&self, set: &str, key: &str) -> Result<Option<StoredObject>> {
        Ok(load(&self.folder(set).join(hashed(key))).map_err(failed)?.map(|(_, object)| object))
    }

    fn write(&self, set: &str, changes: &[ObjectChange<'_>]) -> Result<StoreUsage> {
        let mut displaced = StoreUsage::default();
        for &change in changes {
            if let Some(size) = self.apply(set, change).map_err(failed)? {
                displaced.add(size);
            }
        }
        Ok(displaced)
    }

    fn scan(&self, set: &str, visit: &mut dyn FnMut(ObjectSummary)) -> Result<()> {
        let files = if_present(fs::read_dir(self.folder(set))).map_err(failed)?;
        for file in files.into_iter().flatten() {
            let path = file.map_err(failed)?.path();
            if path.extension().is_none()
                && let Some((key, object)) = load(&path).map_err(failed)?
            {
                visit(ObjectSummary::new(key, object.value.len() as u64, object.meta));
            }
        }
        Ok(())
    }

    fn clear(&self, set: &str) -> Result<()> {
        if_present(fs::remove_dir_all(self.folder(set))).map(drop).map_err(failed)
    }
}

fn save(path: &Path, key: &str, value: &[u8], meta: ObjectMeta) -> io::Result<()> {
    let header: Header = (VERSION, key.to_owned(), meta.accesses, meta.used_at, meta.expires_at);
    // A rename replaces the file in one step, so no reader and no kill finds half of it.
    let draft = path.with_extension("draft");
    fs::write(&draft, [&serde_json::to_vec(&header)?[..], b"\n", value].concat())?;
    fs::rename(draft, path)
}

fn load(path: &Path) -> io::Result<Option<(String, StoredObject)>> {
    let Some(bytes) = if_present(fs::read(path))? else { return Ok(None) };
    let mut parts = bytes.splitn(2, |&byte| byte == b'\n');
    let header: Header = serde_json::from_slice(parts.next().unwrap_or_default())?;
    let ((VERSION, key, accesses, used_at, expires_at), Some(value)) = (header, parts.next())
    else {
        return Err(io::ErrorKind::InvalidData.into());
    };
    let meta = ObjectMeta::new(accesses, used_at, expires_at);
    Ok(Some((key, StoredObject::new(value.to_vec(), meta))))
}

fn if_present<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == NotFound => Ok(None),
        result => result.map(Some),
    }
}

fn hashed(name: &str) -> String {
    format!("{:032x}", xxh3_128(name.as_bytes()))
}

fn failed(cause: io::Error) -> Error {
    Error::with_cause(ErrorKind::Persistence, "the folder store failed", cause)
}
