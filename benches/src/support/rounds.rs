//! Measuring several sides fairly.

use std::thread::{self, ScopedJoinHandle};

use anyhow::{Context, Result, ensure};

/// A side's name, and a function that measures it once.
pub type Side<'a, T> = (&'a str, &'a mut dyn FnMut() -> Result<T>);

/// Measures every side `rounds` times, and returns each side's samples.
///
/// The sides take turns and the first place rotates, so that drift in the machine's speed and
/// whatever one side leaves behind fall on all alike.
pub fn in_turn<T, const N: usize>(rounds: u32, sides: [Side<'_, T>; N]) -> Result<[Vec<T>; N]> {
    let progress = crate::progress::bar("measuring", u64::from(rounds) * N as u64);
    let mut samples = std::array::from_fn(|_| Vec::new());
    for round in 0..rounds as usize {
        for side in (0..N).map(|turn| (round + turn) % N) {
            let name = sides[side].0;
            progress.set_message(name.to_owned());
            samples[side].push((sides[side].1)().with_context(|| format!("measuring {name}"))?);
            progress.inc(1);
        }
    }
    Ok(samples)
}

/// Runs `work` on `threads` threads at once, passing each its number.
pub fn on_threads<T: Send>(
    threads: usize,
    work: impl Fn(usize) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    thread::scope(|scope| {
        let work = &work;
        let handles: Vec<_> =
            (0..threads).map(|number| scope.spawn(move || work(number))).collect();
        handles.into_iter().map(joined).collect()
    })
}

/// Waits for a thread's result, and passes its panic on.
pub fn joined<T>(thread: ScopedJoinHandle<'_, T>) -> T {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// The median of one quantity of the samples.
pub fn median<T>(samples: &[T], quantity: impl Fn(&T) -> f64) -> f64 {
    quantile(samples.iter().map(quantity).collect(), 0.5)
}

/// The value that the given share of `values` lies below, interpolated; NaN if there are none.
pub fn quantile(mut values: Vec<f64>, share: f64) -> f64 {
    let Some(last) = values.len().checked_sub(1) else { return f64::NAN };
    values.sort_by(f64::total_cmp);
    let place = last as f64 * share;
    let (below, above) = (values[place.floor() as usize], values[place.ceil() as usize]);
    below + (above - below) * place.fract()
}

/// Fails unless every sample of every side gave the same answers, as told by a digest of them.
pub fn ensure_agreement<T>(sides: &[Vec<T>], digest: impl Fn(&T) -> u64) -> Result<()> {
    let digests: Vec<Vec<u64>> =
        sides.iter().map(|samples| samples.iter().map(&digest).collect()).collect();
    let all_equal = digests.concat().windows(2).all(|pair| pair[0] == pair[1]);
    ensure!(all_equal, "the sides gave different answers; their digests are {digests:x?}");
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[test]
    fn sides_take_turns_at_going_first() {
        let clock = Cell::new(0);
        let mut tick = || Ok(clock.replace(clock.get() + 1));
        let samples = in_turn(3, [("a", &mut tick.clone()), ("b", &mut tick)]).unwrap();
        assert_eq!(samples, [[0, 3, 4], [1, 2, 5]]);
    }

    #[test]
    fn quantiles_interpolate() {
        assert_eq!(median(&[9.0, 1.0, 2.0], |value| *value), 2.0);
        assert_eq!(median(&[9.0, 1.0, 2.0, 4.0], |value| *value), 3.0);
        assert_eq!(quantile((0..=100).map(f64::from).collect(), 0.99), 99.0);
    }

    #[test]
    fn one_differing_sample_is_a_disagreement() {
        assert!(ensure_agreement(&[vec![7, 7], vec![7]], |digest| *digest).is_ok());
        assert!(ensure_agreement(&[vec![7, 7], vec![7, 8]], |digest| *digest).is_err());
    }
}
