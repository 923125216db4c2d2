//! Passes commits on to every change feed's reader in this process.
//!
//! A connection does not tell which database it leads to. A reader of another database that has a
//! table of the same name only polls once too often.

use std::sync::Weak;

use daytank_model::{CommitListener, OwnCommit};
use parking_lot::RwLock;

use super::statement::Written;

static LISTENERS: RwLock<Vec<Weak<dyn CommitListener>>> = RwLock::new(Vec::new());

pub(crate) fn listen(listener: Weak<dyn CommitListener>) {
    let mut listeners = LISTENERS.write();
    listeners.retain(|known| known.strong_count() > 0);
    listeners.push(listener);
}

pub(super) fn announce(written: &Written, landing: Option<Weak<()>>) {
    if written.is_nothing() {
        return;
    }
    let commit = OwnCommit { touches: &|topic| written.may_include(topic), landing };
    let living: Vec<_> = LISTENERS.read().iter().filter_map(Weak::upgrade).collect();
    living.iter().for_each(|listener| listener.committed(&commit));
}
