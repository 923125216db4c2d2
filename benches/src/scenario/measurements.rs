//! What a client measured.

use std::collections::BTreeMap;
use std::time::Duration;

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

/// The measurements of one process, or of several added together.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub(super) struct Measurements {
    /// Each `get`, also the one that begins a write.
    pub(super) read: Times,
    /// Each `save` that succeeded.
    pub(super) write: Times,
    /// Each `save` that met a conflict, until its error.
    pub(super) to_conflict: Times,
    /// Each write that met a conflict, from its first `save` until the one that succeeded.
    pub(super) to_success: Times,
    /// Reads that the near cache answered.
    pub(super) hits: u64,
    /// How often the server confirmed a raise of each account.
    pub(super) raises: BTreeMap<i64, i64>,
    /// From the release until the last operation ended.
    pub(super) elapsed: Duration,
}

/// Durations, kept to three significant digits.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(from = "Vec<(u64, u64)>", into = "Vec<(u64, u64)>")]
pub(super) struct Times(Histogram<u64>);

impl Measurements {
    pub(super) fn add(&mut self, other: &Self) {
        self.read.0 += &other.read.0;
        self.write.0 += &other.write.0;
        self.to_conflict.0 += &other.to_conflict.0;
        self.to_success.0 += &other.to_success.0;
        self.hits += other.hits;
        for (account, raises) in &other.raises {
            *self.raises.entry(*account).or_default() += raises;
        }
        self.elapsed = self.elapsed.max(other.elapsed);
    }
}

impl Times {
    pub(super) fn record(&mut self, time: Duration) {
        self.0.saturating_record(time.as_nanos() as u64);
    }

    pub(super) fn count(&self) -> u64 {
        self.0.len()
    }

    pub(super) fn mean_micros(&self) -> f64 {
        self.0.mean() / 1e3
    }

    pub(super) fn micros_at(&self, quantile: f64) -> f64 {
        self.0.value_at_quantile(quantile) as f64 / 1e3
    }
}

impl Default for Times {
    fn default() -> Self {
        // Fixed bounds keep allocation out of the timed loop.
        let day = Duration::from_secs(24 * 60 * 60).as_nanos() as u64;
        Self(Histogram::new_with_max(day, 3).expect("the bounds are valid"))
    }
}

impl From<Vec<(u64, u64)>> for Times {
    fn from(counts: Vec<(u64, u64)>) -> Self {
        let mut times = Self::default();
        counts.into_iter().for_each(|(nanos, count)| times.0.saturating_record_n(nanos, count));
        times
    }
}

impl From<Times> for Vec<(u64, u64)> {
    fn from(Times(histogram): Times) -> Self {
        histogram.iter_recorded().map(|it| (it.value_iterated_to(), it.count_at_value())).collect()
    }
}

#[test]
fn measurements_survive_the_trip_and_add_up() {
    let mut sum = Measurements::default();
    for range in [1..=50, 51..=100] {
        let mut part = Measurements { raises: [(7, 2)].into(), ..Measurements::default() };
        range.for_each(|millis| part.read.record(Duration::from_millis(millis)));
        sum.add(&serde_json::from_str(&serde_json::to_string(&part).unwrap()).unwrap());
    }
    assert_eq!((sum.read.count(), sum.write.count(), sum.raises[&7]), (100, 0, 4));
    assert_eq!([0.5, 0.99].map(|share| (sum.read.micros_at(share) / 1e3).round()), [50.0, 99.0]);
    assert_eq!((sum.read.mean_micros() / 1e2).round(), 505.0);
}
