use daytank_model::{Error, ErrorKind, Result};

/// The process that opened a cache.
///
/// A child of `fork` has the cache's memory and none of its threads, so a lease is never renewed
/// there and a wait may never end. Asking costs a system call, so hits do not.
#[derive(Clone, Copy)]
pub(crate) struct Process(u32);

impl Process {
    pub(crate) fn current() -> Self {
        Self(std::process::id())
    }

    pub(crate) fn has_forked(self) -> bool {
        self.0 != std::process::id()
    }

    /// Fails in a child of `fork`.
    pub(crate) fn check(self) -> Result<()> {
        if !self.has_forked() {
            return Ok(());
        }
        let message = format!(
            "this cache was opened by process {}, and its threads did not survive the fork: open \
             it in the child, after forking",
            self.0
        );
        Err(Error::new(ErrorKind::Configuration, message))
    }
}
