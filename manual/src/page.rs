//! Finding and parsing the pages. The build script shares this file.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::{fs, io};

use pulldown_cmark::{Event, Options, Parser};

/// The files and folders that hold the manual.
pub(crate) const PLACES: &[&str] = &["README.md", "CONTRIBUTING.md", "docs"];

/// One Markdown file.
pub(crate) struct Page {
    name: String,
    text: String,
}

impl Page {
    pub(crate) fn all() -> io::Result<Vec<Self>> {
        let mut pages = Vec::new();
        for place in PLACES {
            for path in files_under(&root().join(place))? {
                if path.extension().is_some_and(|extension| extension == "md") {
                    pages.push(Self::new(&name_of(&path), &fs::read_to_string(&path)?));
                }
            }
        }
        Ok(pages)
    }

    pub(crate) fn new(name: &str, text: &str) -> Self {
        Self { name: name.into(), text: text.into() }
    }

    /// Its path from the workspace's folder.
    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    /// What the page is made of, each part with the line on which it starts.
    pub(crate) fn events(&self) -> impl Iterator<Item = (Event<'_>, usize)> {
        let ends = Vec::from_iter(self.text.match_indices('\n').map(|(at, _)| at));
        let line = move |span: Range<usize>| ends.partition_point(|end| *end < span.start) + 1;
        let parser = Parser::new_ext(&self.text, Options::ENABLE_TABLES);
        parser.into_offset_iter().map(move |(event, span)| (event, line(span)))
    }
}

/// The workspace's folder.
pub(crate) fn root() -> PathBuf {
    // Read at run time, since a target folder can be shared between checkouts.
    let manual = PathBuf::from(std::env::var_os("CARGO_MANIFEST_DIR").expect("Cargo sets it"));
    manual.parent().expect("this crate is inside the workspace").into()
}

/// A file's path from the workspace's folder, as a link would spell it.
pub(crate) fn name_of(path: &Path) -> String {
    path.strip_prefix(root()).unwrap_or(path).to_string_lossy().replace('\\', "/")
}

/// The file itself, or every file below a folder, in order. Git's and Cargo's folders are left out.
pub(crate) fn files_under(path: &Path) -> io::Result<Vec<PathBuf>> {
    if !path.is_dir() {
        return Ok(vec![path.into()]);
    }
    let mut files = Vec::new();
    for entry in fs::read_dir(path)? {
        let entry = entry?;
        let is_ours = entry.file_name() != ".git" && entry.file_name() != "target";
        if is_ours && !entry.file_type()?.is_symlink() {
            files.extend(files_under(&entry.path())?);
        }
    }
    files.sort();
    Ok(files)
}
