//! What a benchmark found, as a table and as JSON.

use std::fmt;
use std::io::Write;

use anyhow::{Result, ensure};

/// Figures to judge against their targets, and the measurements behind them.
#[derive(Debug)]
pub struct Report {
    title: String,
    measurements: Vec<(String, f64, &'static str)>,
    figures: Vec<(&'static str, f64, Target)>,
}

/// The value that a figure must reach, and the one that it should.
#[derive(Clone, Copy, Debug)]
pub enum Target {
    /// Higher is better.
    AtLeast {
        /// The least acceptable.
        bar: f64,
        /// The aim.
        goal: f64,
    },
    /// Lower is better.
    AtMost {
        /// The most acceptable.
        bar: f64,
        /// The aim.
        goal: f64,
    },
}

impl Report {
    /// An empty report, whose title says what was measured on what.
    pub fn new(title: impl Into<String>) -> Self {
        Self { title: title.into(), measurements: Vec::new(), figures: Vec::new() }
    }

    /// Adds a raw measurement. It is printed above the figures, and left out of the JSON.
    pub fn measurement(&mut self, name: impl Into<String>, value: f64, unit: &'static str) {
        self.measurements.push((name.into(), value, unit));
    }

    /// Adds a figure. `name` is its key in the JSON.
    pub fn figure(&mut self, name: &'static str, value: f64, target: Target) {
        self.figures.push((name, value, target));
    }

    /// Prints the table, and then the JSON if asked. A missed bar is shown, and is not an error.
    pub fn print(&self, json: bool) -> Result<()> {
        let mut output = std::io::stdout().lock();
        write!(output, "{self}")?;
        if json {
            writeln!(output, "{}", self.json()?)?;
        }
        Ok(())
    }

    fn json(&self) -> Result<serde_json::Value> {
        let entries = self.figures.iter().map(|&(name, value, _)| {
            ensure!(value.is_finite(), "the figure {name} came out as {value}");
            Ok((name, value))
        });
        entries.collect()
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names = self.measurements.iter().map(|(name, ..)| name.as_str());
        let names = names.chain(self.figures.iter().map(|(name, ..)| *name));
        let width = names.map(|name| name.chars().count()).max().unwrap_or(0);

        writeln!(f, "{}\n", self.title)?;
        for (name, value, unit) in &self.measurements {
            writeln!(f, "{name:width$}  {:>10} {unit}", rounded(*value))?;
        }
        writeln!(f, "\n{:width$}  {:>10}  {:>8}  {:>6}", "figure", "value", "bar", "goal")?;
        for &(name, value, target) in &self.figures {
            let (bar, goal) = match target {
                Target::AtLeast { bar, goal } => (format!("≥ {bar}"), rounded(goal)),
                Target::AtMost { bar, goal } => (format!("≤ {bar}"), rounded(goal)),
            };
            let verdict = target.verdict(value);
            writeln!(f, "{name:width$}  {:>10}  {bar:>8}  {goal:>6}  {verdict}", rounded(value))?;
        }
        Ok(())
    }
}

impl Target {
    fn verdict(self, value: f64) -> &'static str {
        let (meets_bar, meets_goal) = match self {
            Target::AtLeast { bar, goal } => (value >= bar, value >= goal),
            Target::AtMost { bar, goal } => (value <= bar, value <= goal),
        };
        match (meets_bar, meets_goal) {
            (false, _) => "BAR MISSED",
            (true, false) => "bar met",
            (true, true) => "goal met",
        }
    }
}

/// About three significant digits, which is all that a timing holds.
pub(crate) fn rounded(value: f64) -> String {
    let decimals = [100.0, 10.0].iter().filter(|limit| value.abs() < **limit).count();
    format!("{value:.decimals$}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_verdict_follows_the_direction_of_its_target() {
        let up = Target::AtLeast { bar: 1.7, goal: 2.5 };
        let down = Target::AtMost { bar: 0.8, goal: 0.5 };
        let expected = ["BAR MISSED", "BAR MISSED", "bar met", "goal met"];
        assert_eq!([f64::NAN, 1.6, 1.7, 2.5].map(|value| up.verdict(value)), expected);
        assert_eq!([f64::NAN, 0.9, 0.8, 0.4].map(|value| down.verdict(value)), expected);
    }

    #[test]
    fn the_json_is_flat_and_holds_only_finite_figures() {
        let target = Target::AtLeast { bar: 1.0, goal: 2.0 };
        let mut report = Report::new("title");
        report.measurement("time", 3.0, "s");
        report.figure("speedup", 1.5, target);
        assert_eq!(report.json().unwrap().to_string(), r#"{"speedup":1.5}"#);
        report.figure("gain", f64::INFINITY, target);
        assert!(report.json().unwrap_err().to_string().contains("gain"));
    }
}
