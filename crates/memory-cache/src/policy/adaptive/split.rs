use super::ghosts::{Exit, Ghost};
use super::shadow::Verdict;

/// Steers the window's share of the cache.
///
/// Two kinds of evidence move it. Each part gains when a little more room would have brought it a
/// hit. That alone can settle on a local best, so the window also gains while the policy as a whole
/// trails LRU. Steps are counted in entries, so that small and large caches adapt alike.
#[derive(Debug)]
pub(super) struct Split {
    share: f64,
    /// LRU's hits less the policy's, lately.
    deficit: f64,
}

/// Neither part shrinks below this share, since it could no longer show its worth.
const LEAST_SHARE: f64 = 0.01;

/// The share of the cache that counts as a little more room.
const MARGIN: f64 = 0.04;

/// The entries that the window gains for a hit that it just missed.
const WINDOW_STEP: f64 = 4.0;

/// The same for the main area, which also gains by its hits.
const MAIN_STEP: f64 = 3.0;

/// The deficit that is put down to chance, as a share of the cache.
const TOLERANCE: f64 = 0.02;

/// The share of a deficit that is forgotten in as many misses as the cache has entries.
const FORGIVENESS: f64 = 0.2;

impl Default for Split {
    /// Starts with the least window, since what a loop pushes out on its first pass is lost for good.
    fn default() -> Self {
        Self { share: LEAST_SHARE, deficit: 0.0 }
    }
}

impl Split {
    /// How much of `weight` belongs to the window.
    pub(super) fn window(&self, weight: u64) -> u64 {
        (weight as f64 * self.share) as u64
    }

    /// A key is not held, in a cache of `len` entries.
    pub(super) fn miss(&mut self, ghost: Option<&Ghost>, lru: Verdict, len: usize) {
        let len = len.max(1) as f64;
        if self.deficit > 0.0 {
            self.deficit *= 1.0 - FORGIVENESS / len;
        }
        if lru == Verdict::Hit {
            if self.deficit + 1.0 > tolerance(len) {
                self.shift(1.0, len);
            } else {
                self.deficit += 1.0;
            }
        }
        match ghost.filter(|ghost| f64::from(ghost.followers) < margin(len)).map(|g| g.exit) {
            Some(Exit::Window) => self.shift(WINDOW_STEP, len),
            Some(Exit::Main) => self.favour_main(MAIN_STEP, len),
            Some(Exit::Removed) | None => {}
        }
    }

    /// The main area, which has `main_len` of the `len` entries, held a key that LRU would not have.
    pub(super) fn beat_lru(&mut self, main_len: usize, len: usize) {
        let len = len as f64;
        self.deficit = (self.deficit - 1.0).max(-len);
        // In a loop the main area evicts nothing, so only its hits show what more room would bring.
        let hits_in_margin = (margin(len) / main_len as f64).min(4.0);
        self.favour_main(WINDOW_STEP * hits_in_margin, len);
    }

    fn favour_main(&mut self, entries: f64, len: f64) {
        if self.deficit < tolerance(len) / 3.0 {
            self.shift(-entries, len);
        }
    }

    fn shift(&mut self, entries: f64, len: f64) {
        self.share = (self.share + entries / len).clamp(LEAST_SHARE, 1.0 - LEAST_SHARE);
    }
}

fn margin(len: f64) -> f64 {
    (len * MARGIN).max(4.0)
}

fn tolerance(len: f64) -> f64 {
    len * TOLERANCE + 4.0
}
