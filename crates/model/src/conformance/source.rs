use std::sync::Arc;

use super::ensure;
use crate::{KeyRange, Result, Row, RowSource, Selection};

/// Checks that a source gives the same rows however they are asked for. `expected` is every row that
/// it holds, and `absent` a key that it does not. Nothing may write to it meanwhile.
///
/// # Errors
/// The source failed, or broke the rule that the message names.
pub fn check_row_source<R: Row + PartialEq>(
    source: &dyn RowSource<R>,
    expected: &[R],
    absent: &R::Key,
) -> Result<()> {
    let mut all: Vec<&R> = expected.iter().collect();
    all.sort_by_key(|row| row.key());
    let same = |mut found: Vec<Arc<R>>, wanted: &[&R], rule: &str| {
        found.sort_by_key(|row| row.key());
        ensure(found.iter().map(|row| &**row).eq(wanted.iter().copied()), rule)
    };

    for size in [1, 2, expected.len().max(1), expected.len() + 1] {
        let (mut rows, mut outlines, mut after) = (Vec::new(), Vec::new(), None);
        for number in 0.. {
            ensure(number <= expected.len(), "splitting reaches the end of the table")?;
            let range = KeyRange { through: source.split(after.as_ref(), size)?, after };
            rows.extend(source.rows(Selection::Range(&range))?);
            outlines.extend(source.outlines(&range)?);
            after = range.through;
            if after.is_none() {
                break;
            }
        }
        same(rows, &all, "the ranges hold every row once")?;
        outlines.sort_by(|a, b| a.0.cmp(&b.0));
        let wanted = all.iter().map(|row| (row.key(), row.index_values().collect()));
        ensure(outlines.into_iter().eq(wanted), "outlines agree with rows")?;
    }

    same(
        source.rows(Selection::Keys(std::slice::from_ref(absent)))?,
        &[],
        "an absent key has no row",
    )?;
    for size in [1, source.max_keys().saturating_sub(1).max(1)] {
        for rows in all.chunks(size) {
            let keys: Vec<_> = rows.iter().map(|row| row.key()).chain([absent.clone()]).collect();
            let asked = &keys[..keys.len().min(source.max_keys().max(1))];
            same(source.rows(Selection::Keys(asked))?, rows, "keys select their rows")?;
        }
    }

    for value in all.iter().flat_map(|row| row.index_values()) {
        let wanted = all.iter().copied().filter(|row| row.index_values().any(|own| own == value));
        let wanted = Vec::from_iter(wanted);
        same(source.rows(Selection::Index(&value))?, &wanted, "an index value selects its rows")?;
        if let Some(mut keys) = source.keys_by(&value)? {
            keys.sort();
            let agrees = keys.into_iter().eq(wanted.iter().map(|row| row.key()));
            ensure(agrees, "an index value selects the keys of its rows")?;
        }
    }
    Ok(())
}
