//! A server and its clients. The suite of tables runs through them too: see `routes`.

mod calls;
mod faults;
mod guards;
mod json;
pub(crate) mod members;
mod models;
mod news;
mod operator;

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use daytank::{Client, ClientBuilder, Daytank, Loading, RunningServer, ServerBuilder, TableCache};
use daytank_testkit::{Backend, DEADLINE, Proxy, TestDatabase};

use crate::accounts::{Bank, HOUR, Position, watched};

/// A server of a bank's positions. It follows the log only when it is told to, or when it must.
pub(crate) struct Served {
    pub(crate) cache: Daytank,
    table: TableCache<Position>,
    pub(crate) running: RunningServer,
}

impl Served {
    pub(crate) fn by_hand(bank: &Bank) -> Self {
        Self::with(bank, |server| server)
    }

    fn with(bank: &Bank, settings: impl FnOnce(ServerBuilder) -> ServerBuilder) -> Self {
        let cache = bank.open_by_hand();
        Self::of(&cache, watched(&cache, Loading::Full), settings)
    }

    fn of(
        cache: &Daytank,
        table: TableCache<Position>,
        settings: impl FnOnce(ServerBuilder) -> ServerBuilder,
    ) -> Self {
        let running = settings(cache.server().table(&table)).build().unwrap().listen(0).unwrap();
        // The first server makes the table of receipts, after which caches on SQLite load again.
        cache.sync().unwrap();
        table.wait_loaded(HOUR).unwrap();
        Self { cache: cache.clone(), table, running }
    }

    pub(crate) fn url(&self) -> String {
        format!("http://{}", self.running.address())
    }

    fn proxy(&self) -> (Proxy, String) {
        proxy(self.running.address())
    }
}

fn proxy(address: SocketAddr) -> (Proxy, String) {
    let proxy = Proxy::start(address.port());
    let url = format!("http://127.0.0.1:{}", proxy.port());
    (proxy, url)
}

pub(crate) fn client(bank: &Bank, url: &str) -> ClientBuilder {
    Client::builder().server(url).clock(bank.clock.clone()).timeout(DEADLINE).max_staleness(HOUR)
}

/// A client, and its near cache with every row.
fn near(builder: ClientBuilder) -> (Client, TableCache<Position>) {
    let client = builder.build().unwrap();
    let table = client.table().loading(Loading::Full).build().unwrap();
    (client, table)
}

fn sqlite_bank(rows: i64) -> Bank {
    Bank::on(TestDatabase::new(Backend::Sqlite), rows)
}

fn amount(table: &TableCache<Position>, id: i64) -> i64 {
    table.get(&id).unwrap().unwrap().amount
}

/// Sends a request as curl would. `head` is its first line and any headers of its own.
pub(crate) fn http(address: SocketAddr, head: &str, body: &str) -> (u16, String) {
    let (line, own) = head.split_once('\n').unwrap_or((head, ""));
    let length = format!("content-length: {}", body.len());
    let usual = ["host: localhost", "connection: close", "content-type: application/json", &length];
    let usual = usual.into_iter().filter(|header| !own.contains(header.split(' ').next().unwrap()));
    let headers: String = usual.chain(own.lines()).map(|header| format!("{header}\r\n")).collect();
    let mut stream = TcpStream::connect(address).unwrap();
    stream.write_all(format!("{line} HTTP/1.1\r\n{headers}\r\n{body}").as_bytes()).unwrap();
    response(stream)
}

fn response(mut stream: TcpStream) -> (u16, String) {
    let mut text = String::new();
    stream.set_read_timeout(Some(DEADLINE)).unwrap();
    stream.read_to_string(&mut text).unwrap();
    (text[9..12].parse().unwrap(), text.split_once("\r\n\r\n").unwrap().1.to_owned())
}
