//! Sends a call to whichever server answers.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, SystemTime};

use daytank_model::{Clock, Error, ErrorKind, Moment, Result, Subscription};
use parking_lot::Mutex;
use ureq::http::Uri;

use super::ClientSettings;
use super::transport::{Failure, Transport, endpoint};
use super::trust::Trust;
use crate::limits::{self, RECEIPT_LIFE, REQUEST_BYTES, TABLES};
use crate::wire::{self, Attempt, Call, Fault, News, Outcome, Request};

pub(super) struct Servers {
    transport: Transport,
    endpoints: Vec<Uri>,
    /// The one in use. The client stays with it until it fails.
    current: AtomicUsize,
    client: u64,
    trust: Mutex<Trust>,
    timeout: Duration,
    clock: Clock,
}

/// What came of a call.
pub(super) struct Exchange {
    pub(super) outcome: Outcome,
    pub(super) news: Vec<News>,
    /// When the request that was answered set out.
    pub(super) sent: Moment,
}

impl Servers {
    pub(super) fn new(settings: &ClientSettings) -> Result<Self> {
        if settings.servers.is_empty() {
            return Err(Error::new(ErrorKind::Configuration, "no server is set: give a URL"));
        }
        Ok(Self {
            transport: Transport::new(settings)?,
            endpoints: settings.servers.iter().map(|url| endpoint(url)).collect::<Result<_>>()?,
            current: AtomicUsize::new(0),
            client: wire::unique()?,
            trust: Mutex::default(),
            timeout: settings.timeout,
            clock: settings.clock.clone(),
        })
    }

    /// Sends a call that changes nothing, to each server in turn until one can answer.
    pub(super) fn read(&self, call: Call, following: &[Subscription]) -> Exchange {
        let (mut tries, mut has_spare) = (self.endpoints.len(), true);
        loop {
            let (exchange, may_have_run) = self.send(call.clone(), following);
            let Some(fault) = exchange.outcome.as_ref().err().filter(|fault| fault.is_outage())
            else {
                return exchange;
            };
            // A connection that was idle may have been closed, which says nothing of its server.
            let was_cut = may_have_run && fault.kind() == ErrorKind::Unavailable;
            tries -= usize::from(!(was_cut && std::mem::take(&mut has_spare)));
            if tries == 0 {
                return exchange;
            }
        }
    }

    /// Sends a write. While it is unclear whether it took effect, it goes again under the same
    /// receipt, for as long as the timeout.
    pub(super) fn write(
        &self,
        call: impl Fn(Attempt) -> Call,
        following: &[Subscription],
    ) -> Exchange {
        let mut attempt = match Attempt::new() {
            Ok(attempt) => attempt,
            Err(error) => return self.failed(error.into()),
        };
        let (began, mut give_up_at) = ((Instant::now(), SystemTime::now()), None);
        let mut tries = 0;
        loop {
            let (exchange, may_have_run) = self.send(call(attempt), following);
            let Err(fault) = &exchange.outcome else { return exchange };
            tries += 1;
            let tried_all = tries >= self.endpoints.len();
            attempt.is_repeat |= may_have_run || fault.kind() == ErrorKind::UnknownOutcome;
            if fault.is_final || (!attempt.is_repeat && (tried_all || !fault.is_outage())) {
                return exchange;
            } else if !attempt.is_repeat {
                continue;
            }
            let give_up_at = *give_up_at.get_or_insert_with(|| Instant::now() + self.timeout);
            if tried_all {
                std::thread::sleep(Duration::from_millis(fastrand::u64(..2 << tries.min(8))));
            }
            // After a long pause of this process or its machine, the receipt may be gone.
            let is_old =
                began.0.elapsed().max(began.1.elapsed().unwrap_or_default()) > RECEIPT_LIFE / 2;
            if is_old || (tries > self.endpoints.len() && Instant::now() >= give_up_at) {
                self.trust.lock().hear(None, 0);
                let message = "the write may or may not have taken effect";
                return self.failed(
                    Error::with_cause(ErrorKind::UnknownOutcome, message, fault.to_error()).into(),
                );
            }
        }
    }

    /// One attempt, and whether a server may have run it without saying how that ended.
    fn send(&self, call: Call, following: &[Subscription]) -> (Exchange, bool) {
        let held = if let Call::Listen { millis } = call {
            Some(Duration::from_millis(millis))
        } else {
            None
        };
        let cursor =
            |each: &Subscription| each.cursor.as_ref().map(|cursor| cursor.as_str().into());
        let following = following
            .iter()
            .take(TABLES)
            .map(|each| (each.topic.as_str().into(), cursor(each)))
            .collect();
        let ((trusted, mark), sent) = (self.trust.lock().ask(), self.clock.now());
        let body = wire::encode(&Request { client: self.client, trusted, following, call })
            .and_then(|body| {
                if body.len() <= REQUEST_BYTES { Ok(body) } else { Err(limits::oversized()) }
            });
        let body = match body {
            Ok(body) => body,
            Err(error) => return (self.failed(error.into()), false),
        };
        let at = self.current.load(Relaxed);
        let (exchange, may_have_run) = match self.transport.send(&self.endpoints[at], &body, held) {
            Ok(reply) => {
                self.trust.lock().hear(reply.server, mark);
                (Exchange { outcome: reply.outcome, news: reply.news, sent }, false)
            }
            Err(Failure { fault, may_have_run }) => (self.failed(fault), may_have_run),
        };
        let is_cut_off =
            exchange.news.iter().any(|news| news.problem.as_ref().is_some_and(Fault::is_outage));
        let is_failing =
            |fault: &Fault| fault.is_outage() || fault.kind() == ErrorKind::UnknownOutcome;
        if is_cut_off || exchange.outcome.as_ref().is_err_and(is_failing) {
            let _ = self.current.compare_exchange(
                at,
                (at + 1) % self.endpoints.len(),
                Relaxed,
                Relaxed,
            );
        }
        (exchange, may_have_run)
    }

    fn failed(&self, fault: Fault) -> Exchange {
        Exchange { outcome: Err(fault), news: Vec::new(), sent: self.clock.now() }
    }
}
