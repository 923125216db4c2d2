use daytank_model::Moment;

/// An entry on its way into a [`Tier`](super::Tier).
#[derive(Debug)]
pub struct NewEntry<K, V> {
    pub(super) key: K,
    pub(super) value: V,
    pub(super) weight: u64,
    pub(super) expires: Option<Moment>,
}

impl<K, V> NewEntry<K, V> {
    /// An entry that costs `weight` in its budget's unit.
    pub fn new(key: K, value: V, weight: u64) -> Self {
        Self { key, value, weight, expires: None }
    }

    /// Ends the entry's life at this moment, in place of the tier's time to live.
    #[must_use]
    pub fn expires_at(mut self, moment: Moment) -> Self {
        self.expires = Some(moment);
        self
    }
}
