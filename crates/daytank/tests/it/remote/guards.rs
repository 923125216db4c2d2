//! Tokens, TLS, limits and mounting.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use daytank::{Access, Client, ErrorKind, Loading};
use daytank_testkit::{DEADLINE, eventually};

use super::{Served, client, http, near, response, sqlite_bank};
use crate::accounts::{Position, position, watched};
use crate::failures::assert_error;

#[test]
fn tokens_decide_who_reads_and_who_writes() {
    let bank = sqlite_bank(3);
    let server = Served::with(&bank, |server| {
        server
            .token("reader", Access::ReadOnly)
            .token("writer", Access::ReadWrite)
            .operation("nothing", |_, (): ()| Ok(()))
    });
    let with = |token| client(&bank, &server.url()).token(token);
    for stranger in [client(&bank, &server.url()), with("read"), with("readers")] {
        assert_error(
            stranger.build().unwrap().table::<Position>().build(),
            ErrorKind::Denied,
            "token",
        );
    }
    let (reader, table) = near(with("reader"));
    assert_error(table.remove(&1), ErrorKind::Denied, "read-only");
    assert_error(reader.operation::<()>("nothing", ()), ErrorKind::Denied, "read-only");
    assert!(near(with("writer")).1.remove(&1).unwrap());
    let status = |head| http(server.running.address(), head, "").0;
    assert_eq!(
        ["GET /health", "GET /metrics", "GET /metrics\nauthorization: bearer reader"].map(status),
        [200, 401, 200]
    );
    assert!(!format!("{:?} {reader:?}", with("writer")).contains("writer"));
    assert_error(with("line\r\nbreak").build(), ErrorKind::Configuration, "visible ASCII");
}

#[test]
fn a_read_only_table_refuses_every_token() {
    let bank = sqlite_bank(3);
    let cache = bank.open_by_hand();
    let running = cache
        .server()
        .read_only_table(&watched(&cache, Loading::Full))
        .build()
        .unwrap()
        .listen(0)
        .unwrap();
    let (_, table) = near(client(&bank, &format!("http://{}", running.address())));
    assert_error(table.remove(&1), ErrorKind::Denied, "\"positions\" is read-only");
}

#[test]
fn a_server_without_a_token_keeps_to_loopback() {
    let bank = sqlite_bank(3);
    let cache = bank.open();
    let open = cache.server().token("one", Access::ReadWrite).without_token(Access::ReadOnly);
    for server in [cache.server(), open] {
        assert_error(
            server.build().unwrap().listen("0.0.0.0:0"),
            ErrorKind::Configuration,
            "not loopback",
        );
    }
    assert_error(
        cache.server().build().unwrap().router::<()>(),
        ErrorKind::Configuration,
        "needs a token",
    );
    let server = Served::by_hand(&bank);
    let status = |head| http(server.running.address(), head, "[]").0;
    let heads = [
        "POST /v1/batch",
        "POST /v1/batch\nhost: pages.example",
        "POST /v1/batch\ncontent-type: text/plain",
    ];
    assert_eq!(heads.map(status), [200, 401, 415]);
}

