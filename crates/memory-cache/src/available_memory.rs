//! A budget that follows the memory which is available.

#[cfg(target_os = "linux")]
mod linux;

use std::fmt;
use std::time::Duration;

use daytank_model::{Clock, Error, ErrorKind, Result};

use crate::Budget;

/// The settings of a [`Budget`] that shrinks when the container or the machine runs short of memory,
/// and grows back when there is room again.
///
/// Its limit is a share of the memory that its caches could have: what is available, plus what they
/// hold already.
///
/// ```
/// use daytank_memory_cache::AvailableMemory;
///
/// let budget = AvailableMemory::share(0.5).min_memory(16 << 20).max_memory(4 << 30).build()?;
/// assert!((16 << 20..=4 << 30).contains(&budget.limit()));
/// # Ok::<(), daytank_model::Error>(())
/// ```
#[must_use = "a builder does nothing until `build` is called"]
pub struct AvailableMemory {
    share: f64,
    min_memory: u64,
    max_memory: u64,
    period: Duration,
    clock: Clock,
    reading: Box<dyn FnMut() -> Result<u64> + Send>,
}

impl AvailableMemory {
    /// Takes this share, which is above 0 and below 1.
    pub fn share(share: f64) -> Self {
        Self {
            share,
            min_memory: 0,
            max_memory: u64::MAX,
            period: Duration::from_millis(250),
            clock: Clock::system(),
            reading: Box::new(read_system),
        }
    }

    /// Keeps the limit at this many bytes or more, however short memory is.
    pub fn min_memory(mut self, bytes: u64) -> Self {
        self.min_memory = bytes;
        self
    }

    /// Keeps the limit at this many bytes or fewer. [`Budget::set_limit`] changes this later.
    pub fn max_memory(mut self, bytes: u64) -> Self {
        self.max_memory = bytes;
        self
    }

    /// Reads the available memory this often, in place of four times a second.
    pub fn check_every(mut self, period: Duration) -> Self {
        self.period = period;
        self
    }

    /// Asks `reading` for the available bytes, in place of the system. While it fails, the limit
    /// stays where it is.
    pub fn reading(mut self, reading: impl FnMut() -> Result<u64> + Send + 'static) -> Self {
        self.reading = Box::new(reading);
        self
    }

    /// Takes the time from this clock.
    pub fn clock(mut self, clock: Clock) -> Self {
        self.clock = clock;
        self
    }

    /// Takes a first reading, and starts a thread that ends with the budget's last clone and cache.
    ///
    /// # Errors
    /// A setting is out of range, or the first reading fails.
    pub fn build(self) -> Result<Budget> {
        if let Some(fault) = self.fault() {
            return Err(Error::new(ErrorKind::Configuration, fault));
        }
        let Self { share, min_memory, max_memory, period, clock, mut reading } = self;
        Budget::following(max_memory, period, clock, move |used| {
            Ok(((reading()?.saturating_add(used) as f64 * share) as u64).max(min_memory))
        })
    }

    fn fault(&self) -> Option<&'static str> {
        Some(if !(self.share > 0.0 && self.share < 1.0) {
            "the share of available memory must be above 0 and below 1"
        } else if self.min_memory > self.max_memory {
            "min_memory must not be above max_memory"
        } else if self.period.as_millis() == 0 {
            "check_every must be at least a millisecond"
        } else {
            return None;
        })
    }
}

fn read_system() -> Result<u64> {
    #[cfg(target_os = "linux")]
    let available = linux::available(&|path| std::fs::read_to_string(path).ok());
    #[cfg(not(target_os = "linux"))]
    let available = {
        let mut system = sysinfo::System::new();
        system.refresh_memory_specifics(sysinfo::MemoryRefreshKind::nothing().with_ram());
        (system.total_memory() > 0).then(|| system.available_memory())
    };
    available.ok_or_else(|| {
        Error::new(ErrorKind::Unavailable, "the system does not say how much memory is available")
    })
}

impl fmt::Debug for AvailableMemory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AvailableMemory").field("share", &self.share).finish_non_exhaustive()
    }
}
