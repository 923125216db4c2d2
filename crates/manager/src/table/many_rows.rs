//! Decides where a read of many rows is answered, so that on a wholly held table it shows one moment.

use std::sync::Arc;

use daytank_model::{Error, ErrorKind, KeyRange, Result, Row, Selection};

use super::mirror::{Mirror, Version};
use super::preload::Preloader;
use super::reader::Reader;
use super::rows::{Rows, Scope, distinct, find, once_each};
use super::source::Source;
use super::store::{MAX_TRY_ROWS, RowStore};
use crate::context::Context;

const RESPELLING_TRIES: usize = 8;

type Answers<R> = Vec<Option<Arc<R>>>;

pub(super) struct ManyRows<R: Row> {
    context: Arc<Context>,
    store: Arc<RowStore<R>>,
    source: Arc<Source<R>>,
    preloader: Arc<Preloader<R>>,
    reader: Arc<Reader<R>>,
    mirror: Arc<Mirror<R>>,
}

impl<R: Row> ManyRows<R> {
    pub(super) fn new(
        context: Arc<Context>,
        store: Arc<RowStore<R>>,
        source: Arc<Source<R>>,
        preloader: Arc<Preloader<R>>,
        reader: Arc<Reader<R>>,
        mirror: Arc<Mirror<R>>,
    ) -> Self {
        Self { context, store, source, preloader, reader, mirror }
    }

    pub(super) fn get_many(&self, keys: &[R::Key]) -> Result<Answers<R>> {
        // Only the database can tell whether it has a missing key under another spelling.
        let is_sure =
            |rows: &Answers<R>| self.source.has_exact_keys() || rows.iter().all(Option::is_some);
        let read = |version: &Version<R>| Some(look_up(version, keys)).filter(is_sure);
        let recall = || self.store.recall(keys).into_iter().collect::<Option<_>>().filter(is_sure);
        (keys.len() > 1)
            .then(|| self.read(keys.len(), read, recall, || self.select_many(keys)))
            .flatten()
            .unwrap_or_else(|| self.reader.get_many(keys))
    }

    /// One statement gives the rows. Any later ones only say which of those a key stands for.
    fn select_many(&self, keys: &[R::Key]) -> Result<Answers<R>> {
        let (wanted, everything) =
            (distinct(keys.to_vec()), KeyRange { after: None, through: None });
        let is_few = wanted.len() <= self.source.parts().source.max_keys();
        let selection =
            if is_few { Selection::Keys(&wanted) } else { Selection::Range(&everything) };
        for _ in 0..RESPELLING_TRIES {
            let rows = self.source.select_in_any_spelling(selection)?;
            let mut answers = Vec::from_iter(keys.iter().map(|key| find(&rows, key).cloned()));
            if self.source.has_exact_keys() {
                return Ok(answers);
            }
            self.source.find_respelt(keys, &mut answers)?;
            let as_selected = |row: Option<Arc<R>>| find(&rows, &row?.key()).cloned();
            let answers = Vec::from_iter(answers.into_iter().map(as_selected));
            // A row that no key stands for was removed or respelt in between.
            if !is_few || once_each(answers.iter().flatten().cloned()).len() == rows.len() {
                return Ok(answers);
            }
        }
        Err(Error::new(ErrorKind::Unavailable, "the keys that were asked for keep being respelt"))
    }

    pub(super) fn get_scope(&self, scope: &Scope<R>) -> Result<Rows<R>> {
        self.at_one_moment(scope).unwrap_or_else(|| {
            let rows = self.reader.get_scope(scope)?;
            // That may have made the table whole, from chunks that were read at different times.
            let again = scope.is_none().then(|| self.answer_scope(scope, 0));
            again.flatten().unwrap_or(Ok(rows))
        })
    }

    /// The answer, unless the table is read row by row.
    pub(super) fn at_one_moment(&self, scope: &Scope<R>) -> Option<Result<Rows<R>>> {
        self.source.is_exact(scope).then(|| self.answer_scope(scope, 1))?
    }

    /// The answer, if it takes no wait and little work.
    pub(super) fn try_get_many(&self, keys: &[R::Key]) -> Option<Answers<R>> {
        let read =
            |version: &Version<R>| (keys.len() <= MAX_TRY_ROWS).then(|| look_up(version, keys));
        let recall = || self.store.try_recall(keys);
        match keys.len() {
            0 | 1 => self.store.watch().is_live().then(recall)?,
            _ => self.try_read(read, recall),
        }
    }

    pub(super) fn try_get_scope(&self, scope: &Scope<R>) -> Option<Rows<R>> {
        self.try_read(
            |version| version.to_rows(scope, false),
            || self.store.try_recall_scope(scope),
        )
    }

    fn try_read<T>(
        &self,
        read: impl FnOnce(&Version<R>) -> Option<T>,
        recall: impl FnOnce() -> Option<T>,
    ) -> Option<T> {
        let is_row_by_row =
            || self.store.watch().is_live() && !self.store.is_busy() && !self.mirror.is_promised();
        self.mirror.read(read).or_else(|| is_row_by_row().then(recall)?)
    }

    fn answer_scope(&self, scope: &Scope<R>, reads: usize) -> Option<Result<Rows<R>>> {
        let read = |version: &Version<R>| version.to_rows(scope, true);
        let select = || {
            let everything = KeyRange { after: None, through: None };
            // A reload is reading every row already.
            if scope.is_none() && self.store.watch().is_current() {
                self.preloader.join()?;
                if let Some(rows) = self.mirror.catch_up()?.as_deref().and_then(read) {
                    return Ok(rows);
                }
            }
            let selection = scope.as_ref().map_or(Selection::Range(&everything), Selection::Index);
            self.source.select(selection).map(Rows::from_keyed)
        };
        self.read(reads, read, || self.store.recall_scope(scope), select)
    }

    /// Answers from a version, and else by one statement, or from the store during an outage if the
    /// user allows that. `None` means that the table is read row by row.
    #[inline]
    fn read<T>(
        &self,
        reads: usize,
        read: impl Fn(&Version<R>) -> Option<T>,
        recall: impl Fn() -> Option<T>,
        select: impl FnOnce() -> Result<T>,
    ) -> Option<Result<T>> {
        let meter = self.store.meter();
        if let Some(answer) = self.mirror.read(&read) {
            meter.add_reads(true, reads);
            return Some(Ok(answer));
        } else if self.store.check_unblocked().is_err() || !self.mirror.is_promised() {
            return None;
        }
        let mut is_hit = true;
        let fresh = || {
            let watch = self.store.watch();
            watch.check_process()?;
            // Statements may work where polls do not.
            let version =
                watch.standing().problem.is_none().then(|| self.mirror.catch_up().ok()?);
            if let Some(answer) = version.flatten().as_deref().and_then(&read) {
                return Ok(Some(answer));
            } else if !self.mirror.is_promised() {
                return Ok(None);
            }
            is_hit = false;
            let answer = select()?;
            // No later read may be older: a poll drops such rows, and without a lease none is served.
            match self.context.follower().poll() {
                Err(error) if watch.is_live() => Err(error),
                _ => Ok(Some(answer)),
            }
        };
        let stale = || match self.mirror.was_refused() {
            true => Some(None),
            false => self.mirror.read_store(&recall).map(Some),
        };
        let answer = self.reader.fresh_or_stale(fresh, stale).transpose()?;
        meter.add_reads(is_hit && answer.is_ok(), reads);
        Some(answer)
    }
}

fn look_up<R: Row>(version: &Version<R>, keys: &[R::Key]) -> Answers<R> {
    keys.iter().map(|key| version.get(key).cloned()).collect()
}
