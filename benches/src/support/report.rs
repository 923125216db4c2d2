//! What a benchmark found, as a table and as JSON.

use std::fmt;
use std::io::Write;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use crate::rounds::quantile;

/// Figures to judge against their targets, and the measurements behind them, from one run or several.
#[derive(Debug, Deserialize, Serialize)]
pub struct Report {
    title: String,
    /// Each has its unit.
    measurements: Vec<Line<String>>,
    figures: Vec<Line<Option<Target>>>,
}

#[derive(Debug, Deserialize, Serialize)]
struct Line<T> {
    name: String,
    /// One for each run.
    values: Vec<f64>,
    about: T,
}

/// The value that a figure must reach, and the one that it should.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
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
        self.measurements.push(Line { name: name.into(), values: vec![value], about: unit.into() });
    }

    /// Adds a figure. `name` is its key in the JSON.
    pub fn figure(&mut self, name: &'static str, value: f64, target: Target) {
        self.figures.push(Line { name: name.into(), values: vec![value], about: Some(target) });
    }

    /// Adds a figure that has no bar.
    pub fn plain_figure(&mut self, name: impl Into<String>, value: f64) {
        self.figures.push(Line { name: name.into(), values: vec![value], about: None });
    }

    /// Takes in another run of the same benchmark, which makes each value a range.
    pub fn add_run(&mut self, other: Self) -> Result<()> {
        add_values(&mut self.measurements, other.measurements)?;
        add_values(&mut self.figures, other.figures)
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

    /// Each figure's median, and after several runs its least and its most.
    fn json(&self) -> Result<serde_json::Value> {
        let mut entries = Vec::new();
        for Line { name, values, .. } in &self.figures {
            let is_finite = values.iter().all(|value| value.is_finite());
            ensure!(is_finite, "the figure {name} came out as {values:?}");
            let at = |share| quantile(values.clone(), share);
            entries.push((name.clone(), at(0.5)));
            if values.len() > 1 {
                entries
                    .extend([(format!("{name}_min"), at(0.0)), (format!("{name}_max"), at(1.0))]);
            }
        }
        Ok(entries.into_iter().collect())
    }
}

fn add_values<T>(lines: &mut [Line<T>], more: Vec<Line<T>>) -> Result<()> {
    let is_alike = lines.iter().map(|line| &line.name).eq(more.iter().map(|line| &line.name));
    ensure!(is_alike, "two runs measured different things");
    lines.iter_mut().zip(more).for_each(|(line, more)| line.values.extend(more.values));
    Ok(())
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let cells = self.measurements.iter().map(|line| (&line.name, &line.values));
        let cells = cells.chain(self.figures.iter().map(|line| (&line.name, &line.values)));
        let (names, numbers) = cells.fold((6, 10), |(names, numbers), (name, values)| {
            (name.chars().count().max(names), range(values).len().max(numbers))
        });

        writeln!(f, "{}\n", self.title)?;
        for Line { name, values, about: unit } in &self.measurements {
            writeln!(f, "{name:names$}  {:>numbers$} {unit}", range(values))?;
        }
        writeln!(f, "\n{:names$}  {:>numbers$}  {:>8}  {:>6}", "figure", "value", "bar", "goal")?;
        for Line { name, values, about: target } in &self.figures {
            write!(f, "{name:names$}  {:>numbers$}", range(values))?;
            if let Some(target) = target {
                let (bar, goal) = match *target {
                    Target::AtLeast { bar, goal } => (format!("≥ {bar}"), rounded(goal)),
                    Target::AtMost { bar, goal } => (format!("≤ {bar}"), rounded(goal)),
                };
                write!(f, "  {bar:>8}  {goal:>6}  {}", target.verdict(values))?;
            }
            writeln!(f)?;
        }
        Ok(())
    }
}

impl Target {
    /// It goes by the worst run.
    fn verdict(self, values: &[f64]) -> String {
        let (bar, goal, sign) = match self {
            Target::AtLeast { bar, goal } => (bar, goal, 1.0),
            Target::AtMost { bar, goal } => (bar, goal, -1.0),
        };
        let runs = values.len();
        let misses =
            |mark: f64| runs - values.iter().filter(|it| *it * sign >= mark * sign).count();
        match (misses(bar), misses(goal)) {
            (0, 0) => "goal met".to_owned(),
            (0, _) => "bar met".to_owned(),
            (missed, _) if missed == runs => "BAR MISSED".to_owned(),
            (missed, _) => format!("BAR MISSED in {missed} of {runs} runs"),
        }
    }
}

/// From the least to the most, or one number where those read the same.
fn range(values: &[f64]) -> String {
    let ends = [values.iter().copied().reduce(f64::min), values.iter().copied().reduce(f64::max)];
    let [least, most] = ends.map(|end| rounded(end.unwrap_or(f64::NAN)));
    if least == most { least } else { format!("{least} to {most}") }
}

/// About three significant digits, which is all that a timing holds.
pub(crate) fn rounded(value: f64) -> String {
    let decimals = [100.0, 10.0].iter().filter(|limit| value.abs() < **limit).count();
    format!("{value:.decimals$}")
}

#[cfg(test)]
mod tests;
