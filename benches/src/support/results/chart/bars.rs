//! Horizontal bars, which leave room for a name beside each.

use anyhow::Result;
use plotters::prelude::*;
use plotters::style::text_anchor::HPos;

use super::axis::{Axis, tick_label};
use super::{GRID, INK, LETTER, Palette, WIDTH, bold, font, picture, shortened};
use crate::results::Measurement;
use crate::results::section::distinct;
use crate::results::sheet::number;

const TOP: i32 = 36;
const LINE: i32 = 19;
const LONGEST_NAME: usize = 30;

pub(super) fn draw(title: &str, shown: &[&Measurement], palette: &Palette) -> Result<String> {
    let (mut headings, mut bars, mut bottom) = (Vec::new(), Vec::new(), TOP);
    for case in distinct(shown.iter().map(|it| it.case.label.as_str())) {
        if !case.is_empty() {
            headings.push((case, bottom + LINE / 2 + 4));
            bottom += LINE + 4;
        }
        for bar in shown.iter().filter(|it| it.case.label == case) {
            bars.push((bar, bottom + LINE / 2));
            bottom += LINE;
        }
    }
    let letters = shown.iter().map(|it| it.series.chars().count()).max().unwrap_or(0);
    let left = 24 + LETTER * letters.min(LONGEST_NAME) as i32;
    let axis = Axis::of_values(shown, (left, WIDTH - 70));

    picture(title, bottom + 48, |canvas| {
        for &tick in &axis.ticks {
            let x = axis.pixel(tick);
            canvas.draw(&PathElement::new([(x, TOP), (x, bottom + 4)], GRID))?;
            canvas.draw_text(&tick_label(tick), &font(HPos::Center), (x, bottom + 14))?;
        }
        let caption = axis.caption(&shown[0].quantity.heading());
        canvas.draw_text(&caption, &font(HPos::Center), ((left + WIDTH - 70) / 2, bottom + 34))?;
        for (case, y) in headings {
            canvas.draw_text(&shortened(case, 70), &bold(15), (10, y))?;
        }
        for (Measurement { series, spread, .. }, y) in bars {
            let [zero, low, median, high] =
                [0.0, spread.p10, spread.median, spread.p90].map(|value| axis.pixel(value));
            canvas.draw_text(
                &shortened(series, LONGEST_NAME),
                &font(HPos::Right),
                (left - 8, y),
            )?;
            let colour = palette.colour(series).filled();
            canvas.draw(&Rectangle::new([(zero, y - 7), (median, y + 7)], colour))?;
            if high > low {
                let start = [(low, y - 4), (low, y + 4), (low, y)];
                let end = [(high, y), (high, y - 4), (high, y + 4)];
                canvas.draw(&PathElement::new([start, end].concat(), INK))?;
            }
            canvas.draw_text(&number(spread.median), &font(HPos::Left), (high.max(zero) + 6, y))?;
        }
        Ok(())
    })
}
