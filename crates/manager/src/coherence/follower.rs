//! One thread that polls the change feed for every watched cache.

use std::any::Any;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::Duration;

use daytank_model::{ANY_TABLE, CommitListener, OwnCommit};
use daytank_model::{
    ChangeFeed, Clock, Cursor, Error, ErrorKind, FeedStatus, Moment, Result, Subscription,
};
use parking_lot::Mutex;

use super::debt::{Poller, Polling};
use super::delivery::Delivery;
use super::health::Health;
use super::publisher::Publisher;
use super::step::{Follows, Step, cannot_freeze};
use super::watch::Watch;
use super::watcher::{Watcher, advance, report, subscription, unanswered};
use crate::support::{Periodic, sync};

/// The longest pause between attempts to reach a database that is away.
const MAX_BACKOFF: Duration = Duration::from_secs(1);

pub(crate) struct Follower {
    core: Option<Arc<Core>>,
    publisher: Arc<Publisher>,
    interval: Duration,
    /// Whether changes are delivered, so that no thread need poll.
    pushed: bool,
    running: Mutex<Option<[Periodic; 2]>>,
}

struct Core {
    own: Weak<Self>,
    feed: Arc<dyn ChangeFeed>,
    clock: Clock,
    publisher: Arc<Publisher>,
    watchers: Mutex<Vec<Weak<dyn Watcher>>>,
    polls_begun: AtomicU64,
    /// The number and outcome of the last poll. Holding it is the turn to poll; no read waits for it.
    turn: sync::Mutex<(u64, Result<()>)>,
}

impl Follower {
    pub(crate) fn new(
        feed: Option<Arc<dyn ChangeFeed>>,
        interval: Duration,
        pushed: bool,
        clock: Clock,
    ) -> Self {
        let (watchers, turn) = (Mutex::default(), sync::Mutex::new((0, Ok(()))));
        let (publisher, polls_begun) = (Arc::new(Publisher::new()), 0.into());
        let core = feed.map(|feed| {
            Arc::new_cyclic(|own| Core {
                own: own.clone(),
                feed,
                clock,
                publisher: publisher.clone(),
                watchers,
                polls_begun,
                turn,
            })
        });
        core.iter().for_each(|core| core.feed.report_own_commits(core.own.clone()));
        Self { core, publisher, interval, pushed, running: Mutex::new(None) }
    }

    #[inline]
    pub(crate) fn publisher(&self) -> &Publisher {
        &self.publisher
    }

    /// The time on the clock that leases go by.
    pub(super) fn now(&self) -> Moment {
        self.core.as_ref().map(|core| core.clock.now()).unwrap_or_default()
    }

    pub(crate) fn is_pushed(&self) -> bool {
        self.pushed
    }

    /// Fixes a moment of one topic, only to see whether `read` works in it.
    pub(crate) fn probe(
        &self,
        topic: &str,
        watch: &Watch,
        read: impl FnOnce(&mut dyn Any) -> Result<()>,
    ) -> Result<()> {
        let core = self.core()?;
        // A server keeps one moment for each client.
        let _turn = core.turn.lock();
        let frozen = core.feed.freeze(&[Subscription::new(topic, watch.standing().cursor)]);
        read(&mut *frozen?.ok_or_else(cannot_freeze)?.reader)
    }

    /// Lets the feed get ready for its first poll, while the caller does something else.
    pub(crate) fn prepare(&self) {
        self.core.iter().for_each(|core| core.feed.prepare());
    }

    /// Refuses a bound that polling could not keep.
    pub(crate) fn check(&self, max_staleness: Duration) -> Result<()> {
        let least = self.interval.saturating_add(Clock::RESOLUTION);
        if max_staleness <= least {
            let message = format!(
                "max_staleness ({max_staleness:?}) must be above {least:?}, which is poll_interval \
                 and the clock's resolution"
            );
            return Err(Error::new(ErrorKind::Configuration, message));
        }
        Ok(())
    }

    /// Polls for a new watcher, and then keeps it up to date for as long as it lives.
    pub(crate) fn follow(&self, watcher: Arc<dyn Watcher>) -> Result<()> {
        let core = self.core()?;
        let _turn = core.turn.lock();
        // It must hear of the commits that come during its first poll.
        core.watchers.lock().push(Arc::downgrade(&watcher));
        core.poll(std::slice::from_ref(&watcher))?;
        if let Some(problem) = watcher.watch().standing().problem {
            return Err(problem);
        }
        self.start(core)
    }

