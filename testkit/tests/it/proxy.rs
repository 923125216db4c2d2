use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::{Duration, Instant};

use daytank_testkit::{DEADLINE, Proxy};

struct Fixture {
    listener: TcpListener,
    proxy: Proxy,
}

impl Fixture {
    fn new() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let proxy = Proxy::start(listener.local_addr().unwrap().port());
        Self { listener, proxy }
    }

    fn client(&self) -> TcpStream {
        let client = TcpStream::connect(("127.0.0.1", self.proxy.port())).unwrap();
        client.set_read_timeout(Some(DEADLINE)).unwrap();
        client
    }

    /// Both ends of a connection that has been seen to work.
    fn link(&self) -> (TcpStream, TcpStream) {
        let (client, server) = (self.client(), self.listener.accept().unwrap().0);
        check_delivery(&client, &server, b"ping");
        check_delivery(&server, &client, b"pong");
        (client, server)
    }
}

fn check_delivery(mut from: &TcpStream, mut to: &TcpStream, message: &[u8]) {
    from.write_all(message).unwrap();
    let mut received = vec![0; message.len()];
    to.read_exact(&mut received).unwrap();
    assert_eq!(received, message);
}

fn is_closed(mut stream: &TcpStream) -> bool {
    matches!(stream.read(&mut [0]), Ok(0))
}

#[test]
fn a_stall_holds_bytes_back_until_resumed_and_spares_new_connections() {
    let fixture = Fixture::new();
    let (mut client, mut server) = fixture.link();
    fixture.proxy.stall();
    client.write_all(b"x").unwrap();
    fixture.link();

    server.set_nonblocking(true).unwrap();
    assert_eq!(server.read(&mut [0]).unwrap_err().kind(), std::io::ErrorKind::WouldBlock);
    server.set_nonblocking(false).unwrap();
    fixture.proxy.resume();
    assert_eq!(server.read(&mut [0]).unwrap(), 1);
}

#[test]
fn cutting_closes_open_connections_and_refusing_closes_new_ones() {
    let fixture = Fixture::new();
    let (client, server) = fixture.link();
    fixture.proxy.refuse();
    assert!(is_closed(&fixture.client()));
    check_delivery(&client, &server, b"still open");

    fixture.proxy.cut();
    assert!(is_closed(&client) && is_closed(&server));
    fixture.proxy.resume();
    fixture.link();
}

#[test]
fn a_pattern_split_over_two_writes_is_delivered_and_cuts_once() {
    let fixture = Fixture::new();
    let (client, server) = fixture.link();
    fixture.proxy.cut_after("COMMIT");
    check_delivery(&client, &server, b"COM");
    assert!(fixture.proxy.is_cut_pending());
    check_delivery(&client, &server, b"MIT");
    assert!(is_closed(&client));
    assert!(!fixture.proxy.is_cut_pending());
}

#[test]
fn a_slow_network_delivers_everything_in_order_and_no_sooner_than_it_should() {
    let (round_trip, bytes_per_second) = (Duration::from_millis(200), 20 << 20);
    let fixture = Fixture::new();
    let (mut client, mut server) = fixture.link();
    fixture.proxy.set_latency(round_trip);
    fixture.proxy.set_bandwidth(bytes_per_second);
    let reply: Vec<u8> = (0..=250).cycle().take(bytes_per_second as usize / 10).collect();

    let (start, mut received) = (Instant::now(), Vec::new());
    check_delivery(&client, &server, b"request");
    std::thread::scope(|scope| {
        let reply = &reply;
        // The server closes at once, while most of its reply is on the way.
        scope.spawn(move || server.write_all(reply).unwrap());
        client.read_to_end(&mut received).unwrap();
    });
    assert!(received == reply);
    assert!(start.elapsed() >= round_trip + Duration::from_millis(99));
}
