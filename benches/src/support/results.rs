//! What a suite measured, written as CSV, JSON, SVG charts and one self-contained HTML report.
//!
//! A measurement is the samples of one [`Quantity`], for one series (what is compared, such as a
//! strategy) in one [`Case`] (the circumstances, such as a size). A [`Section`] shows its
//! measurements as a table, with a row for each case and series and a column for each quantity.

mod chart;
mod html;
mod machine;
mod section;
mod sheet;
#[cfg(test)]
mod tests;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::Serialize;

pub use chart::Chart;
pub use section::{Case, Measurement, Quantity, Section, Spread};

/// Everything that one run of a suite found. All text is plain, and is escaped when written.
#[derive(Debug, Serialize)]
pub struct Results {
    version: u32,
    title: String,
    facts: Vec<(String, String)>,
    method: Vec<String>,
    /// Set while the run is unfinished, or if it failed. It heads the report as a warning.
    pub warning: Option<String>,
    /// In the order that the report shows them.
    pub sections: Vec<Section>,
}

impl Results {
    /// Empty results, whose facts name the command line, the time, the hardware and the build.
    pub fn new(title: impl Into<String>) -> Self {
        Self {
            version: FORMAT_VERSION,
            title: title.into(),
            facts: machine::facts(),
            method: Vec::new(),
            warning: None,
            sections: Vec::new(),
        }
    }

    /// Adds a line to the list at the top of the report, such as the database that was used.
    pub fn fact(&mut self, name: impl Into<String>, value: impl Into<String>) {
        self.facts.push((name.into(), value.into()));
    }

    /// Adds a paragraph on how the measurements were made.
    pub fn method(&mut self, paragraph: impl Into<String>) {
        self.method.push(paragraph.into());
    }

    /// Writes `results.csv`, `results.json`, `report.html` and an `.svg` file for each chart, and
    /// returns the report's path. Each file is replaced whole, so call this as often as you like.
    pub fn write(&self, folder: &Path) -> Result<PathBuf> {
        fs::create_dir_all(folder).with_context(|| format!("creating {}", folder.display()))?;
        replace(folder, "results.json", &serde_json::to_string(self)?)?;
        replace(folder, "results.csv", &sheet::csv(&self.sections)?)?;
        let drawings = chart::draw_all(&self.sections)?;
        for drawing in drawings.iter().flatten() {
            replace(folder, &drawing.file_name, &drawing.svg)?;
        }
        replace(folder, "report.html", &html::page(self, &drawings)?)
    }

    /// Each section's medians as a table of plain text, for the terminal.
    pub fn summary(&self) -> String {
        sheet::text(&self.sections)
    }
}

/// The version of the layout of the CSV and JSON files.
const FORMAT_VERSION: u32 = 1;

fn replace(folder: &Path, name: &str, content: &str) -> Result<PathBuf> {
    let (draft, path) = (folder.join(".draft"), folder.join(name));
    let written = fs::write(&draft, content).and_then(|()| fs::rename(&draft, &path));
    written.with_context(|| format!("writing {}", path.display()))?;
    Ok(path)
}