    /// Asks the feed directly how a topic stands since `cursor`.
    pub(crate) fn ask(&self, topic: &str, cursor: Option<Cursor>) -> Result<FeedStatus> {
        match self.core()?.feed.poll(&[Subscription::new(topic, cursor)])?.pop() {
            Some(FeedStatus::ChangedKeys(to, _)) => Ok(FeedStatus::Changed(to)),
            Some(FeedStatus::Incomplete(logged, _)) => Ok(match *logged {
                FeedStatus::Unchanged(to) | FeedStatus::Changed(to) => FeedStatus::Restarted(to),
                FeedStatus::ChangedKeys(to, _) => FeedStatus::Restarted(to),
                other => other,
            }),
            status => status.ok_or_else(unanswered),
        }
    }

    pub(crate) fn subscriptions(&self) -> Vec<Subscription> {
        self.core.iter().flat_map(|core| core.living()).map(|each| subscription(&*each)).collect()
    }

    pub(crate) fn tightest_bound(&self) -> Option<Duration> {
        let watchers = self.core.iter().flat_map(|core| core.living());
        watchers.filter_map(|watcher| watcher.watch().max_staleness()).min()
    }

    /// Says whether every watcher took a status. Nothing is taken during a poll: that can be slow,
    /// and whatever is left out here comes again.
    pub(crate) fn deliver(&self, deliveries: &[Delivery]) -> bool {
        let Some(core) = &self.core else { return true };
        let watchers = core.living();
        let Some(_turn) = core.turn.try_lock() else { return false };
        let standings: Vec<_> = watchers.iter().map(|each| each.watch().standing()).collect();
        let (mut fitting, mut news) = (Vec::new(), Vec::new());
        for (watcher, now) in watchers.iter().zip(&standings) {
            let fits =
                |it: &&Delivery| it.asked.topic == watcher.topic() && it.asked.cursor == now.cursor;
            let delivery = deliveries.iter().find(fits);
            let status = delivery.and_then(|delivery| delivery.status.clone());
            let confirmed = delivery.filter(|_| status.is_some()).map(|it| it.confirmed);
            news.push((status, confirmed.unwrap_or_default().max(now.confirmed)));
            fitting.push(delivery);
        }
        let mut is_taken = fitting.iter().all(|it| it.is_some_and(|it| it.status.is_some()));
        is_taken &= core.take(&watchers, news, false).iter().all(Result::is_ok);
        for ((watcher, before), delivery) in watchers.iter().zip(standings).zip(fitting) {
            match delivery.and_then(|delivery| delivery.problem.clone()) {
                // A renewal has just cleared the problem, which is no reason to log it again.
                Some(problem) if before.problem.is_some() => drop(watcher.watch().fail(problem)),
                Some(problem) => report(&**watcher, problem),
                None => {}
            }
        }
        is_taken
    }

    /// Brings every cache up to date, and has those with a blind spot forget what they hold.
    pub(crate) fn sync(&self) -> Result<()> {
        let watchers = self.core.iter().flat_map(|core| core.living());
        watchers.for_each(|watcher| watcher.watch().end_blind_period());
        self.poll()
    }

    /// Returns the outcome of a poll that began after this call did.
    pub(crate) fn poll(&self) -> Result<()> {
        self.core.as_ref().map_or(Ok(()), |core| core.sync())
    }

    pub(crate) fn health(&self) -> Health {
        let watchers = self.core.as_ref().map(|core| core.living()).unwrap_or_default();
        Health::of(watchers.iter().map(|watcher| watcher.watch()))
    }

    fn core(&self) -> Result<&Arc<Core>> {
        self.core.as_ref().ok_or_else(|| {
            Error::new(ErrorKind::Configuration, "nothing can be watched without a change feed")
        })
    }

    fn start(&self, core: &Arc<Core>) -> Result<()> {
        let mut running = self.running.lock();
        if running.is_none() && !self.pushed {
            let (interval, mut pause, core) = (self.interval, self.interval, Arc::downgrade(core));
            let follower =
                Periodic::start("daytank-follower", core.clone(), interval, move |core| {
                    let longer = pause.saturating_mul(2).min(MAX_BACKOFF.max(interval));
                    pause = if core.sync().is_ok() { interval } else { longer };
                    pause
                })?;
            // Pruning may wait for a write lock, so it must not share a thread with polling.
            let pruner =
                Periodic::start("daytank-pruner", core, Duration::from_millis(200), |core| {
                    core.feed.maintain().unwrap_or_else(|error| {
                        log::warn!("cannot prune the change log: {}", error.chain());
                        Duration::from_secs(30)
                    })
                })?;
            *running = Some([follower, pruner]);
        }
        Ok(())
    }
}

impl Core {
    /// Returns the outcome of a poll that began after this call did. Callers who wait together
    /// share one.
    fn sync(&self) -> Result<()> {
        let too_early = self.polls_begun.load(SeqCst);
        let mut turn = self.turn.lock();
        if turn.0 <= too_early {
            let number = self.polls_begun.fetch_add(1, SeqCst) + 1;
            *turn = (number, self.poll(&self.living()));
        }
        turn.1.clone()
    }

