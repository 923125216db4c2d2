//! Decides whether a table is followed by steps, and makes its first version when one is wanted.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::Duration;

use daytank_model::row_codec::RowCodec;
use daytank_model::{Error, ErrorKind, Moment, Result, Row};
use parking_lot::Mutex;

use super::part::TablePart;
use super::state::MirrorState;
use super::version::Version;
use crate::coherence::{Follows, Group, Part, TableId, Viewable, is_outage};
use crate::context::Context;
use crate::support::sync;
use crate::table::preload::{LoadState, Preloader};
use crate::table::source::{Source, blames_a_row};
use crate::table::store::{MAX_CHANGED_KEYS, RowStore};

/// A source that cannot read at one moment is asked again after this long, since a client may have
/// another server by then.
const REFUSAL_LASTS: Duration = Duration::from_secs(10);

pub(crate) struct Mirror<R: Row> {
    me: Weak<Self>,
    state: MirrorState<R>,
    context: Arc<Context>,
    group: Arc<Group>,
    store: Arc<RowStore<R>>,
    source: Arc<Source<R>>,
    preloader: Arc<Preloader<R>>,
    codec: Option<RowCodec<R>>,
    /// Why its settings keep it out of every view.
    obstacle: Option<&'static str>,
    /// Whether it takes steps before anybody reads many rows. They cost a client two calls each,
    /// which pays only if it must have a moment to serve during an outage.
    is_eager: bool,
    course: Mutex<Course>,
    /// Held while the first version is made.
    building: sync::Mutex<()>,
    is_build_queued: AtomicBool,
    is_closed: AtomicBool,
}

/// How the table has fared.
#[derive(Clone, Default)]
struct Course {
    /// Whether the user has emptied it, and it has not been wholly held since.
    is_cleared: bool,
    was_whole: bool,
    /// Whether anybody has read many rows of it.
    is_wanted: bool,
    /// Whether its source has been seen to read at one moment.
    is_proven: bool,
    /// Whether a step has met a row that cannot be read, which each sweep would meet again.
    has_bad_row: bool,
    /// Why the last step went on without it, and when.
    failure: Option<(Error, Moment)>,
}

impl<R: Row> Mirror<R> {
    pub(crate) fn new(
        context: Arc<Context>,
        store: Arc<RowStore<R>>,
        source: Arc<Source<R>>,
        preloader: Arc<Preloader<R>>,
        serves_stale: bool,
    ) -> Arc<Self> {
        Arc::new_cyclic(|me| Self {
            me: me.clone(),
            state: MirrorState::new(store.clone()),
            group: context.registry().group(&source.parts().identity),
            codec: R::codec(),
            obstacle: store.wholeness().obstacle(),
            is_eager: serves_stale || !context.follower().is_pushed(),
            course: Mutex::default(),
            building: sync::Mutex::new(()),
            is_build_queued: AtomicBool::new(false),
            is_closed: AtomicBool::new(false),
            context,
            store,
            source,
            preloader,
        })
    }

    /// Whether its settings let it be in a view.
    pub(crate) fn is_possible(&self) -> bool {
        self.obstacle.is_none()
    }

    /// Reads the published version, if that is all that the process has seen, and within the bound.
    #[inline]
    pub(crate) fn read<T>(&self, read: impl FnOnce(&Version<R>) -> Option<T>) -> Option<T> {
        self.is_current().then(|| read(self.state.published().as_deref()?))?
    }

    /// Whether reads of many rows have to show one moment: it is wholly held, or soon will be again.
    pub(crate) fn is_promised(&self) -> bool {
        self.is_possible()
            && (self.is_whole() || (self.course.lock().was_whole && self.is_loading()))
            && self.refusal().is_none()
    }

    /// Whether its source, when last asked, could not read at one moment.
    pub(crate) fn was_refused(&self) -> bool {
        self.course
            .lock()
            .failure
            .as_ref()
            .is_some_and(|it| it.0.kind() == ErrorKind::Configuration)
    }

    fn is_proven(&self) -> bool {
        self.course.lock().is_proven
    }

    /// A version with all that the process has seen, or `None` if there is none to be had now.
    pub(crate) fn catch_up(&self) -> Result<Option<Arc<Version<R>>>> {
        let (learned, poll, follower) = (self.learned(), self.poll_due(), self.context.follower());
        let began = self.context.clock().now();
        let look = || self.shows(learned, poll, began).then(|| self.state.published().clone())?;
        let look = || follower.publisher().between_steps(look);
        if !self.prepare(Duration::ZERO)? {
            return Ok(None);
        } else if let Some(version) = look() {
            return Ok(Some(version));
        }
        let polled = follower.poll();
        look().map_or(polled.map(|()| None), |version| Ok(Some(version)))
    }

