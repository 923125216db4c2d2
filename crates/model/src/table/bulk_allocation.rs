use std::sync::Arc;

use crate::Result;

/// Collects decoded rows into `Arc`s, in a way that suits a large load. For row sources.
///
/// glibc grows a thread's heap by just what each request lacks, which is one system call for every
/// page of small rows. Asking for a large block now and then makes it grow in larger steps.
#[doc(hidden)]
pub fn share_rows<R>(rows: impl Iterator<Item = Result<R>>) -> Result<Vec<Arc<R>>> {
    let mut shared = Vec::with_capacity(rows.size_hint().0);
    for row in rows {
        shared.push(Arc::new(row?));
        if shared.len() % 128 == 0 {
            drop(std::hint::black_box(Vec::<u8>::with_capacity(96 << 10)));
        }
    }
    Ok(shared)
}
