use std::any::Any;
use std::collections::BTreeSet;
use std::slice::from_ref;
use std::sync::Arc;
use std::time::Instant;

use daytank_model::{
    Comparison, Cursor, Error, ErrorKind, KeyRange, Outline, Result, Row, RowSource, Selection,
    StatementKind,
};

use super::batch_size::BatchSize;
use crate::support::Total;
use crate::table::rows::{Keyed, distinct, select_with, sort_distinct};
use crate::table::settings::TableParts;
use crate::table::store::RowStore;

/// Runs a table's statements, and counts them. It leaves memory alone.
pub(crate) struct Source<R: Row> {
    parts: TableParts<R>,
    store: Arc<RowStore<R>>,
    chunk_rows: usize,
    size: BatchSize,
}

/// Cuts a table into key ranges, which together cover every key whatever changes meanwhile.
pub(crate) struct Ranges<R: Row> {
    /// `None` after the last range.
    next_after: Option<Option<R::Key>>,
}

impl<R: Row> Source<R> {
    pub(crate) fn new(
        parts: TableParts<R>,
        store: Arc<RowStore<R>>,
        chunk_rows: usize,
        max_threads: usize,
    ) -> Self {
        let size = BatchSize::new(store.account().map(|own| own.budget().clone()), max_threads);
        Self { parts, store, chunk_rows, size }
    }

    pub(crate) fn parts(&self) -> &TableParts<R> {
        &self.parts
    }

    /// What the change feed calls the table.
    pub(crate) fn topic(&self) -> &str {
        self.parts.keys.as_ref().map_or("", |keys| keys.topic())
    }

    pub(crate) fn size(&self) -> &BatchSize {
        &self.size
    }

    /// The most rows in a range, however small they are.
    pub(crate) fn chunk_rows(&self) -> usize {
        self.chunk_rows
    }

