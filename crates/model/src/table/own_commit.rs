use std::fmt;
use std::sync::Weak;

/// A commit that this process made past its caches.
#[doc(hidden)]
pub struct OwnCommit<'a> {
    /// Whether it may have written a table, given the table's topic.
    pub touches: &'a dyn Fn(&str) -> bool,
    /// If the database may still be working on it, something that lives until it is known to be done.
    pub landing: Option<Weak<()>>,
}

/// Hears of each [`OwnCommit`], on the committing thread and before its call returns.
#[doc(hidden)]
pub trait CommitListener: Send + Sync {
    /// This must not wait for I/O.
    fn committed(&self, commit: &OwnCommit<'_>);
}

impl fmt::Debug for OwnCommit<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("OwnCommit").finish_non_exhaustive()
    }
}
