//! Skewed keys, as real reads are.

/// Draws from `0..keys`, the n-th most popular with a weight of 1/n.
#[derive(Debug)]
pub struct Zipf {
    cumulative_weights: Vec<f64>,
    /// Shuffled, so that hot keys are not neighbours in the table or in memory.
    keys_by_rank: Vec<u64>,
}

impl Zipf {
    /// A distribution over `keys` keys, at least one. `random` decides which are the popular ones.
    pub fn new(keys: u64, random: &mut fastrand::Rng) -> Self {
        let cumulative_weights = (1..=keys).scan(0.0, |total, rank| {
            *total += 1.0 / rank as f64;
            Some(*total)
        });
        let mut keys_by_rank: Vec<_> = (0..keys).collect();
        random.shuffle(&mut keys_by_rank);
        Self { cumulative_weights: cumulative_weights.collect(), keys_by_rank }
    }

    /// One key. It costs a binary search, so draw keys before timing.
    pub fn draw(&self, random: &mut fastrand::Rng) -> u64 {
        let point = random.f64() * self.cumulative_weights[self.keys_by_rank.len() - 1];
        self.keys_by_rank[self.cumulative_weights.partition_point(|weight| *weight < point)]
    }
}
