//! One step of the wholly held tables: their changed rows are read at one moment of the source, and
//! then shown all at once.

use std::any::Any;

use daytank_model::{ChangeFeed, Cursor, Error, ErrorKind, FeedStatus, Result, Subscription};

use super::publisher::{Draft, Publisher};

/// A table whose changed rows the follower may fetch, so that its readers need not.
pub(crate) trait Follows: Send + Sync {
    /// Whether it takes part in steps now. It may start what would let it.
    fn takes_part(&self) -> bool;
    /// Whether it needs a step even if the log has nothing new. `is_polled` is false for news that
    /// came unasked.
    fn needs_step(&self, is_polled: bool) -> bool;
    /// Begins its part, before the moment is fixed.
    fn begin(&self) -> Box<dyn Part + '_>;
    /// Leaves the published moment, which is about to go on without it.
    fn withdraw(&self, failure: Option<Error>);
}

/// One table's part in a step. If it is dropped unfinished, a later step makes up for it.
pub(crate) trait Part {
    /// Reads what changed. `false` means that this is too much to follow.
    fn fetch(&mut self, reader: &mut dyn Any, from: &Cursor, status: &FeedStatus) -> Result<bool>;
    /// Does all the work that readers need not wait for.
    fn prepare(&mut self);
    /// Has reads of many rows wait until [`Part::finish`].
    fn hold_readers(&self);
    /// Shows the rows to reads of one row.
    fn store(&self);
    fn publish(&mut self, draft: &mut Draft);
    fn finish(&self);
}

/// What has been fetched. Positions are those of the subscriptions.
#[derive(Default)]
pub(super) struct Step<'t> {
    statuses: Vec<FeedStatus>,
    reached: Vec<Option<Cursor>>,
    parts: Vec<(usize, Box<dyn Part + 't>)>,
}

impl<'t> Step<'t> {
    /// A table that fails is withdrawn, and the others try again without it. An outage is the
    /// error, and leaves every table at the moment that it has.
    pub(super) fn fetch(
        feed: &dyn ChangeFeed,
        asked: &[Subscription],
        mut tables: Vec<(usize, &'t dyn Follows)>,
    ) -> Result<Self> {
        let mut failed = Vec::new();
        let step = loop {
            match Self::attempt(feed, asked, &tables) {
                Ok(step) => break step,
                // Only another moment tells a table that is locked from a source that is silent.
                Err((Some(at), error)) if error.kind() != ErrorKind::Unavailable => {
                    failed.extend(
                        tables.extract_if(.., |it| it.0 == at).map(|it| (it.1, error.clone())),
                    );
                }
                Err((_, error)) if is_outage(&error) => return Err(error),
                Err((_, error)) => {
                    failed.extend(tables.iter().map(|&(_, table)| (table, error.clone())));
                    break Self::default();
                }
            }
        };
        failed.into_iter().for_each(|(table, error)| table.withdraw(Some(error)));
        Ok(step)
    }

    /// The error comes with the table that is to blame, if one is.
    fn attempt(
        feed: &dyn ChangeFeed,
        asked: &[Subscription],
        tables: &[(usize, &'t dyn Follows)],
    ) -> Result<Self, (Option<usize>, Error)> {
        let begun: Vec<_> = tables.iter().map(|&(at, table)| (at, table.begin())).collect();
        let frozen = feed.freeze(asked).and_then(|frozen| frozen.ok_or_else(cannot_freeze));
        let mut frozen = frozen.map_err(|error| (None, error))?;
        let mut parts = Vec::new();
        for (at, mut part) in begun {
            let status = frozen.statuses.get(at).filter(|status| status.followed_to().is_some());
            if let Some((from, status)) = asked[at].cursor.as_ref().zip(status)
                && part.fetch(&mut *frozen.reader, from, status).map_err(|it| (Some(at), it))?
            {
                parts.push((at, part));
            }
        }
        Ok(Self { statuses: frozen.statuses, reached: frozen.reached, parts })
    }

    pub(super) fn includes(&self, at: usize) -> bool {
        self.parts.iter().any(|(own, _)| *own == at)
    }

    /// How a subscription stood once the moment was fixed.
    pub(super) fn status(&self, at: usize) -> Option<&FeedStatus> {
        self.statuses.get(at)
    }

    /// A cursor that covers nothing beyond the moment.
    pub(super) fn reached(&self, at: usize) -> Option<&Cursor> {
        self.reached.get(at)?.as_ref()
    }

    /// No read shows the new moment until none can show the old one.
    pub(super) fn publish(&mut self, publisher: &Publisher) {
        let parts = &mut self.parts;
        if parts.is_empty() {
            return;
        }
        parts.iter_mut().for_each(|(_, part)| part.prepare());
        let edit = |draft: &mut Draft| {
            parts.iter().for_each(|(_, part)| part.hold_readers());
            parts.iter().for_each(|(_, part)| part.store());
            parts.iter_mut().for_each(|(_, part)| part.publish(draft));
            parts
        };
        publisher.publish(edit, |parts| parts.iter().for_each(|(_, part)| part.finish()));
    }
}

pub(super) fn cannot_freeze() -> Error {
    let message = "its source cannot read at one moment: that takes a server of this release, or \
                   on MySQL or MariaDB a pool of at least two connections";
    Error::new(ErrorKind::Configuration, message)
}

/// Whether an error says that the source is away.
pub(crate) fn is_outage(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Timeout)
}
