//! A loopback TCP proxy that fails or slows down on demand.

mod wire;

use std::io::Read;
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use wire::{Lane, Wire};

/// Forwards a free loopback port to another loopback port, until told to misbehave.
#[derive(Debug)]
pub struct Proxy {
    port: u16,
    shared: Arc<Shared>,
}

#[derive(Debug, Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
    requests: Mutex<Lane>,
    replies: Mutex<Lane>,
}

#[derive(Debug, Default)]
struct State {
    links: Vec<Arc<Link>>,
    accepted: u64,
    redirected_to: Option<u16>,
    /// Links with a lower number forward nothing.
    stalled_below: u64,
    refusing: bool,
    cut_pattern: Option<Vec<u8>>,
    dropped: bool,
}

#[derive(Debug)]
struct Link {
    number: u64,
    client: TcpStream,
    server: TcpStream,
}

impl Proxy {
    /// Starts forwarding to `server_port` on 127.0.0.1.
    pub fn start(server_port: u16) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).expect("a free loopback port");
        let port = listener.local_addr().expect("a bound address").port();
        let shared = Arc::<Shared>::default();
        let acceptor = Arc::clone(&shared);
        thread::spawn(move || acceptor.accept(&listener, server_port));
        Self { port, shared }
    }

    /// The port that clients connect to.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// How many connections are open.
    pub fn connections(&self) -> usize {
        self.shared.state.lock().links.len()
    }

    /// Adds this much to every round trip, half of it each way. Throughput is not affected.
    pub fn set_latency(&self, round_trip: Duration) {
        for lane in [&self.shared.requests, &self.shared.replies] {
            lane.lock().delay = round_trip / 2;
        }
    }

    /// Limits each direction to this rate, for all connections together.
    pub fn set_bandwidth(&self, bytes_per_second: u64) {
        assert!(bytes_per_second > 0, "a bandwidth of zero");
        for lane in [&self.shared.requests, &self.shared.replies] {
            lane.lock().bytes_per_second = Some(bytes_per_second);
        }
    }

    /// Makes the open connections go silent without closing. New ones work.
    pub fn stall(&self) {
        self.shared.change(|state| state.stalled_below = state.stalled_below.max(state.accepted));
    }

    /// Makes open and new connections go silent, as when a network drops every packet.
    pub fn stall_all(&self) {
        self.shared.change(|state| state.stalled_below = u64::MAX);
    }

    /// Sends new connections to another port, as for a server that came back on a different one.
    pub fn redirect(&self, server_port: u16) {
        self.shared.change(|state| state.redirected_to = Some(server_port));
    }

    /// Closes the open connections.
    pub fn cut(&self) {
        self.shared.change(|state| state.links.drain(..).for_each(|link| link.close()));
    }

    /// Closes each new connection as soon as it is made. Open ones work.
    pub fn refuse(&self) {
        self.shared.change(|state| state.refusing = true);
    }

    /// Ends stalling and refusing. What stalled connections held back is delivered.
    pub fn resume(&self) {
        self.shared.change(|state| (state.stalled_below, state.refusing) = (0, false));
    }

    /// Cuts the next client that sends `pattern`. The server gets those bytes and acts on them,
    /// and the client never gets the reply.
    pub fn cut_after(&self, pattern: impl AsRef<[u8]>) {
        let pattern = pattern.as_ref();
        assert!((1..=LONGEST_PATTERN).contains(&pattern.len()), "an empty or overlong pattern");
        self.shared.change(|state| state.cut_pattern = Some(pattern.to_vec()));
    }

    /// Whether the pattern of [`cut_after`](Self::cut_after) is still awaited.
    pub fn is_cut_pending(&self) -> bool {
        self.shared.state.lock().cut_pattern.is_some()
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.shared.change(|state| state.dropped = true);
        self.cut();
        self.resume();
        // A connection wakes the accepting thread, which then ends.
        let _ = TcpStream::connect((Ipv4Addr::LOCALHOST, self.port));
    }
}

