//! A cache as the follower sees it, and what each status of the feed does to one.

use std::time::Duration;

use daytank_model::{Cursor, Error, ErrorKind, FeedStatus, Moment, Result, Subscription};

use super::step::Follows;
use super::watch::Watch;

/// A cache, or a part of one, that follows a topic.
pub(crate) trait Watcher: Send + Sync {
    fn topic(&self) -> &str;
    fn watch(&self) -> &Watch;
    /// Drops what changed between two cursors.
    fn apply(&self, from: &Cursor, to: &Cursor) -> Result<()>;
    /// Drops the packed keys of [`FeedStatus::ChangedKeys`].
    fn apply_keys(&self, _keys: &[u8]) {
        self.restart();
    }
    /// Drops everything, because the feed cannot say what changed.
    fn restart(&self);
    /// Drops everything, as it will soon have to again, so that a preload would be wasted.
    fn empty(&self) {
        self.restart();
    }
    /// Hears that a poll has been applied, and that the next has yet to begin.
    fn advanced(&self) {}
    /// Why what it holds can change unseen, beyond what the feed says of its topic.
    fn blind_spot(&self) -> Option<String> {
        None
    }
    /// Whether the user has said how long to keep what can change unseen.
    fn has_time_to_live(&self) -> bool {
        false
    }
    /// What lets the follower fetch its changed rows, if it may come to hold them all.
    fn follows(&self) -> Option<&dyn Follows> {
        None
    }
}

pub(super) fn subscription(watcher: &dyn Watcher) -> Subscription {
    Subscription::new(watcher.topic(), watcher.watch().standing().cursor)
}

/// The lease is renewed last, and dated from before the poll, so it never covers an unseen change.
pub(super) fn advance(
    watcher: &dyn Watcher,
    from: Option<Cursor>,
    status: FeedStatus,
    began: Moment,
) -> Result<()> {
    let watch = watcher.watch();
    let (status, blind_spot) = match status {
        FeedStatus::Incomplete(logged, reason) => (*logged, Some(reason)),
        status => (status, watcher.blind_spot()),
    };
    let is_new = from.is_none() || matches!(status, FeedStatus::Restarted(_));
    let cursor = match (status, from) {
        (FeedStatus::Unchanged(to), Some(_)) => to,
        (FeedStatus::Changed(to), Some(from)) => watcher.apply(&from, &to).map(|()| to)?,
        (FeedStatus::ChangedKeys(to, keys), Some(_)) => {
            watcher.apply_keys(&keys);
            to
        }
        (
            FeedStatus::Unchanged(to)
            | FeedStatus::Changed(to)
            | FeedStatus::ChangedKeys(to, _)
            | FeedStatus::Restarted(to),
            _,
        ) => {
            watch.revoke();
            watcher.restart();
            to
        }
        // Reads now go to the database, so everything committed is visible and `sync` has no complaint.
        (FeedStatus::Broken(problem), _) => {
            watch.revoke();
            report(watcher, problem);
            return Ok(());
        }
        _ => return Err(unanswered()),
    };
    let confirmed = match blind_spot {
        Some(reason) => bound_blind_spot(watcher, reason, began, is_new),
        None => {
            watch.clear_blind_spot();
            began
        }
    };
    watch.renew(cursor, confirmed);
    watcher.advanced();
    Ok(())
}

/// No poll can confirm what the feed does not see. Such a cache is emptied before its bound is up,
/// and counts as confirmed only then. Returns that moment.
fn bound_blind_spot(watcher: &dyn Watcher, reason: String, began: Moment, is_new: bool) -> Moment {
    let (watch, has_own_limit) = (watcher.watch(), watcher.has_time_to_live());
    let bound = watch.max_staleness().unwrap_or_default();
    if watch.blind_spot().as_ref() != Some(&reason) && !has_own_limit {
        log::warn!("{reason}, so answers are kept for {bound:?} at most");
    }
    let period = if has_own_limit { Duration::MAX } else { bound / 4 * 3 };
    match watch.continue_blind_period(reason, began, if is_new { Duration::ZERO } else { period }) {
        Some(start) if !has_own_limit => return start,
        None if !is_new => watcher.empty(),
        _ => {}
    }
    began
}

pub(super) fn report(watcher: &dyn Watcher, problem: Error) {
    if watcher.watch().fail(problem.clone()) {
        let table = watcher.topic().split('\0').next().unwrap_or_default();
        log::error!("cannot follow the changes of {table}: {}", problem.chain());
    }
}

pub(super) fn unanswered() -> Error {
    Error::new(ErrorKind::Persistence, "the change feed left a subscription unanswered")
}
