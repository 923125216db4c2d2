//! Where values fall along an axis.

use crate::results::Measurement;
use crate::results::sheet::number;

/// Values further apart than this factor get a logarithmic axis.
const WIDEST_LINEAR: f64 = 40.0;

pub(super) struct Axis {
    is_logarithmic: bool,
    /// In order. The first and the last are the axis's ends.
    pub(super) ticks: Vec<f64>,
    pixels: (i32, i32),
}

impl Axis {
    /// An axis with round ticks that covers the measurements and their error bars.
    pub(super) fn of_values(shown: &[&Measurement], pixels: (i32, i32)) -> Self {
        let (least, most) = extent(shown.iter().map(|it| it.spread.median).filter(|it| *it > 0.0));
        let ends = shown.iter().flat_map(|it| [it.spread.p10, it.spread.median, it.spread.p90]);
        let (low, high) = extent(ends.clone());
        if low >= 0.0 && most > least * WIDEST_LINEAR {
            let (low, _) = extent(ends.filter(|end| *end > 0.0));
            // The axis starts well below the least value, so that its bar can be seen.
            let (first, last) = ((low / 1.5).log10().floor() as i32, high.log10().ceil() as i32);
            let step = (last - first + 5) / 6;
            let powers = (first..last + step).step_by(step as usize);
            let ticks = powers.map(|power| 10f64.powi(power)).collect();
            return Self { is_logarithmic: true, ticks, pixels };
        }
        let (low, high) = (low.min(0.0), if high > 0.0 { high } else { 1.0 });
        let rough = (high - low) / 5.0;
        let power = 10f64.powf(rough.log10().floor());
        let step = [1.0, 2.0, 5.0].map(|it| it * power).into_iter().find(|step| *step >= rough);
        let step = step.unwrap_or(10.0 * power);
        let steps = (low / step).floor() as i32..=(high / step).ceil() as i32;
        Self { is_logarithmic: false, ticks: steps.map(|n| f64::from(n) * step).collect(), pixels }
    }

    /// An axis with a tick at each of these positions, of which there is at least one.
    pub(super) fn of_positions(mut ticks: Vec<f64>, pixels: (i32, i32)) -> Self {
        ticks.sort_by(f64::total_cmp);
        let (low, high) = extent(ticks.iter().copied());
        Self { is_logarithmic: low > 0.0 && high > low * WIDEST_LINEAR, ticks, pixels }
    }

    /// The pixel of a value. One beyond an end, such as zero on a logarithmic axis, is at that end.
    pub(super) fn pixel(&self, value: f64) -> i32 {
        let scaled = |value: f64| if self.is_logarithmic { value.ln() } else { value };
        let (low, high) = extent(self.ticks.iter().copied());
        let along = scaled(value.max(low).min(high)) - scaled(low);
        let share = if high > low { along / (scaled(high) - scaled(low)) } else { 0.5 };
        self.pixels.0 + (share * f64::from(self.pixels.1 - self.pixels.0)).round() as i32
    }

    pub(super) fn caption(&self, name: &str) -> String {
        if self.is_logarithmic { format!("{name}, log scale") } else { name.to_owned() }
    }
}

/// A tick's value, without trailing zeros.
pub(super) fn tick_label(value: f64) -> String {
    let label = number(value);
    if label.contains('.') {
        label.trim_end_matches('0').trim_end_matches('.').into()
    } else {
        label
    }
}

fn extent(values: impl Iterator<Item = f64>) -> (f64, f64) {
    values.fold((f64::INFINITY, f64::NEG_INFINITY), |(low, high), it| (low.min(it), high.max(it)))
}