const LONGEST_PATTERN: usize = 256;
/// A cut may fall inside a request, which the server then never answers.
const WAIT_FOR_REPLY: Duration = Duration::from_secs(5);

impl State {
    fn is_open(&self, link: &Link) -> bool {
        self.links.iter().any(|open| open.number == link.number)
    }
}

impl Shared {
    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.state.lock());
        self.changed.notify_all();
    }

    fn accept(self: Arc<Self>, listener: &TcpListener, server_port: u16) {
        for client in listener.incoming().flatten() {
            let mut state = self.state.lock();
            if state.dropped {
                return;
            }
            if state.refusing {
                continue;
            }
            let server_port = state.redirected_to.unwrap_or(server_port);
            let Ok(server) = TcpStream::connect((Ipv4Addr::LOCALHOST, server_port)) else {
                continue;
            };
            let _ = (client.set_nodelay(true), server.set_nodelay(true));
            let link = Arc::new(Link { number: state.accepted, client, server });
            state.accepted += 1;
            state.links.push(Arc::clone(&link));
            for forward in [Self::forward_requests, Self::forward_replies] {
                let (shared, link) = (Arc::clone(&self), Arc::clone(&link));
                thread::spawn(move || forward(&shared, &link));
            }
        }
    }

    fn forward_requests(&self, link: &Link) {
        let mut buffer = [0; 16 << 10];
        let (mut recent, mut was_cut) = (Vec::new(), false);
        let mut wire = Wire::new(&self.requests, &link.server);
        while let Some(bytes) = self.receive(link, &link.client, &mut buffer) {
            // A pattern may straddle two reads, so the end of the last one is kept.
            recent.drain(..recent.len().saturating_sub(LONGEST_PATTERN));
            let known = recent.len();
            recent.extend_from_slice(bytes);
            let is_sent = |pattern: &mut Vec<u8>| {
                let fresh = &recent[known.saturating_sub(pattern.len() - 1)..];
                fresh.windows(pattern.len()).any(|window| window == pattern)
            };
            if self.state.lock().cut_pattern.take_if(is_sent).is_some() {
                // The client is cut first, so that no reply can reach it.
                let _ = link.client.shutdown(Shutdown::Both);
                was_cut = true;
            }
            if wire.send(bytes).is_err() {
                break;
            }
        }
        drop(wire);
        if was_cut {
            // An HTTP server drops a request whose sender has gone. Its reply ends the link.
            let is_open = |state: &mut State| state.is_open(link);
            self.changed.wait_while_for(&mut self.state.lock(), is_open, WAIT_FOR_REPLY);
        }
        // The server may still read what it was sent. It then closes, which ends the link.
        let _ = link.server.shutdown(Shutdown::Write);
    }

    fn forward_replies(&self, link: &Link) {
        let mut buffer = [0; 16 << 10];
        let mut wire = Wire::new(&self.replies, &link.client);
        while let Some(bytes) = self.receive(link, &link.server, &mut buffer) {
            if wire.send(bytes).is_err() {
                break;
            }
        }
        drop(wire);
        link.close();
        self.change(|state| state.links.retain(|open| open.number != link.number));
    }

    /// Reads, and holds back the result, even a close, for as long as the link is stalled.
    fn receive<'b>(
        &self,
        link: &Link,
        mut from: &TcpStream,
        buffer: &'b mut [u8],
    ) -> Option<&'b [u8]> {
        let length = from.read(buffer).unwrap_or(0);
        self.changed.wait_while(&mut self.state.lock(), |state| {
            link.number < state.stalled_below && state.is_open(link)
        });
        (length > 0).then(|| &buffer[..length])
    }
}

impl Link {
    fn close(&self) {
        let _ = (self.client.shutdown(Shutdown::Both), self.server.shutdown(Shutdown::Both));
    }
}
