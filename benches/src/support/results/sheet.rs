//! The measurements as CSV and as plain text.

use anyhow::Result;

use super::{FORMAT_VERSION, Measurement, Section, Spread};

/// One line for each measurement. The samples themselves are in the JSON.
pub(super) fn csv(sections: &[Section]) -> Result<String> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    let headings = "version section case series quantity unit samples median mean \
                    standard_deviation min p10 p90 max";
    writer.write_record(headings.split(' '))?;
    for section in sections {
        for Measurement { case, series, quantity, spread, samples } in &section.measurements {
            let Spread { median, mean, standard_deviation, min, p10, p90, max } = spread;
            let names = [&*section.title, &case.label, series, quantity.name, quantity.unit];
            let figures = [median, mean, standard_deviation, min, p10, p90, max];
            writer.serialize((FORMAT_VERSION, names.map(inert), samples.len(), figures))?;
        }
    }
    Ok(String::from_utf8(writer.into_inner()?)?)
}

pub(super) fn text(sections: &[Section]) -> String {
    let mut text = String::new();
    for section in sections.iter().filter(|section| !section.measurements.is_empty()) {
        let quantities = section.quantities();
        let headings = quantities.iter().map(|quantity| quantity.heading());
        let mut lines = vec![(section.title.clone(), headings.collect::<Vec<_>>())];
        for (case, all_series) in section.rows() {
            lines.extend((!case.is_empty()).then(|| (case.to_owned(), Vec::new())));
            for series in all_series {
                let spreads = quantities.iter().map(|it| section.spread(case, series, *it));
                let cells = spreads.map(|it| it.map(|it| number(it.median)).unwrap_or_default());
                lines.push((format!("  {series}"), cells.collect()));
            }
        }
        let width = lines.iter().map(|(name, _)| name.chars().count()).max().unwrap_or(0);
        for (name, cells) in &lines {
            let mut line = format!("{:width$}", name.replace(char::is_control, " "));
            for (cell, heading) in cells.iter().zip(&lines[0].1) {
                line += &format!("  {cell:>0$}", heading.chars().count().max(9));
            }
            text += line.trim_end();
            text.push('\n');
        }
        text.push('\n');
    }
    text
}

/// Three significant digits, or every digit of a whole or large number, in groups of three.
pub(super) fn number(value: f64) -> String {
    if value.fract() != 0.0 && value.abs() < 99.95 {
        let decimals = (2.0 - value.abs().log10().floor()).min(9.0) as usize;
        return format!("{value:.decimals$}");
    }
    let mut digits = format!("{:.0}", value.abs());
    for place in (1..digits.len()).rev().skip(2).step_by(3) {
        digits.insert(place, ',');
    }
    if value < 0.0 { format!("-{digits}") } else { digits }
}

/// Text that a spreadsheet will not take for a formula.
fn inert(text: &str) -> String {
    let is_formula = text.starts_with(['=', '+', '-', '@', '\t', '\r']);
    if is_formula { format!("'{text}") } else { text.to_owned() }
}