    /// Cuts keys into batches, each sized by the rows that have been read before it is taken.
    pub(crate) fn batches<'k>(&self, mut keys: &'k [R::Key]) -> impl Iterator<Item = &'k [R::Key]> {
        let mut last = 0;
        std::iter::from_fn(move || {
            last = self.size.keys(last).min(keys.len());
            keys.split_off(..last).filter(|batch| !batch.is_empty())
        })
    }

    /// Reads in one statement, or in as few as a long list of keys allows. Memory knows each row only
    /// by the key that it has, so no other spelling finds it here.
    pub(crate) fn select(&self, selection: Selection<'_, R>) -> Result<Keyed<R>> {
        self.select_rows(selection, !self.has_exact_keys())
    }

    /// The same, with the rows that another spelling finds. One statement must hold all the keys.
    pub(crate) fn select_in_any_spelling(&self, selection: Selection<'_, R>) -> Result<Keyed<R>> {
        self.select_rows(selection, false)
    }

    fn select_rows(&self, selection: Selection<'_, R>, drops_respelt: bool) -> Result<Keyed<R>> {
        let kind = match selection {
            Selection::Keys([_]) => StatementKind::Key,
            Selection::Keys(_) => StatementKind::Batch,
            Selection::Index(_) => StatementKind::Index,
            Selection::Range(_) => StatementKind::Range,
        };
        select_with(&*self.parts.source, selection, |selection| {
            let mut rows = self.run(kind, |source| source.rows(selection))?;
            if let (Selection::Keys(keys), true) = (selection, drops_respelt) {
                let keys = BTreeSet::from_iter(keys);
                rows.retain(|row| keys.contains(&row.key()));
            }
            self.store.meter().add(Total::RowsLoaded, rows.len());
            self.size.learn(&rows);
            self.store.account().is_none().then(|| self.store.wholeness().backlog().note());
            Ok(rows)
        })
    }

    pub(crate) fn has_exact_keys(&self) -> bool {
        self.parts.source.key_comparison() == Comparison::Exact
    }

    /// Whether it compares the key and every index as Rust does.
    pub(crate) fn compares_exactly(&self) -> bool {
        self.has_exact_keys() && self.parts.source.indexes_exactly(None)
    }

    /// Whether Rust can tell which rows are in a scope.
    pub(crate) fn is_exact(&self, scope: &Option<R::IndexValue>) -> bool {
        scope.is_none() || self.parts.source.indexes_exactly(scope.as_ref())
    }

    /// Gives each key that has no row the one that the source finds under another spelling, if any.
    pub(crate) fn find_respelt(&self, keys: &[R::Key], rows: &mut [Option<Arc<R>>]) -> Result<()> {
        if self.has_exact_keys() {
            return Ok(());
        }
        let ask =
            |kind, keys: &[R::Key]| self.run(kind, |source| source.rows(Selection::Keys(keys)));
        let mut missing = Vec::from_iter(keys.iter().zip(rows).filter(|(_, row)| row.is_none()));
        for batch in missing.chunks_mut(self.parts.source.max_keys().clamp(1, 100)) {
            let keys = distinct(batch.iter().map(|(key, _)| (*key).clone()).collect());
            if keys.len() > 1 && ask(StatementKind::Batch, &keys)?.is_empty() {
                continue;
            }
            for (key, row) in batch {
                let mut found = ask(StatementKind::Key, from_ref(*key))?;
                if found.len() > 1 {
                    return Err(Error::duplicate_key(self.store.name(), *key));
                }
                self.store.account().is_none().then(|| self.store.wholeness().backlog().note());
                **row = found.pop();
            }
        }
        Ok(())
    }

    /// Reads the rows of any number of keys, in key order.
    pub(crate) fn select_keys(&self, keys: Vec<R::Key>) -> Result<Keyed<R>> {
        let mut rows = Vec::new();
        for batch in self.batches(&distinct(keys)) {
            rows.append(&mut self.select(Selection::Keys(batch))?);
        }
        Ok(rows)
    }

    /// The keys that changed in a span, by the reader of a frozen moment, unless they are too many.
    pub(crate) fn frozen_keys(
        &self,
        reader: &mut dyn Any,
        span: (&Cursor, &Cursor),
        limit: usize,
    ) -> Result<Option<Vec<R::Key>>> {
        let Some(feed) = &self.parts.keys else { return Ok(None) };
        self.store.meter().timed(StatementKind::Changes, || feed.frozen_keys(reader, span, limit))
    }

    /// The rows of any number of distinct keys at that moment.
    pub(crate) fn frozen_rows(&self, reader: &mut dyn Any, keys: &[R::Key]) -> Result<Keyed<R>> {
        if keys.is_empty() {
            return self.parts.source.frozen_rows(reader, keys).map(|_| Vec::new());
        }
        select_with(&*self.parts.source, Selection::Keys(keys), |selection| {
            let Selection::Keys(keys) = selection else { return Ok(Vec::new()) };
            let rows =
                self.run(StatementKind::Changes, |source| source.frozen_rows(reader, keys))?;
            self.store.meter().add(Total::RowsLoaded, rows.len());
            Ok(rows)
        })
    }

    /// The keys that have an index value, if the source can read them without their rows.
    pub(crate) fn keys_by(&self, value: &R::IndexValue) -> Result<Option<Vec<R::Key>>> {
        let started = Instant::now();
        let keys = self.parts.source.keys_by(value).transpose();
        keys.as_ref().inspect(|_| self.store.meter().add_statement(StatementKind::Index, started));
        Ok(keys.transpose()?.map(distinct))
    }

    pub(crate) fn outlines(&self, range: &KeyRange<R::Key>) -> Result<Vec<Outline<R>>> {
        let mut outlines = self.run(StatementKind::Outline, |source| source.outlines(range))?;
        sort_distinct(self.store.name(), &mut outlines).map(|()| outlines)
    }

    pub(crate) fn split(&self, after: Option<&R::Key>, rows: usize) -> Result<Option<R::Key>> {
        self.run(StatementKind::Split, |source| source.split(after, rows))
    }

    pub(crate) fn estimate_rows(&self) -> Option<u64> {
        self.store.meter().timed(StatementKind::Split, || self.parts.source.estimate_rows())
    }

    fn run<T>(
        &self,
        kind: StatementKind,
        statement: impl FnOnce(&dyn RowSource<R>) -> Result<T>,
    ) -> Result<T> {
        self.store.meter().timed(kind, || statement(&*self.parts.source))
    }
}

impl<R: Row> Ranges<R> {
    pub(crate) fn new() -> Self {
        Self { next_after: Some(None) }
    }

    pub(crate) fn next(&mut self, source: &Source<R>) -> Result<Option<KeyRange<R::Key>>> {
        let Some(after) = self.next_after.take() else { return Ok(None) };
        let through = source.split(after.as_ref(), source.chunk_rows.min(source.size.rows()))?;
        self.next_after = through.clone().map(Some);
        Ok(Some(KeyRange { after, through }))
    }
}

/// Whether some row is to blame for this error, so that a read of other rows could work.
pub(crate) fn blames_a_row(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::DuplicateKey | ErrorKind::Schema)
}
