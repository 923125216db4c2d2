//! Keeps a client from going back in time when it changes servers.
//!
//! Each server's cache trails the database by its own amount. So a server syncs before it answers,
//! unless the request names it as trusted: it has synced since the client last heard from any other.

#[derive(Default)]
pub(super) struct Trust {
    /// The run that sent the latest reply.
    latest: Option<u64>,
    replies: u64,
    /// How many replies had come when the latest run's unbroken series of them began.
    series_began: u64,
    is_trusted: bool,
}

impl Trust {
    /// The trusted run, and a mark for [`Trust::hear`], for a request about to be sent.
    pub(super) fn ask(&self) -> (Option<u64>, u64) {
        (self.latest.filter(|_| self.is_trusted), self.replies)
    }

    /// Notes a reply. `None` stands for a server that may have done anything.
    pub(super) fn hear(&mut self, run: Option<u64>, mark: u64) {
        if run != self.latest || run.is_none() {
            (self.latest, self.series_began, self.is_trusted) = (run, self.replies, false);
        }
        self.replies += 1;
        self.is_trusted |= mark >= self.series_began;
    }
}

#[test]
fn a_late_reply_from_another_server_ends_trust_until_a_later_request() {
    let mut trust = Trust::default();
    let (slow_write, read) = (trust.ask().1, trust.ask().1);
    trust.hear(Some(2), read);
    assert_eq!(trust.ask().0, Some(2));
    let overlapping = trust.ask().1;
    trust.hear(Some(1), slow_write);
    assert_eq!(trust.ask().0, None);
    trust.hear(Some(2), overlapping);
    assert_eq!(trust.ask().0, None);
    trust.hear(Some(2), trust.ask().1);
    assert_eq!(trust.ask().0, Some(2));
}
