//! The views that clients are reading their changed rows from.

use std::time::{Duration, Instant};

use daytank_manager::View;
use daytank_model::{Error, ErrorKind, Result};
use hashlink::LinkedHashMap;
use parking_lot::Mutex;

/// A view keeps the rows that have changed since, so one that goes unused for this long is let go.
const LIFE: Duration = Duration::from_secs(10);
const MAX_PINS: usize = 10_000;

/// One for each client, the least recently used first.
#[derive(Default)]
pub(super) struct Pins(Mutex<LinkedHashMap<u64, Pin>>);

struct Pin {
    number: u64,
    view: View,
    used: Instant,
}

impl Pins {
    pub(super) fn set(&self, client: u64, number: u64, view: View) {
        let _old = self.0.lock().insert(client, Pin { number, view, used: Instant::now() });
        self.expire();
    }

    pub(super) fn get(&self, client: u64, number: u64) -> Result<View> {
        let mut pins = self.0.lock();
        let pin = pins.to_back(&client).filter(|pin| pin.number == number).ok_or_else(|| {
            Error::new(
                ErrorKind::Cancelled,
                "the server no longer has the view that was being read",
            )
        })?;
        pin.used = Instant::now();
        Ok(pin.view.clone())
    }

    pub(super) fn expire(&self) {
        let (mut pins, mut expired) = (self.0.lock(), Vec::new());
        while pins.len() > MAX_PINS
            || pins.front().is_some_and(|(_, pin)| pin.used.elapsed() > LIFE)
        {
            expired.push(pins.pop_front());
        }
        drop(pins);
    }
}
