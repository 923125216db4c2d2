use super::ensure;
use crate::{ChangeFeed, Cursor, FeedStatus, KeyFeed, Result, Row, Subscription};

/// Checks that a feed reports each commit, from any cursor that it gave out. Each call of `change`
/// commits a change to one more row, and returns its key. Nothing else may write meanwhile.
pub fn check_change_feed<R: Row>(
    feed: &dyn ChangeFeed,
    keys: &dyn KeyFeed<R::Key>,
    mut change: impl FnMut() -> Result<R::Key>,
) -> Result<()> {
    let poll = |cursors: &[Option<&Cursor>]| {
        let subscribe = |cursor: &Option<&Cursor>| Subscription::new(keys.topic(), cursor.cloned());
        let statuses = feed.poll(&Vec::from_iter(cursors.iter().map(subscribe)))?;
        ensure(statuses.len() == cursors.len(), "each subscription is answered").map(|()| statuses)
    };
    let read = |from: &Cursor, status: &FeedStatus| -> Result<(Cursor, Option<Vec<R::Key>>)> {
        let mut logged = status;
        while let FeedStatus::Incomplete(inner, _) = logged {
            logged = inner;
        }
        Ok(match logged {
            FeedStatus::Unchanged(to) => (to.clone(), Some(Vec::new())),
            FeedStatus::Changed(to) => (to.clone(), keys.changed_keys(from, to, 100)?),
            FeedStatus::ChangedKeys(to, packed) => (
                to.clone(),
                R::codec().map(|codec| codec.key.unpack_all(packed).collect()).transpose()?,
            ),
            FeedStatus::Restarted(to) => (to.clone(), None),
            FeedStatus::Incomplete(..) => (from.clone(), None),
            FeedStatus::Broken(problem) => return Err(problem.clone()),
        })
    };
    let are = |found: Option<Vec<R::Key>>, expected: &[R::Key]| {
        found.is_some_and(|found| {
            found.iter().all(|key| expected.contains(key))
                && expected.iter().all(|key| found.contains(key))
        })
    };

    let foreign = Cursor::new("from no feed at all");
    let statuses = poll(&[Some(&foreign)])?;
    ensure(matches!(statuses[0], FeedStatus::Restarted(_)), "an unknown cursor restarts")?;
    let (start, _) = read(&foreign, &poll(&[None])?[0])?;
    let first = [change()?];
    let (middle, found) = read(&start, &poll(&[Some(&start)])?[0])?;
    ensure(are(found, &first), "a poll covers every commit before it")?;

    let later = [change()?, change()?];
    let statuses = poll(&[Some(&start), Some(&middle)])?;
    ensure(
        are(read(&start, &statuses[0])?.1, &[&first[..], &later].concat()),
        "an old cursor can be read again",
    )?;
    let (end, found) = read(&middle, &statuses[1])?;
    ensure(are(found, &later), "each subscription goes by its own cursor")?;
    ensure(keys.changed_keys(&start, &end, 2)?.is_none(), "too many keys are never cut short")?;
    ensure(are(read(&end, &poll(&[Some(&end)])?[0])?.1, &[]), "a change is reported once")
}
