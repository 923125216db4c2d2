//! The measurements that answer one question.

use serde::Serialize;

use super::Chart;
use crate::rounds::quantile;

/// A heading, its charts, and a table of its measurements.
#[derive(Clone, Debug, Serialize)]
pub struct Section {
    pub(super) title: String,
    pub(super) description: String,
    pub(super) measurements: Vec<Measurement>,
    #[serde(skip)]
    pub(super) charts: Vec<Chart>,
}

/// Something measured, such as `Quantity::new("read time", "ms")`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Quantity {
    #[serde(rename = "quantity")]
    pub(super) name: &'static str,
    pub(super) unit: &'static str,
}

/// The circumstances of a measurement. Any text converts to one, and may be empty.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Case {
    #[serde(rename = "case")]
    pub(super) label: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) position: Option<f64>,
}

/// The samples of one quantity, for one series in one case.
#[derive(Clone, Debug, Serialize)]
pub struct Measurement {
    #[serde(flatten)]
    pub(super) case: Case,
    pub(super) series: String,
    #[serde(flatten)]
    pub(super) quantity: Quantity,
    #[serde(flatten)]
    pub(super) spread: Spread,
    pub(super) samples: Vec<f64>,
}

/// A summary of samples. Charts and tables show the median, and the range from `p10` to `p90`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[expect(missing_docs, reason = "the names are the usual ones")]
pub struct Spread {
    pub median: f64,
    pub mean: f64,
    pub standard_deviation: f64,
    pub min: f64,
    pub p10: f64,
    pub p90: f64,
    pub max: f64,
}

impl Section {
    /// An empty section. The description says what was done, and how to read the figures.
    pub fn new(title: impl Into<String>, description: impl Into<String>) -> Self {
        let (title, description) = (title.into(), description.into());
        Self { title, description, measurements: Vec::new(), charts: Vec::new() }
    }

    /// The heading.
    pub fn title(&self) -> &str {
        &self.title
    }

    /// Adds a chart, which is drawn once there are measurements for it.
    #[must_use]
    pub fn chart(mut self, chart: Chart) -> Self {
        self.charts.push(chart);
        self
    }

    /// Adds samples to a measurement, leaving out any that are not finite. Cases, series and
    /// quantities are shown in the order that they were first recorded in.
    pub fn record(
        &mut self,
        case: impl Into<Case>,
        series: &str,
        quantity: Quantity,
        samples: impl IntoIterator<Item = f64>,
    ) {
        let case = case.into();
        let samples: Vec<_> = samples.into_iter().filter(|sample| sample.is_finite()).collect();
        match self.measurements.iter_mut().find(|it| it.is_of(&case.label, series, quantity)) {
            Some(known) => {
                known.samples.extend(samples);
                known.spread = Spread::of(&known.samples);
            }
            None if samples.is_empty() => {}
            None => {
                let (series, spread) = (series.to_owned(), Spread::of(&samples));
                self.measurements.push(Measurement { case, series, quantity, spread, samples });
            }
        }
    }

    /// The summary of a measurement, if it has samples.
    pub fn spread(&self, case: &str, series: &str, quantity: Quantity) -> Option<Spread> {
        self.measurements.iter().find(|it| it.is_of(case, series, quantity)).map(|it| it.spread)
    }

    /// The table's columns.
    pub(super) fn quantities(&self) -> Vec<Quantity> {
        distinct(self.measurements.iter().map(|it| it.quantity))
    }

    /// The table's rows: each case, with the series that were measured in it.
    pub(super) fn rows(&self) -> Vec<(&str, Vec<&str>)> {
        let cases = distinct(self.measurements.iter().map(|it| it.case.label.as_str()));
        let series_of = |case| {
            let in_case = self.measurements.iter().filter(|it| it.case.label == case);
            (case, distinct(in_case.map(|it| it.series.as_str())))
        };
        cases.into_iter().map(series_of).collect()
    }
}

impl Quantity {
    /// The unit is empty for a count.
    pub const fn new(name: &'static str, unit: &'static str) -> Self {
        Self { name, unit }
    }

    /// What is measured.
    pub fn name(self) -> &'static str {
        self.name
    }

    /// What it is measured in.
    pub fn unit(self) -> &'static str {
        self.unit
    }

    pub(super) fn heading(self) -> String {
        match self.unit {
            "" => self.name.to_owned(),
            unit => format!("{} ({unit})", self.name),
        }
    }
}

impl Case {
    /// A case with a place on the horizontal axis of a line chart.
    pub fn at(position: f64, label: impl Into<String>) -> Self {
        Self { label: label.into(), position: Some(position) }
    }
}

impl<T: Into<String>> From<T> for Case {
    fn from(label: T) -> Self {
        Self { label: label.into(), position: None }
    }
}

impl Measurement {
    fn is_of(&self, case: &str, series: &str, quantity: Quantity) -> bool {
        self.case.label == case && self.series == series && self.quantity == quantity
    }
}

impl Spread {
    fn of(samples: &[f64]) -> Self {
        let count = samples.len() as f64;
        let mean = samples.iter().sum::<f64>() / count;
        let squares: f64 = samples.iter().map(|sample| (sample - mean).powi(2)).sum();
        let standard_deviation = (squares / (count - 1.0).max(1.0)).sqrt();
        let [min, p10, median, p90, max] =
            [0.0, 0.1, 0.5, 0.9, 1.0].map(|share| quantile(samples.to_vec(), share));
        Self { median, mean, standard_deviation, min, p10, p90, max }
    }
}

/// The items without repeats, in the order that they first come.
pub(super) fn distinct<T: PartialEq>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut seen = Vec::new();
    for item in items {
        if !seen.contains(&item) {
            seen.push(item);
        }
    }
    seen
}