    /// Reads the row store, if all of it is at the last step's moment throughout.
    pub(crate) fn read_store<T>(&self, read: impl FnOnce() -> Option<T>) -> Option<T> {
        let read = || {
            let answer = read();
            answer.filter(|_| self.state.has_settled(self.learned()))
        };
        self.context.follower().publisher().between_steps(read)
    }

    /// Call this before the store is emptied, and [`Mirror::discard`] after.
    pub(crate) fn note_if_whole(&self) {
        self.is_possible().then(|| self.is_whole());
    }

    pub(crate) fn discard(&self) {
        if self.is_possible() {
            self.context.follower().publisher().publish(|draft| self.state.discard(draft), |_| ());
            // What went wrong with these rows, such as a migration's lock, is no bar to the next.
            let mut course = self.course.lock();
            course.has_bad_row = false;
            course.failure.take_if(|(error, _)| error.kind() != ErrorKind::Configuration);
        }
    }

    /// Leaves every later view, whatever is still under way.
    pub(crate) fn close(&self) {
        self.course.lock().is_wanted = false;
        self.is_closed.store(true, SeqCst);
        self.discard();
    }

    /// Notes that the user has emptied the table, or with `false`, asked for all of it again.
    pub(crate) fn set_cleared(&self, is_cleared: bool) {
        self.course.lock().is_cleared = is_cleared;
    }

    /// The error for a view that lacks this table.
    pub(crate) fn absence(&self) -> Error {
        let advice = |kind, text: &str| Error::new(kind, text);
        let cause = self.hindrance().unwrap_or_else(|| match self.is_whole() {
            true => advice(
                ErrorKind::Unavailable,
                "it was not ready when the view was taken, or is another handle's",
            ),
            false => {
                advice(ErrorKind::Timeout, "it is still loading: wait_loaded waits for longer")
            }
        });
        Error::new(
            cause.kind(),
            format!("the view lacks {:?}: {}", self.store.name(), cause.chain()),
        )
    }

    /// Why no wait would bring it into a view.
    fn hindrance(&self) -> Option<Error> {
        let refused = |text: &str| Some(Error::new(ErrorKind::Configuration, text));
        if let Some(obstacle) = self.obstacle {
            refused(obstacle)
        } else if !self.is_whole() && !self.is_loading() {
            refused(match self.preloader.loads_all() {
                true => "it has been cleared: call reload",
                false => "it is only partly held: choose Loading::Full or Loading::Background",
            })
        } else {
            let failure = || self.course.lock().failure.clone().map(|(error, _)| error);
            let failure = || failure().filter(|error| error.kind() != ErrorKind::Configuration);
            self.refusal()
                .or_else(|| self.breakage())
                .or_else(failure)
                .or_else(|| self.failed_load())
        }
    }

    /// Why it is followed row by row, as a table under a budget is.
    fn refusal(&self) -> Option<Error> {
        if let Some(reason) = self.store.watch().blind_spot() {
            return Some(Error::new(ErrorKind::Configuration, reason));
        }
        let (error, at) = self.course.lock().failure.clone()?;
        (error.kind() == ErrorKind::Configuration
            && self.context.clock().now().since(at) < REFUSAL_LASTS)
            .then_some(error)
    }

    /// Why its changes are going unrecorded.
    fn breakage(&self) -> Option<Error> {
        let watch = self.store.watch();
        let standing = (!watch.is_current()).then(|| watch.standing())?;
        standing.problem.filter(|_| standing.cursor.is_none())
    }

    /// Why its preload failed, if another would too.
    fn failed_load(&self) -> Option<Error> {
        match self.preloader.progress().state() {
            LoadState::Failed(error) if blames_a_row(error) && !self.is_whole() => {
                Some(error.clone())
            }
            _ => None,
        }
    }

    fn is_whole(&self) -> bool {
        let is_whole = self.store.wholeness().is_whole(self.preloader.loads_all());
        if is_whole {
            let mut course = self.course.lock();
            (course.was_whole, course.is_cleared) = (true, false);
        }
        is_whole
    }

    fn is_loading(&self) -> bool {
        self.preloader.loads_all() && !self.course.lock().is_cleared
    }

    /// Starts a preload, if one is due and none is running.
    fn resume_loading(&self) {
        if self.is_loading() && self.failed_load().is_none() {
            self.preloader.restart();
        }
    }

    /// Makes the first version from the store's rows. The keys that change meanwhile, and those
    /// that are not held, go into the backlog, so the next step makes it one moment.
    fn build(&self) {
        let (_turn, publisher) = (self.building.lock(), self.context.follower().publisher());
        let begin = || {
            let (epoch, base) = self.state.base();
            (base.is_none() && !self.is_closed.load(SeqCst))
                .then(|| self.store.wholeness().record_unheld_keys().then_some(epoch))?
        };
        let Some(epoch) = publisher.between_steps(begin) else { return };
        let version = Arc::new(Version::from_sorted(self.store.sorted_rows()));
        publisher.publish(|draft| self.state.adopt(draft, epoch, version.clone()), |()| ());
    }

