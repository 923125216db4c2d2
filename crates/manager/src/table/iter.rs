use std::fmt;
use std::sync::Arc;

use daytank_model::{Error, Result, Row, Selection};

use super::open_table::OpenTable;
use super::source::Ranges;

/// Every row of a table, with one chunk of them in memory at a time. It ends after an error.
pub struct RowIter<R: Row> {
    table: Arc<OpenTable<R>>,
    /// `None` if memory had every row, or after an error.
    ranges: Option<Ranges<R>>,
    chunk: std::vec::IntoIter<Arc<R>>,
    failure: Option<Error>,
}

impl<R: Row> RowIter<R> {
    pub(super) fn new(table: Arc<OpenTable<R>>) -> Self {
        let store = table.store();
        if let Some(rows) = table.many_rows().at_one_moment(&None) {
            let (failure, chunk) =
                (rows.clone().err(), rows.map_or(Vec::new(), |rows| rows.to_vec()));
            return Self { table, ranges: None, chunk: chunk.into_iter(), failure };
        }
        let is_readable = store.watch().catch_up() && store.check_unblocked().is_ok();
        let held = is_readable.then(|| store.recall_scope(&None)).flatten();
        store.meter().add_reads(held.is_some(), 1);
        let ranges = held.is_none().then(Ranges::new);
        let chunk = held.map_or_else(Vec::new, |rows| rows.to_vec()).into_iter();
        Self { table, ranges, chunk, failure: None }
    }

    fn advance(&mut self) -> Result<Option<Arc<R>>> {
        self.failure.take().map_or(Ok(()), Err)?;
        while let Some(ranges) = self.ranges.as_mut().filter(|_| self.chunk.len() == 0) {
            self.table.store().watch().check_process()?;
            let Some(range) = ranges.next(self.table.source())? else { break };
            let rows = self.table.source().select(Selection::Range(&range))?;
            self.chunk = Vec::from_iter(rows.into_iter().map(|(_, row)| row)).into_iter();
        }
        Ok(self.chunk.next())
    }
}

impl<R: Row> Iterator for RowIter<R> {
    type Item = Result<Arc<R>>;

    fn next(&mut self) -> Option<Self::Item> {
        self.advance().inspect_err(|_| self.ranges = None).transpose()
    }
}

impl<R: Row> fmt::Debug for RowIter<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RowIter").field("table", &self.table.store().name()).finish_non_exhaustive()
    }
}
