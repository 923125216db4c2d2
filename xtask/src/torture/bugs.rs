//! Bugs that torture must catch. Each is planted in a copy of the source, so the library has no
//! trace of them.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub(super) enum Bug {
    /// A load fills the cache even though its key changed meanwhile.
    NoFillGuard,
    /// PostgreSQL's log is followed by transaction id, which skips those that commit late.
    IdCursor,
    /// A lease never runs out.
    NoLease,
    /// A step is published one table after another.
    TableByTable,
}

impl Bug {
    /// Makes `copy` the workspace at `root` with this bug in it.
    pub(super) fn plant(self, root: &Path, copy: &Path) -> Result<()> {
        let (file, text) = self.faulty_file(root)?;
        mirror(root, copy, (&root.join(file), &text)).context("copying the source")
    }

    fn faulty_file(self, root: &Path) -> Result<(&'static str, String)> {
        let (file, sound, faulty) = match self {
            Bug::NoFillGuard => (
                "crates/manager/src/table/store/guard.rs",
                "self.changed.insert(key.clone(), self.now);",
                "let _ = key;",
            ),
            Bug::IdCursor => (
                "crates/dao/src/postgres/log.rs",
                "WHERE pg_visible_in_snapshot(open, w.new)",
                "WHERE false",
            ),
            Bug::NoLease => (
                "crates/manager/src/support/lease.rs",
                "self.clock.now().as_nanos() < until",
                "until > 0",
            ),
            Bug::TableByTable => (
                "crates/manager/src/coherence/step.rs",
                "let parts = &mut self.parts;",
                "if self.parts.len() > 1 {
                    let mut rest = Self { parts: self.parts.split_off(1), ..Self::default() };
                    self.publish(publisher);
                    rest.publish(publisher);
                    return self.parts.append(&mut rest.parts);
                }
                let parts = &mut self.parts;",
            ),
        };
        let text =
            fs::read_to_string(root.join(file)).with_context(|| format!("reading {file}"))?;
        let count = text.matches(sound).count();
        ensure!(count == 1, "{self:?} replaces `{sound}`, which {file} has {count} times");
        Ok((file, text.replace(sound, faulty)))
    }
}

/// Writes only the files that differ, so that Cargo rebuilds no more than it must.
fn mirror(from: &Path, to: &Path, replaced: (&Path, &str)) -> Result<()> {
    if from.is_file() {
        let bytes = if from == replaced.0 { replaced.1.into() } else { fs::read(from)? };
        if !fs::read(to).is_ok_and(|old| old == bytes) {
            fs::write(to, bytes)?;
        }
        return Ok(());
    }
    fs::create_dir_all(to)?;
    for entry in fs::read_dir(to)? {
        let entry = entry?;
        match (from.join(entry.file_name()).exists(), entry.file_type()?.is_dir()) {
            (true, _) => {}
            (false, true) => fs::remove_dir_all(entry.path())?,
            (false, false) => fs::remove_file(entry.path())?,
        }
    }
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let is_link = entry.file_type()?.is_symlink() && !entry.path().is_file();
        if !is_link && !matches!(entry.file_name().to_str(), Some("target" | ".git")) {
            mirror(&entry.path(), &to.join(entry.file_name()), replaced)?;
        }
    }
    Ok(())
}

#[test]
fn every_bug_still_applies() {
    for bug in <Bug as clap::ValueEnum>::value_variants() {
        bug.faulty_file(crate::cargo::root()).unwrap();
    }
}