#[test]
fn bad_settings_are_named() {
    for url in ["127.0.0.1:7878", "ftp://127.0.0.1", "http://me:hunter2@127.0.0.1", "http://"] {
        let error = Client::new(url).unwrap_err();
        assert!(
            error.kind() == ErrorKind::Configuration && !error.chain().contains("hunter2"),
            "{url}"
        );
    }
    assert_error(Client::builder().build(), ErrorKind::Configuration, "no server");
    let (bank, nothing) = (sqlite_bank(0), |_: &mut daytank::Transaction<'_>, (): ()| Ok(()));
    let cache = bank.open_by_hand();
    let refuses = |server: daytank::ServerBuilder, words| {
        assert_error(server.build(), ErrorKind::Configuration, words)
    };
    refuses(cache.server().operation("a", nothing).operation("a", nothing), "twice");
    refuses(cache.server().token("", Access::ReadOnly), "token");
    refuses(cache.server().tls("missing.pem", "missing.key"), "missing.pem");
    refuses(bank.open().server().table(&watched(&cache, Loading::Lazy)), "another Daytank");
}

#[test]
fn tls_needs_a_certificate_that_the_client_trusts() {
    let (bank, folder) = (sqlite_bank(3), tempfile::tempdir().unwrap());
    let [ours, other] = ["ours", "other"].map(|name| {
        let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
        let path = folder.path().join(name);
        std::fs::write(&path, made.cert.pem() + &made.signing_key.serialize_pem()).unwrap();
        path
    });
    let server = Served::with(&bank, |server| server.tls(&ours, &ours));
    let mounted = server.cache.server().token("key", Access::ReadOnly).tls(&ours, &ours);
    assert_error(mounted.build().unwrap().router::<()>(), ErrorKind::Configuration, "tls");
    let url = server.url().replace("http", "https");
    bank.check(&near(client(&bank, &url).root_certificates(&ours)).1);
    for distrustful in [client(&bank, &url), client(&bank, &url).root_certificates(other)] {
        assert_error(
            distrustful.build().unwrap().table::<Position>().build(),
            ErrorKind::Unavailable,
            "certificate",
        );
    }
}

#[test]
fn requests_past_a_limit_are_refused() {
    let bank = sqlite_bank(3);
    let server = Served::by_hand(&bank);
    let address = server.running.address();
    // The body is never sent, so the answer cannot have waited for it.
    assert_eq!(http(address, "POST /v1/batch\ncontent-length: 99999999", "").0, 413);
    assert_eq!(http(address, "POST /v1/batch", &"[".repeat(10_000)).0, 400);
    assert_eq!(http(address, "POST /v1/call", "\u{1}garbage").0, 400);
    let (_, table) = near(client(&bank, &server.url()));
    assert_error(
        table.remove_many(&Vec::from_iter(0..10_001)),
        ErrorKind::InvalidArgument,
        "10000 writes",
    );
    assert_error(
        table.insert(&position(4, &"x".repeat(17 << 20), 0)),
        ErrorKind::InvalidArgument,
        "16 MiB",
    );
    assert_eq!(bank.truth().len(), 3);
    let lazy = client(&bank, &server.url())
        .build()
        .unwrap()
        .table::<Position>()
        .loading(Loading::Lazy)
        .build()
        .unwrap();
    assert_eq!(lazy.get_many(&Vec::from_iter(0..25_000)).unwrap().iter().flatten().count(), 3);
}

#[test]
fn connections_are_limited_and_slow_callers_are_dropped() {
    let bank = sqlite_bank(1);
    let server = Served::with(&bank, |server| server.max_connections(1));
    let connect = |server: &Served| TcpStream::connect(server.running.address()).unwrap();
    let first = connect(&server);
    let (status, body) = response(connect(&server));
    assert!(status == 503 && body.ends_with("too many connections\"}"), "{body}");
    drop(first);
    let client = client(&bank, &server.url()).build().unwrap();
    eventually(|| client.sync().is_ok());

    let server = Served::with(&bank, |server| server.timeout(Duration::from_millis(200)));
    let (mut silent, mut slow) = (connect(&server), connect(&server));
    slow.write_all(b"POST /v1/batch HTTP/1.1\r\nhost: localhost\r\ncontent-type: application/json\r\ncontent-length: 9\r\n\r\n[").unwrap();
    assert_eq!(response(slow).0, 408);
    silent.set_read_timeout(Some(DEADLINE)).unwrap();
    assert!(silent.read_to_end(&mut Vec::new()).is_ok());
}

#[test]
fn the_routes_can_be_nested_in_an_applications_router() {
    let bank = sqlite_bank(9);
    let cache = bank.open_by_hand();
    let server =
        cache.server().table(&watched(&cache, Loading::Full)).token("key", Access::ReadWrite);
    let routes = server.build().unwrap().router().unwrap();
    let application =
        axum::Router::new().route("/", axum::routing::get(async || "home")).nest("/cache", routes);
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
    let address = listener.local_addr().unwrap();
    runtime.spawn(axum::serve(listener, application).into_future());
    let (_, table) = near(client(&bank, &format!("http://{address}/cache/")).token("key"));
    table.remove(&1).unwrap();
    bank.check(&table);
    assert_eq!(http(address, "GET /", ""), (200, "home".into()));
    assert_error(
        client(&bank, &format!("http://{address}")).build().unwrap().sync(),
        ErrorKind::Configuration,
        "404",
    );
}
