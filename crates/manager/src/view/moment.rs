use std::cell::RefCell;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::Guard;
use daytank_model::{Error, ErrorKind, Result, Row};

use super::reads::{Read, Recorder};
use super::table_view::TableView;
use crate::coherence::{Publication, Viewable};
use crate::context::Context;
use crate::support::{done, logged};
use crate::table::TableCache;

/// How long a view waits for tables that are loading, unless it is told.
pub(crate) const LOAD_WAIT: Duration = Duration::from_secs(30);

/// One moment of the database, for every table that is watched and wholly held.
///
/// It never changes, and holds no lock: keep it across an `await`, or send it to another thread. For
/// as long as it lives, it keeps the rows that have changed since.
#[derive(Clone)]
pub struct View {
    publication: Arc<Publication>,
    recorder: Option<Arc<Recorder>>,
}

thread_local! {
    /// The view in which this thread is computing a derived value, and whose context that is.
    static COMPUTING: RefCell<Option<(*const Context, View)>> = const { RefCell::new(None) };
}

impl View {
    /// One table's rows at this moment.
    ///
    /// # Errors
    /// The table is not in the view, or needs [`View::table_exact`]. The error says why, and what to
    /// change.
    #[inline]
    pub fn table<R: Row>(&self, table: &TableCache<R>) -> Result<TableView<'_, R>> {
        if !table.compares_exactly() {
            self.record([Read::failed()]);
            return Err(inexact(&table.stats().name));
        }
        self.table_exact(table)
    }

    /// The same for a table whose key or index the database compares unlike Rust, as MySQL does text
    /// by default. A view cannot ask the database, so here values match only if Rust finds them
    /// equal: `"ann"` does not find `"Ann"`.
    ///
    /// # Errors
    /// The table is not in the view.
    #[inline]
    pub fn table_exact<R: Row>(&self, table: &TableCache<R>) -> Result<TableView<'_, R>> {
        let id = table.mirror().id();
        let Some((erased, version)) =
            self.publication.erased(id).and_then(|erased| Some((erased, erased.downcast_ref()?)))
        else {
            self.record([Read::failed()]);
            return Err(table.mirror().absence());
        };
        Ok(TableView::new(version, self.recorder.as_ref().map(|it| it.of(id, erased))))
    }

    /// The view, if it takes no wait.
    #[inline]
    pub(crate) fn current(context: &Context) -> Option<Self> {
        Self::of_computation(context).or_else(|| {
            let latest = context.viewable().current(context.follower().publisher())?;
            Some(Self::new(Guard::into_inner(latest)))
        })
    }

    #[inline]
    pub(crate) fn take(context: &Context, limit: Duration) -> Result<Self> {
        Self::current(context).map_or_else(|| Self::wait(context, limit), Ok)
    }

    #[cold]
    fn wait(context: &Context, limit: Duration) -> Result<Self> {
        logged("manager", "view", String::new, done, || {
            context.process().check()?;
            context.viewable().wait(context.follower(), limit).map(Self::new)
        })
    }

    pub(super) fn new(publication: Arc<Publication>) -> Self {
        Self { publication, recorder: None }
    }

    /// The view of the derived value that this thread is computing, if it is.
    #[inline]
    pub(super) fn of_computation(context: &Context) -> Option<Self> {
        let look = |computing: &RefCell<Option<(*const Context, Self)>>| {
            let computing = computing.borrow();
            computing.as_ref().filter(|it| std::ptr::eq(it.0, context)).map(|it| it.1.clone())
        };
        COMPUTING.try_with(look).ok()?
    }

    pub(super) fn publication(&self) -> &Arc<Publication> {
        &self.publication
    }

    pub(super) fn is_recorded(&self) -> bool {
        self.recorder.is_some()
    }

    pub(super) fn record(&self, reads: impl IntoIterator<Item = Read>) {
        if let Some(recorder) = &self.recorder {
            recorder.add(reads);
        }
    }

    /// Runs `compute` at this moment, and gives what it read. Views and derived values that it asks
    /// for on the way are of the same moment, and count as its own reads.
    pub(super) fn compute<T>(
        &self,
        context: &Context,
        compute: impl FnOnce(&Self) -> T,
    ) -> (T, Box<[Read]>) {
        struct Restore(Option<(*const Context, View)>);
        impl Drop for Restore {
            fn drop(&mut self) {
                let _ = COMPUTING.try_with(|computing| computing.replace(self.0.take()));
            }
        }
        let recorder = Arc::new(Recorder::default());
        let view = Self { publication: self.publication.clone(), recorder: Some(recorder.clone()) };
        let outer =
            COMPUTING.try_with(|computing| computing.replace(Some((context, view.clone()))));
        let _restore = Restore(outer.ok().flatten());
        (compute(&view), recorder.take())
    }
}

#[cold]
fn inexact(table: &str) -> Error {
    let message = format!(
        "the database compares the key or an index of {table:?} unlike Rust, and a view cannot ask \
         it: call table_exact, in which \"ann\" does not find \"Ann\", or give the column an exact \
         collation"
    );
    Error::new(ErrorKind::Configuration, message)
}

impl fmt::Debug for View {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("View").field("step", &self.publication.number()).finish_non_exhaustive()
    }
}
