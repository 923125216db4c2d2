use std::cell::Cell;
use std::fmt::{self, Write};
use std::num::NonZeroU32;
use std::sync::Arc;

use daytank_model::{Error, ErrorKind};
use diesel::connection::{
    Connection, DebugQuery, Instrumentation, InstrumentationEvent as Event,
    get_default_instrumentation, set_default_instrumentation,
};
use diesel::r2d2::CustomizeConnection;

use super::listeners::announce;
use super::statement::{Written, returns_rows};

thread_local! {
    /// Set while this thread runs Daytank's statements, whose effects the caches know already.
    static IS_UNREPORTED: Cell<bool> = const { Cell::new(false) };
}

/// Makes what a connection commits with plain Diesel visible to the very next read of any watched
/// cache in this process.
///
/// Give it to an r2d2 pool with `.connection_customizer(Box::new(OwnWrites))`. For any other pool,
/// call [`OwnWrites::everywhere`] before building it.
#[derive(Clone, Copy, Debug, Default)]
pub struct OwnWrites;

/// Follows one connection's statements.
struct Observer<I> {
    inner: I,
    stage: Stage,
    /// What the open transaction has written.
    pending: Written,
    /// Lives while the last write may still be committing.
    landing: Option<Arc<()>>,
}

/// Diesel announces the start and the end of a transaction before it sends their statements.
#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Outside,
    Beginning,
    Inside,
    Committing,
}

/// A query's SQL, without the values that Diesel prints after it.
#[derive(Default)]
struct Text {
    sql: String,
    lists_values: bool,
}

impl OwnWrites {
    /// Covers every connection that this process opens from now on, diesel-async's included.
    ///
    /// # Errors
    /// Diesel has a default instrumentation already, which this would replace. Set the default to
    /// [`OwnWrites::around`] that one instead.
    pub fn everywhere() -> daytank_model::Result<()> {
        type Bare = Observer<Option<Box<dyn Instrumentation>>>;
        let refusal = |message: String| Error::new(ErrorKind::Configuration, message);
        match get_default_instrumentation() {
            Some(found) if found.is::<Bare>() => Ok(()),
            Some(_) => Err(refusal(
                "Diesel has a default instrumentation already: make it OwnWrites::around(yours)"
                    .into(),
            )),
            None => set_default_instrumentation(|| Some(Box::new(Bare::new(None))))
                .map_err(|cause| refusal(format!("cannot set the instrumentation: {cause}"))),
        }
    }

    /// An instrumentation for one connection, which passes every event on to `inner`.
    #[must_use = "it reports nothing until it is passed to `set_instrumentation`"]
    pub fn around(inner: impl Instrumentation) -> impl Instrumentation {
        Observer::new(inner)
    }
}

/// The default instrumentation, if there is one, goes on working.
impl<C: Connection, E> CustomizeConnection<C, E> for OwnWrites {
    fn on_acquire(&self, conn: &mut C) -> Result<(), E> {
        conn.set_instrumentation(Self::around(get_default_instrumentation()));
        Ok(())
    }
}

/// Runs statements that no cache needs to hear of.
pub(crate) fn unreported<T>(work: impl FnOnce() -> T) -> T {
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            IS_UNREPORTED.set(self.0);
        }
    }
    let _restore = Restore(IS_UNREPORTED.replace(true));
    work()
}

impl<I: Instrumentation> Instrumentation for Observer<I> {
    fn on_connection_event(&mut self, event: Event<'_>) {
        if matches!(event, Event::FinishQuery { .. }) {
            self.landing = None;
        }
        match &event {
            _ if IS_UNREPORTED.get() => {}
            Event::BeginTransaction { depth: NonZeroU32::MIN, .. } => {
                (self.stage, self.pending) = (Stage::Beginning, Written::NOTHING);
            }
            Event::CommitTransaction { depth: NonZeroU32::MIN, .. } => {
                if self.stage != Stage::Inside {
                    self.pending = Written::Anything;
                }
                self.stage = Stage::Committing;
            }
            Event::RollbackTransaction { depth: NonZeroU32::MIN, .. } => {
                self.stage = Stage::Outside;
            }
            Event::FinishQuery { query, error, .. } => self.finish(*query, error.is_some()),
            _ => {}
        }
        self.inner.on_connection_event(event);
    }
}

impl<I> Observer<I> {
    fn new(inner: I) -> Self {
        Self { inner, stage: Stage::Outside, pending: Written::NOTHING, landing: None }
    }

    /// A write or a commit that failed may have taken effect all the same.
    fn finish(&mut self, query: &dyn DebugQuery, has_failed: bool) {
        match self.stage {
            Stage::Beginning => {
                self.stage = if has_failed { Stage::Outside } else { Stage::Inside }
            }
            Stage::Committing => {
                self.stage = Stage::Outside;
                announce(&self.pending, None);
            }
            Stage::Inside => {
                let written = Written::by(&Text::of(query).sql, true);
                // What is not understood may end the transaction, as DDL does on MariaDB. Each later
                // write then commits by itself.
                if written == Written::Anything || self.pending == Written::Anything {
                    announce(&written, None);
                }
                self.pending.add(written);
            }
            Stage::Outside => {
                let text = Text::of(query);
                let written = Written::by(&text.sql, false);
                // diesel-async, which alone leaves the values out, reports the end of a statement when
                // its first rows arrive. If there are many, that is before the commit.
                if !written.is_nothing() && !text.lists_values && returns_rows(&text.sql) {
                    self.landing = Some(Arc::new(()));
                }
                announce(&written, self.landing.as_ref().map(Arc::downgrade));
            }
        }
    }
}

impl Text {
    fn of(query: &dyn DebugQuery) -> Self {
        let mut text = Self::default();
        let _ = write!(text, "{query}");
        text
    }
}

impl Write for Text {
    fn write_str(&mut self, piece: &str) -> fmt::Result {
        self.lists_values = piece.starts_with(" -- binds: ");
        if self.lists_values {
            return Err(fmt::Error);
        }
        self.sql.write_str(piece)
    }
}
