//! Which charts a section has, and what they share.

mod axis;
mod bars;
mod lines;

use anyhow::Result;
use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::section::distinct;
use super::{Measurement, Quantity, Section};

/// A chart of one quantity. An axis is logarithmic when its values lie far apart.
#[derive(Clone, Debug)]
pub struct Chart {
    quantity: Quantity,
    /// What the horizontal axis of a line chart shows. A bar chart has none.
    across: Option<String>,
}

impl Chart {
    /// A bar for each series, grouped by case, with error bars.
    pub fn bars(quantity: Quantity) -> Self {
        Self { quantity, across: None }
    }

    /// A line for each series, through the cases made with [`Case::at`](super::Case::at), with
    /// error bars. `across` names the horizontal axis.
    pub fn lines(quantity: Quantity, across: impl Into<String>) -> Self {
        Self { quantity, across: Some(across.into()) }
    }
}

pub(super) struct Drawing {
    pub(super) file_name: String,
    pub(super) svg: String,
}

/// Each section's charts. A series has the same colour in all of them.
pub(super) fn draw_all(sections: &[Section]) -> Result<Vec<Vec<Drawing>>> {
    let measurements = sections.iter().flat_map(|section| &section.measurements);
    let palette = Palette(distinct(measurements.map(|it| it.series.as_str())));
    let mut names = Vec::new();
    let mut draw_section = |section: &Section| {
        let mut drawings = Vec::new();
        for Chart { quantity, across } in &section.charts {
            let is_shown = |it: &&Measurement| {
                it.quantity == *quantity && (across.is_none() || it.case.position.is_some())
            };
            let shown: Vec<_> = section.measurements.iter().filter(is_shown).collect();
            if shown.is_empty() {
                continue;
            }
            let title = format!("{}: {}", section.title, quantity.name);
            let svg = match across {
                None => bars::draw(&title, &shown, &palette)?,
                Some(across) => lines::draw(&title, across, &shown, &palette)?,
            };
            drawings.push(Drawing { file_name: file_name(&title, &mut names), svg });
        }
        Ok(drawings)
    };
    sections.iter().map(&mut draw_section).collect()
}

/// A name that is safe on any file system, and not among those taken.
fn file_name(title: &str, taken: &mut Vec<String>) -> String {
    let words = title.split(|letter: char| !letter.is_ascii_alphanumeric());
    let words: Vec<_> = words.filter(|word| !word.is_empty()).collect();
    let stem = format!("{:.100}", words.join("-").to_lowercase());
    let repeats = taken.iter().filter(|name| **name == stem).count();
    taken.push(stem.clone());
    if repeats == 0 { format!("{stem}.svg") } else { format!("{stem}.{}.svg", repeats + 1) }
}

/// Every series of the report, in order.
struct Palette<'a>(Vec<&'a str>);

impl Palette<'_> {
    fn colour(&self, series: &str) -> RGBColor {
        const COLOURS: [u32; 12] = [
            0x0072b2, 0xe69f00, 0x009e73, 0xcc79a7, 0x56b4e9, 0xd55e00, 0x8c8c8c, 0x7e57c2,
            0xb5b52a, 0x8d5a3b, 0x17a8b8, 0xc2185b,
        ];
        let place = self.0.iter().position(|known| *known == series).unwrap_or(0);
        let [_, red, green, blue] = COLOURS[place % COLOURS.len()].to_be_bytes();
        RGBColor(red, green, blue)
    }
}

type Canvas<'a> = DrawingArea<SVGBackend<'a>, Shift>;

const WIDTH: i32 = 560;
const INK: RGBColor = RGBColor(0x22, 0x28, 0x31);
const GRID: RGBColor = RGBColor(0xe1, 0xe4, 0xe8);
/// A generous width of one letter of [`font`]. Without font files, plotters cannot measure text.
const LETTER: i32 = 7;

/// A white picture with a title, and whatever `paint` adds to it.
fn picture(title: &str, height: i32, paint: impl FnOnce(&Canvas) -> Result<()>) -> Result<String> {
    let mut svg = String::new();
    let size = (WIDTH.unsigned_abs(), height.unsigned_abs());
    let canvas = SVGBackend::with_string(&mut svg, size).into_drawing_area();
    canvas.fill(&WHITE)?;
    canvas.draw_text(&shortened(title, 70), &bold(17), (10, 18))?;
    paint(&canvas)?;
    canvas.present()?;
    drop(canvas);
    Ok(svg)
}

fn font(side: HPos) -> TextStyle<'static> {
    ("sans-serif", 15).into_font().color(&INK).pos(Pos::new(side, VPos::Center))
}

fn bold(size: i32) -> TextStyle<'static> {
    let font = ("sans-serif", size).into_font().style(FontStyle::Bold);
    font.color(&INK).pos(Pos::new(HPos::Left, VPos::Center))
}

/// Text that fits, without the control characters that XML cannot hold.
fn shortened(text: &str, letters: usize) -> String {
    let text = text.replace(char::is_control, " ");
    if text.chars().count() <= letters { text } else { format!("{text:.*}…", letters - 1) }
}