    fn living(&self) -> Vec<Arc<dyn Watcher>> {
        let mut watchers = self.watchers.lock();
        watchers.retain(|watcher| watcher.strong_count() > 0);
        watchers.iter().filter_map(Weak::upgrade).collect()
    }

    fn poll(&self, watchers: &[Arc<dyn Watcher>]) -> Result<()> {
        if watchers.is_empty() {
            return Ok(());
        }
        let (began, _polling) = (self.clock.now(), Polling::begin());
        watchers.iter().for_each(|watcher| watcher.watch().begin_poll(began));
        let subscriptions: Vec<_> = watchers.iter().map(|each| subscription(&**each)).collect();
        let statuses = self.feed.poll(&subscriptions).and_then(|statuses| {
            (statuses.len() >= watchers.len()).then_some(statuses).ok_or_else(unanswered)
        });
        let outcomes = match statuses {
            Ok(statuses) => self.take(
                watchers,
                statuses.into_iter().map(|it| (Some(it), began)).collect(),
                true,
            ),
            Err(error) => vec![Err(error); watchers.len()],
        };
        for (watcher, outcome) in watchers.iter().zip(&outcomes) {
            outcome.clone().unwrap_or_else(|error| report(&**watcher, error));
        }
        outcomes.into_iter().collect()
    }

    /// Brings each watcher in line with its status, which holds as of the moment beside it. Wholly
    /// held tables take one step together, and the others drop what has changed.
    fn take(
        &self,
        watchers: &[Arc<dyn Watcher>],
        news: Vec<(Option<FeedStatus>, Moment)>,
        is_polled: bool,
    ) -> Vec<Result<()>> {
        let asked: Vec<_> = watchers.iter().map(|each| subscription(&**each)).collect();
        let is_quiet = |status: &Option<_>| matches!(status, None | Some(FeedStatus::Unchanged(_)));
        let tables = watchers.iter().zip(&news).enumerate().filter_map(|(at, (watcher, news))| {
            let goes_on =
                asked[at].cursor.is_some() && news.0.iter().all(|it| it.followed_to().is_some());
            Some((at, watcher.follows().filter(|table| goes_on && table.takes_part())?))
        });
        let tables = Vec::from_iter(tables);
        let is_due = |&(at, table): &(usize, &dyn Follows)| {
            !is_quiet(&news[at].0) || (news[at].0.is_some() && table.needs_step(is_polled))
        };
        let step =
            tables.iter().any(is_due).then(|| Step::fetch(&*self.feed, &asked, tables.clone()));
        let (mut step, outage) = match step.transpose() {
            Ok(step) => (step.unwrap_or_default(), None),
            Err(error) => (Step::default(), Some(error)),
        };
        // These come first, so that none of them lags behind what the step shows.
        let drop_changed = |(at, watcher): (usize, &Arc<dyn Watcher>)| {
            if let Some(error) = outage.as_ref().filter(|_| tables.iter().any(|it| it.0 == at)) {
                return Err(error.clone());
            }
            let status =
                step.status(at).or(news[at].0.as_ref()).filter(|_| !step.includes(at)).cloned();
            watcher.follows().filter(|_| !is_quiet(&status)).inspect(|table| table.withdraw(None));
            status
                .map_or(Ok(()), |it| advance(&**watcher, asked[at].cursor.clone(), it, news[at].1))
        };
        let outcomes = watchers.iter().enumerate().map(drop_changed).collect();
        step.publish(&self.publisher);
        for (at, (status, confirmed)) in
            news.iter().enumerate().filter(|(at, _)| step.includes(*at))
        {
            let reached = step.reached(at).or(status.as_ref().and_then(FeedStatus::followed_to));
            reached.inspect(|&cursor| watchers[at].watch().renew(cursor.clone(), *confirmed));
        }
        outcomes
    }
}

impl Poller for Core {
    fn poll_now(&self) -> Result<()> {
        self.sync()
    }
}

/// Nobody knows what lies behind a view, a policy or a function, so any commit may change those.
impl CommitListener for Core {
    fn committed(&self, commit: &OwnCommit<'_>) {
        for watcher in self.living() {
            let (topic, watch) = (watcher.topic(), watcher.watch());
            let is_blind = !topic.starts_with('\0') && watch.blind_spot().is_some();
            let owes_poll = if topic == ANY_TABLE {
                watcher.restart();
                commit.landing.is_some()
            } else {
                is_blind || (commit.touches)(topic)
            };
            if owes_poll {
                watch.end_blind_period();
                watch.owe_poll(self.own.clone(), commit.landing.clone());
            }
        }
    }
}
