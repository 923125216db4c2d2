//! Vectors indexed by entry id. Their memory counts against a budget, so they stay close to full.

/// Appends, growing by an eighth where [`Vec::push`] would double.
pub(crate) fn push<T>(slots: &mut Vec<T>, value: T) {
    if slots.len() == slots.capacity() {
        slots.reserve_exact(slots.len() / 8 + 8);
    }
    slots.push(value);
}

/// The slot at `index`, after filling any gap with defaults.
pub(crate) fn reach<T: Default>(slots: &mut Vec<T>, index: usize) -> &mut T {
    while slots.len() <= index {
        push(slots, T::default());
    }
    &mut slots[index]
}

/// Keeps the first `len` slots and gives back the memory of the rest.
pub(crate) fn cut<T>(slots: &mut Vec<T>, len: usize) {
    slots.truncate(len);
    slots.shrink_to_fit();
}