    fn build_in_background(&self) {
        let me = self.me.clone();
        let build = move || {
            let Some(mirror) = me.upgrade() else { return };
            mirror.is_build_queued.store(false, SeqCst);
            mirror.build();
        };
        let is_idle = self.building.try_lock().is_some();
        if is_idle
            && !self.is_build_queued.swap(true, SeqCst)
            && self.context.workers().spawn(build).is_err()
        {
            self.is_build_queued.store(false, SeqCst);
        }
    }

    fn note_outcome(&self, failure: Option<Error>) {
        let mut course = self.course.lock();
        if let Some(error) = failure.as_ref().filter(|_| course.failure.is_none()) {
            let (name, cause) = (self.store.name(), error.chain());
            log::info!("{name:?}: cannot read its changes at one moment: {cause}");
        }
        course.is_proven |= failure.is_none();
        course.has_bad_row |= failure.as_ref().is_some_and(blames_a_row);
        course.failure = failure.map(|error| (error, self.context.clock().now()));
    }
}

impl<R: Row> Viewable for Mirror<R> {
    #[inline]
    fn id(&self) -> TableId {
        self.state.id()
    }

    #[inline]
    fn learned(&self) -> u64 {
        self.store.wholeness().backlog().count()
    }

    fn poll_due(&self) -> u64 {
        self.store.watch().poll_due()
    }

    #[inline]
    fn is_current(&self) -> bool {
        self.state.has_settled(self.learned()) && self.store.watch().is_live()
    }

    fn shows(&self, learned: u64, poll: u64, call_began: Moment) -> bool {
        self.state.has_settled(learned) && self.store.watch().covers(poll, call_began)
    }

    fn is_left_out(&self) -> bool {
        // The usual case makes no error.
        (!self.is_loading() && !self.is_whole()) || self.hindrance().is_some()
    }

    fn prepare(&self, limit: Duration) -> Result<bool> {
        if self.state.published().is_some() {
            return Ok(true);
        } else if self.is_left_out() {
            return Ok(false);
        }
        self.course.lock().is_wanted = true;
        if !self.is_whole() {
            self.resume_loading();
            match self.preloader.wait(limit) {
                Err(error) if is_outage(&error) => return Err(error),
                Err(error) if error.kind() != ErrorKind::Cancelled => {
                    self.note_outcome(Some(error));
                    return Ok(false);
                }
                _ if !self.is_whole() => return Ok(!limit.is_zero()),
                _ => {}
            }
        }
        if !self.is_proven() {
            let probe = |reader: &mut _| self.source.frozen_rows(reader, &[]).map(drop);
            match self.context.follower().probe(self.source.topic(), self.store.watch(), probe) {
                Err(error) if is_outage(&error) => return Err(error),
                outcome => self.note_outcome(outcome.err()),
            }
        }
        Ok(self.is_proven().then(|| self.build()).is_some())
    }
}

impl<R: Row> Follows for Mirror<R> {
    fn takes_part(&self) -> bool {
        if !self.is_possible() || self.refusal().is_some() {
            return false;
        }
        let (is_whole, is_wanted) = (self.is_whole(), self.course.lock().is_wanted);
        let is_far_behind =
            self.store.wholeness().backlog().len() > MAX_CHANGED_KEYS.max(2 * self.store.len());
        if is_far_behind || (!is_whole && self.state.base().1.is_some()) {
            self.discard();
        }
        match (is_wanted, is_whole) {
            (true, false) => self.resume_loading(),
            (true, true) if self.is_proven() && self.state.base().1.is_none() => {
                self.build_in_background()
            }
            _ => {}
        }
        is_whole && (is_wanted || self.is_eager)
    }

    fn needs_step(&self, is_polled: bool) -> bool {
        let settles = is_polled || self.is_eager;
        let Course { has_bad_row, failure, .. } = self.course.lock().clone();
        let is_unpublished = self.state.published().is_none() && self.state.base().1.is_some();
        is_unpublished
            || failure.is_some()
            || (settles && !self.state.has_settled(self.learned()))
            || (settles && !has_bad_row && !self.store.wholeness().dirty_keys(1).is_empty())
    }

    fn begin(&self) -> Box<dyn Part + '_> {
        let on_finish = |has_changed| {
            self.note_outcome(None);
            if has_changed {
                self.group.note_logged_change();
            }
        };
        let (table, sweeps) =
            ((&self.state, &*self.store, &*self.source), !self.course.lock().has_bad_row);
        Box::new(TablePart::begin(table, self.codec.as_ref(), sweeps, Box::new(on_finish)))
    }

    fn withdraw(&self, failure: Option<Error>) {
        if self.is_possible() {
            self.context
                .follower()
                .publisher()
                .publish(|draft| self.state.withdraw(draft), |()| ());
            failure.into_iter().for_each(|failure| self.note_outcome(Some(failure)));
        }
    }
}
