//! A line for each series, with the legend below.

use anyhow::Result;
use plotters::prelude::*;
use plotters::style::text_anchor::HPos;

use super::axis::{Axis, tick_label};
use super::{GRID, LETTER, Palette, WIDTH, font, picture, shortened};
use crate::results::Measurement;
use crate::results::section::distinct;

const LEFT: i32 = 72;
const RIGHT: i32 = WIDTH - 16;
const TOP: i32 = 62;
const BOTTOM: i32 = 290;
const LINE: i32 = 19;

pub(super) fn draw(
    title: &str,
    across: &str,
    shown: &[&Measurement],
    palette: &Palette,
) -> Result<String> {
    let positions = distinct(shown.iter().filter_map(|it| it.case.position));
    let horizontal = Axis::of_positions(positions, (LEFT + 24, RIGHT - 24));
    let vertical = Axis::of_values(shown, (BOTTOM, TOP));
    let all_series = distinct(shown.iter().map(|it| it.series.as_str()));
    let legend_top = BOTTOM + 58;

    picture(title, legend_top + LINE * all_series.len().div_ceil(2) as i32, |canvas| {
        let caption = vertical.caption(&shown[0].quantity.heading());
        canvas.draw_text(&caption, &font(HPos::Left), (10, TOP - 20))?;
        for &tick in &vertical.ticks {
            let y = vertical.pixel(tick);
            canvas.draw(&PathElement::new([(LEFT, y), (RIGHT, y)], GRID))?;
            canvas.draw_text(&tick_label(tick), &font(HPos::Right), (LEFT - 6, y))?;
        }
        let mut free_from = 0;
        for &tick in &horizontal.ticks {
            let (x, label) = (horizontal.pixel(tick), tick_label(tick));
            canvas.draw(&PathElement::new([(x, TOP), (x, BOTTOM + 4)], GRID))?;
            let reach = LETTER * label.len() as i32 / 2 + 2;
            if x - reach >= free_from {
                canvas.draw_text(&label, &font(HPos::Center), (x, BOTTOM + 14))?;
                free_from = x + reach;
            }
        }
        let caption = horizontal.caption(&shortened(across, 60));
        canvas.draw_text(&caption, &font(HPos::Center), ((LEFT + RIGHT) / 2, BOTTOM + 34))?;

        for (place, series) in (0..).zip(&all_series) {
            let colour = palette.colour(series);
            // Each series is set a little aside, so that none hides another's points.
            let aside = (2 * place + 1 - all_series.len() as i32) * 2;
            let own = shown.iter().filter(|it| it.series == *series);
            let points =
                own.filter_map(|it| Some((horizontal.pixel(it.case.position?) + aside, it.spread)));
            let mut points: Vec<_> = points.collect();
            points.sort_by_key(|(x, _)| *x);
            let path = points.iter().map(|(x, spread)| (*x, vertical.pixel(spread.median)));
            canvas.draw(&PathElement::new(path.collect::<Vec<_>>(), colour.stroke_width(2)))?;
            let radius = if points.len() == 1 { 5 } else { 3 };
            for (x, spread) in points {
                let [low, median, high] =
                    [spread.p10, spread.median, spread.p90].map(|value| vertical.pixel(value));
                let start = [(x - 4, low), (x + 4, low), (x, low)];
                let end = [(x, high), (x - 4, high), (x + 4, high)];
                canvas.draw(&PathElement::new([start, end].concat(), colour))?;
                canvas.draw(&Circle::new((x, median), radius, colour.filled()))?;
            }
            let (x, y) = (40 + place % 2 * (WIDTH / 2 - 20), legend_top + place / 2 * LINE);
            canvas.draw(&Rectangle::new([(x, y - 5), (x + 14, y + 5)], colour.filled()))?;
            canvas.draw_text(&shortened(series, 34), &font(HPos::Left), (x + 20, y))?;
        }
        Ok(())
    })
}
