use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// The time source for expiry and leases: the system's, or a mock that a test moves by hand.
#[derive(Clone, Debug, Default)]
pub struct Clock {
    mock: Option<Arc<Mock>>,
}

/// A point on a [`Clock`]'s monotonic timeline.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(u64);

#[derive(Debug)]
struct Mock {
    nanos: AtomicU64,
    started: SystemTime,
}

impl Clock {
    /// How far [`Clock::now`] may trail the true time. The system clock is read at the kernel's
    /// tick, which is cheap enough to do on every hit.
    pub const RESOLUTION: Duration = Duration::from_millis(10);

    /// The system's clock.
    pub fn system() -> Self {
        Self::default()
    }

    /// A clock that stands still until [`Clock::advance`] moves it. Clones share the time.
    pub fn mock() -> Self {
        let mock = Mock { nanos: AtomicU64::new(0), started: SystemTime::now() };
        Self { mock: Some(Arc::new(mock)) }
    }

    /// Moves a mock clock forward. The system's clock ignores this.
    pub fn advance(&self, by: Duration) {
        if let Some(mock) = &self.mock {
            let later = |nanos| Some(Moment(nanos).plus(by).0);
            let _ = mock.nanos.fetch_update(Ordering::SeqCst, Ordering::SeqCst, later);
        }
    }

    /// The monotonic time.
    #[inline]
    pub fn now(&self) -> Moment {
        match &self.mock {
            None => Moment(system_nanos()),
            Some(mock) => Moment(mock.nanos.load(Ordering::SeqCst)),
        }
    }

    /// Milliseconds since the Unix epoch, for deadlines that outlive the process.
    pub fn unix_millis(&self) -> u64 {
        let (wall, ahead) = match &self.mock {
            None => (SystemTime::now(), 0),
            Some(mock) => (mock.started, mock.nanos.load(Ordering::SeqCst) / 1_000_000),
        };
        wall.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64) + ahead
    }
}

impl Moment {
    /// Later than any time a clock shows.
    pub const NEVER: Self = Self(u64::MAX);

    /// The moment that [`Moment::as_nanos`] gave.
    #[inline]
    pub const fn from_nanos(nanos: u64) -> Self {
        Self(nanos)
    }

    /// The moment as a number, to keep in an atomic.
    #[inline]
    pub const fn as_nanos(self) -> u64 {
        self.0
    }

    /// This moment moved later, stopping at [`Moment::NEVER`].
    #[inline]
    pub fn plus(self, span: Duration) -> Self {
        Self(self.0.saturating_add(u64::try_from(span.as_nanos()).unwrap_or(u64::MAX)))
    }

    /// The time from `earlier` to this moment, or zero.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

#[cfg(target_os = "linux")]
#[inline]
fn system_nanos() -> u64 {
    let time = rustix::time::clock_gettime(rustix::time::ClockId::MonotonicCoarse);
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}

#[cfg(not(target_os = "linux"))]
#[inline]
fn system_nanos() -> u64 {
    static START: std::sync::OnceLock<std::time::Instant> = std::sync::OnceLock::new();
    START.get_or_init(std::time::Instant::now).elapsed().as_nanos() as u64
}
