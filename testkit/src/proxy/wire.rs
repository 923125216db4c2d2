//! The delay and the capacity of a network.

use std::io::{self, Write};
use std::net::TcpStream;
use std::sync::mpsc::{self, SyncSender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// One direction of the network, which all connections share.
#[derive(Debug, Default)]
pub(super) struct Lane {
    pub(super) delay: Duration,
    pub(super) bytes_per_second: Option<u64>,
    /// When the last byte that was accepted will have left.
    busy_until: Option<Instant>,
}

/// One direction of one connection. Dropping it waits for the bytes that are on their way.
pub(super) struct Wire<'a> {
    lane: &'a Mutex<Lane>,
    to: &'a TcpStream,
    /// A thread of its own waits out the delay, so that reading goes on meanwhile.
    courier: Option<(SyncSender<Parcel>, JoinHandle<()>)>,
}

/// Bytes, and when they arrive.
type Parcel = (Instant, Vec<u8>);

/// How many reads may be on their way at once, which at 16 KB each is far above any TCP window.
const WINDOW: usize = 4096;
/// How far a sender may get ahead of the bandwidth. Without this, each oversleep would waste
/// capacity. With much more, a short reply would wait long behind a bulk transfer.
const BACKLOG: Duration = Duration::from_millis(1);

impl<'a> Wire<'a> {
    pub(super) fn new(lane: &'a Mutex<Lane>, to: &'a TcpStream) -> Self {
        Self { lane, to, courier: None }
    }

    pub(super) fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        let now = Instant::now();
        let (leaves, arrives) = self.lane.lock().book(now, bytes.len());
        if self.courier.is_none() && arrives > now {
            let (sender, parcels) = mpsc::sync_channel::<Parcel>(WINDOW);
            let mut to = self.to.try_clone()?;
            let deliver = move |(arrives, bytes): Parcel| {
                thread::sleep(arrives.saturating_duration_since(Instant::now()));
                to.write_all(&bytes)
            };
            let courier = thread::spawn(move || drop(parcels.into_iter().try_for_each(deliver)));
            self.courier = Some((sender, courier));
        }
        let Some((sender, _)) = &self.courier else { return self.to.write_all(bytes) };
        sender.send((arrives, bytes.to_vec())).map_err(|_| io::ErrorKind::BrokenPipe)?;
        thread::sleep((leaves - now).saturating_sub(BACKLOG));
        Ok(())
    }
}

impl Drop for Wire<'_> {
    fn drop(&mut self) {
        if let Some((sender, courier)) = self.courier.take() {
            drop(sender);
            let _ = courier.join();
        }
    }
}

impl Lane {
    /// When bytes that are sent now will have left, and when they arrive.
    fn book(&mut self, now: Instant, bytes: usize) -> (Instant, Instant) {
        let leaves = self.bytes_per_second.map_or(now, |rate| {
            let start = self.busy_until.map_or(now, |until| until.max(now));
            start + Duration::from_secs_f64(bytes as f64 / rate as f64)
        });
        self.busy_until = Some(leaves);
        (leaves, leaves + self.delay)
    }
}

#[test]
fn delays_overlap_and_bandwidth_queues() {
    let (now, second) = (Instant::now(), Duration::from_secs(1));
    let mut lane = Lane { delay: second, ..Lane::default() };
    assert_eq!([lane.book(now, 500), lane.book(now, 500)], [(now, now + second); 2]);

    lane.bytes_per_second = Some(250);
    assert_eq!(lane.book(now, 500), (now + 2 * second, now + 3 * second));
    assert_eq!(lane.book(now, 250), (now + 3 * second, now + 4 * second));
    // Idle time is not saved up.
    assert_eq!(lane.book(now + 9 * second, 250).0, now + 10 * second);
}
