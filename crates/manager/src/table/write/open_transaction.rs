use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;

use daytank_model::{Error, ErrorKind, Result, SourceTransaction};

use crate::coherence::Registry;
use crate::context::Context;

/// A transaction over any number of tables.
pub(crate) struct OpenTransaction {
    context: Arc<Context>,
    source: Box<dyn SourceTransaction>,
    tables: Vec<Box<dyn Pending>>,
    /// Whether statements ran that may have changed any table.
    is_opaque: bool,
}

/// What a transaction has done to one table cache's rows.
pub(super) trait Pending: Any {
    /// Reads the touched rows as they will be committed.
    fn read_back(&mut self, source: &mut dyn SourceTransaction) -> Result<()>;
    /// Brings the cache in line with how the commit ended.
    fn settle(&mut self, failure: Option<ErrorKind>);
}

impl OpenTransaction {
    pub(crate) fn new(context: Arc<Context>, source: Box<dyn SourceTransaction>) -> Self {
        Self { context, source, tables: Vec::new(), is_opaque: false }
    }

    pub(crate) fn source(&mut self) -> &mut dyn SourceTransaction {
        &mut *self.source
    }

    pub(crate) fn make_opaque(&mut self) {
        self.is_opaque = true;
    }

    pub(super) fn is_opaque(&self) -> bool {
        self.is_opaque
    }

    /// The part of the table that `is_ours` picks, which `begin` makes if there is none yet.
    pub(super) fn table<P: Pending>(
        &mut self,
        is_ours: impl Fn(&P) -> bool,
        begin: impl FnOnce() -> P,
    ) -> (&mut P, &mut dyn SourceTransaction) {
        let fits = |any: &dyn Any| any.downcast_ref().is_some_and(&is_ours);
        let at = self.tables.iter().position(|table| fits(&**table)).unwrap_or_else(|| {
            self.tables.push(Box::new(begin()));
            self.tables.len() - 1
        });
        let pending = (&mut *self.tables[at] as &mut dyn Any).downcast_mut();
        (pending.expect("this entry was just found or made with this type"), &mut *self.source)
    }

    /// Reads the written rows again, since a later statement may have changed one.
    pub(crate) fn read_back(&mut self) -> Result<()> {
        self.tables.iter_mut().try_for_each(|table| table.read_back(&mut *self.source))
    }

    /// Commits, and puts the rows in the caches as they were last read.
    pub(crate) fn commit(self) -> Result<()> {
        let Self { context, source, tables, is_opaque } = self;
        let _open = context.registry().open_commit();
        let outcome = source.commit();
        let failure = outcome.as_ref().err().map(Error::kind);
        // Weighing a row runs user code, whose panic must not leave the other caches uninformed.
        let settle = |mut table: Box<dyn Pending>| {
            catch_unwind(AssertUnwindSafe(move || table.settle(failure)))
        };
        let panics: Vec<_> = tables.into_iter().map(settle).filter_map(Result::err).collect();
        if is_opaque {
            let doubted = failure == Some(ErrorKind::UnknownOutcome);
            Registry::catch_up(&context.registry().members(), context.follower(), doubted);
        }
        panics.into_iter().next().map_or(outcome, |panic| resume_unwind(panic))
    }
}
