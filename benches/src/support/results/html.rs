//! The report: one page that needs no other file, no script and no network.

use std::fmt::{self, Write};

use super::chart::Drawing;
use super::sheet::number;
use super::{Results, Section, Spread};

const HOW_TO_READ: &str = "A figure is the median of its samples. Error bars, and the range under \
    a figure, run from the 10th to the 90th percentile. results.json has every sample.";

pub(super) fn page(results: &Results, drawings: &[Vec<Drawing>]) -> Result<String, fmt::Error> {
    let (title, style) = (Escaped(&results.title), include_str!("style.css"));
    let mut page = format!(
        "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width\">\n\
         <title>{title}</title>\n<style>\n{style}</style>\n<h1>{title}</h1>\n"
    );
    if let Some(warning) = &results.warning {
        writeln!(page, "<p class=\"warning\">{}</p>", Escaped(warning))?;
    }
    page += "<dl>\n";
    for (name, value) in &results.facts {
        writeln!(page, "<dt>{}</dt><dd>{}</dd>", Escaped(name), Escaped(value))?;
    }
    page += "</dl>\n<nav>\n";
    for (place, section) in results.sections.iter().enumerate() {
        writeln!(page, "<a href=\"#section-{place}\">{}</a>", Escaped(&section.title))?;
    }
    writeln!(page, "<a href=\"#method\">Method</a>\n</nav>\n<p>{HOW_TO_READ}</p>")?;
    for (place, (section, drawings)) in results.sections.iter().zip(drawings).enumerate() {
        writeln!(page, "<h2 id=\"section-{place}\">{}</h2>", Escaped(&section.title))?;
        writeln!(page, "<p>{}</p>\n<div class=\"charts\">", Escaped(&section.description))?;
        page.extend(drawings.iter().map(|drawing| drawing.svg.as_str()));
        page += "</div>\n";
        table(&mut page, section)?;
    }
    page += "<h2 id=\"method\">Method</h2>\n";
    for paragraph in &results.method {
        writeln!(page, "<p>{}</p>", Escaped(paragraph))?;
    }
    Ok(page + "</html>\n")
}

fn table(page: &mut String, section: &Section) -> fmt::Result {
    let quantities = section.quantities();
    if quantities.is_empty() {
        return writeln!(page, "<p>Nothing has been measured.</p>");
    }
    *page += "<div class=\"table\"><table>\n<thead><tr><td></td><td></td>";
    for quantity in &quantities {
        write!(page, "<th>{}</th>", Escaped(&quantity.heading()))?;
    }
    *page += "</tr></thead>\n";
    for (case, all_series) in section.rows() {
        *page += "<tbody>\n";
        for (place, series) in all_series.iter().enumerate() {
            *page += "<tr>";
            if place == 0 {
                write!(page, "<th rowspan=\"{}\">{}</th>", all_series.len(), Escaped(case))?;
            }
            write!(page, "<th>{}</th>", Escaped(series))?;
            for quantity in &quantities {
                let cell = section.spread(case, series, *quantity).map(cell).unwrap_or_default();
                write!(page, "<td>{cell}</td>")?;
            }
            *page += "</tr>\n";
        }
        *page += "</tbody>\n";
    }
    writeln!(page, "</table></div>")
}

fn cell(spread: Spread) -> String {
    let [low, median, high] = [spread.p10, spread.median, spread.p90].map(number);
    if low == high { median } else { format!("{median}<small>{low}–{high}</small>") }
}

struct Escaped<'a>(&'a str);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|letter| match letter {
            '&' => f.write_str("&amp;"),
            '<' => f.write_str("&lt;"),
            '>' => f.write_str("&gt;"),
            '"' => f.write_str("&quot;"),
            other => f.write_char(other),
        })
    }
}
