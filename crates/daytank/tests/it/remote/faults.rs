//! Lost replies, cut connections, and servers that die or fall behind.

use std::net::SocketAddr;
use std::time::Duration;

use daytank::{Client, Daytank, ErrorKind, Loading};
use daytank_testkit::{ChildProcess, DEADLINE, Role, eventually};

use super::{Served, amount, client, near, proxy, sqlite_bank};
use crate::accounts::{Bank, Position, each_bank, position};
use crate::failures::assert_error;

/// Serves a database in a process of its own, until its parent ends it.
fn serve(role: &Role) {
    let (address, url) = role.argument().split_once(' ').unwrap();
    let cache = Daytank::open(url).unwrap();
    let table = cache.table::<Position>().watch().build().unwrap();
    let running = cache.server().table(&table).build().unwrap().listen(address).unwrap();
    role.say(&running.address().to_string());
    role.hear();
}

fn spawn_server(bank: &Bank, address: &str) -> (ChildProcess, SocketAddr) {
    bank.open_by_hand();
    let mut child = ChildProcess::spawn("server", &format!("{address} {}", bank.db.url()));
    let address = child.hear().parse().unwrap();
    (child, address)
}

#[test]
fn a_reader_is_fresh_after_each_cut_stall_and_restart() {
    if let Some(role) = Role::current() {
        return serve(&role);
    }
    each_bank(20, |bank| {
        let (server, address) = spawn_server(bank, "0");
        let ((proxy, url), mut server) = (proxy(address), Some(server));
        let bound = Duration::from_secs(1);
        let (client, table) =
            near(client(bank, &url).max_staleness(bound).timeout(Duration::from_secs(2)));
        for (round, fault) in (1..).zip(["cut", "stall", "restart"]) {
            println!("after a {fault}");
            match fault {
                "cut" => proxy.cut(),
                "stall" => proxy.stall(),
                _ => drop(server.take()),
            }
            bank.db.execute(&format!("UPDATE positions SET amount = {round} WHERE id = 1"));
            server.get_or_insert_with(|| spawn_server(bank, &address.to_string()).0);
            // The client's clock stands still, so only news can end its trust in the old row.
            eventually(|| table.get(&1).is_ok_and(|row| row.unwrap().amount == round));
        }
        eventually(|| client.health().problem().is_none());
        assert!(table.stats().rows_loaded < 30, "the near cache was dropped: {:?}", table.stats());
    });
}

#[test]
#[cfg(unix)]
fn a_signal_ends_a_server_cleanly() {
    use rustix::process::{Pid, Signal, kill_process};
    use tokio::signal::unix::{SignalKind, signal};

    if let Some(role) = Role::current() {
        // Without this, a signal that came before the server's own handler would kill the process.
        let runtime = tokio::runtime::Runtime::new().unwrap();
        runtime.block_on(async { drop(signal(SignalKind::terminate()).unwrap()) });
        let bank = sqlite_bank(1);
        let server = Served::by_hand(&bank);
        role.say(&format!("{} {}", std::process::id(), server.running.address()));
        return server.running.run_until_signal().unwrap();
    }
    let mut child = ChildProcess::spawn("server", "");
    let told = child.hear();
    let (id, address) = told.split_once(' ').unwrap();
    let (id, address) = (Pid::from_raw(id.parse().unwrap()).unwrap(), address.parse().unwrap());
    assert_eq!(super::http(address, "GET /health", "").0, 200);
    eventually(|| {
        kill_process(id, Signal::TERM).unwrap();
        std::net::TcpStream::connect(address).is_err()
    });
    child.join();
}

#[test]
fn clients_lose_no_update_while_one_of_two_servers_is_killed() {
    match Role::current() {
        Some(role) if role.name() == "server" => return serve(&role),
        Some(role) => {
            let client = role
                .argument()
                .split(' ')
                .fold(Client::builder(), |client, url| client.server(url));
            let (_, table) = near(client.timeout(DEADLINE));
            for round in 0..60 {
                let mine = table.update(&1, |row| row.amount += 1).unwrap().unwrap();
                assert!(amount(&table, 1) >= mine.amount);
                if round == 10 {
                    role.say("under way");
                }
            }
            return;
        }
        None => {}
    }
    each_bank(3, |bank| {
        let [(doomed, first), (_survivor, second)] = [(); 2].map(|()| spawn_server(bank, "0"));
        let orders = [[first, second], [first, second], [second, first]];
        let mut clients =
            orders.map(|[a, b]| ChildProcess::spawn("client", &format!("http://{a} http://{b}")));
        clients[0].hear();
        doomed.kill();
        clients.into_iter().for_each(ChildProcess::join);
        assert_eq!(bank.truth()[0].amount, 10 + 180);
    });
}

#[test]
fn a_write_whose_reply_is_lost_applies_once_on_any_server() {
    if let Some(role) = Role::current() {
        return serve(&role);
    }
    each_bank(3, |bank| {
        let servers = [(); 2].map(|()| spawn_server(bank, "0"));
        let [(proxy, first), (_direct, second)] = servers.each_ref().map(|server| proxy(server.1));
        for (round, urls) in (1..).zip([vec![&first], vec![&first, &second]]) {
            let (_, table) = near(
                urls[1..].iter().fold(client(bank, urls[0]), |client, url| client.server(*url)),
            );
            proxy.cut_after("lost reply");
            let stored = table.update(&1, |row| {
                (row.amount, row.note) = (row.amount + 1, Some("lost reply".into()))
            });
            assert!(!proxy.is_cut_pending());
            assert_eq!(
                (stored.unwrap().unwrap().amount, bank.truth()[0].amount),
                (10 + round, 10 + round)
            );
            bank.check(&table);
        }
    });
}

#[test]
fn a_write_that_never_left_fails_plainly_and_one_that_did_is_in_doubt() {
    let bank = sqlite_bank(3);
    let server = Served::by_hand(&bank);
    let (proxy, url) = server.proxy();
    // With no long poll, the one connection that it has opened is free for the write.
    let impatient = client(&bank, &url).timeout(Duration::from_secs(2)).build().unwrap();
    let table = impatient.table::<Position>().loading(Loading::Off).build().unwrap();
    let (_, direct) = near(client(&bank, &server.url()));
    proxy.refuse();
    proxy.cut_after("late");
    assert_error(
        table.insert(&position(4, "late", 0)),
        ErrorKind::UnknownOutcome,
        "may or may not",
    );
    proxy.resume();
    eventually(|| bank.truth().len() == 4);
    eventually(|| table.get(&4).is_ok_and(|row| row.is_some()));

    let address = server.running.address();
    drop((server, proxy));
    eventually(|| std::net::TcpStream::connect(address).is_err());
    // The first try may find a pooled connection that has yet to be seen closed.
    assert!(direct.get(&77).is_ok() && direct.verify().is_err());
    assert_error(direct.remove(&1), ErrorKind::Unavailable, "no answer from");
}

#[test]
fn a_write_that_fails_at_any_step_of_connecting_is_not_in_doubt() {
    let bank = sqlite_bank(1);
    let server = Served::by_hand(&bank);
    let (silent, url) = server.proxy();
    silent.stall_all();
    let urls = [
        // A label this long fits in no DNS query, so no name server is asked.
        format!("http://{}.invalid", "x".repeat(64)),
        // The handshake gets an answer that is not TLS, and then none at all.
        server.url().replace("http", "https"),
        url.replace("http", "https"),
    ];
    for url in urls {
        let client = client(&bank, &url).timeout(Duration::from_millis(300)).build().unwrap();
        assert_error(client.operation::<()>("any", ()), ErrorKind::Unavailable, "no answer from");
    }
}

#[test]
fn a_server_that_is_behind_never_takes_a_client_back_in_time() {
    each_bank(9, |bank| {
        let [ahead, behind] = [(); 2].map(|()| Served::by_hand(bank));
        let (proxy, url) = ahead.proxy();
        let builder = || client(bank, &url).server(behind.url());
        let (_, cached) = near(builder());
        let uncached =
            builder().build().unwrap().table::<Position>().loading(Loading::Off).build().unwrap();
        uncached.update(&1, |row| row.amount = 1).unwrap();
        assert_eq!(amount(&behind.table, 1), 10);
        drop(proxy);
        assert_eq!(amount(&uncached, 1), 1);
        eventually(|| amount(&cached, 1) == 1);
        assert_eq!(cached.stats().rows_loaded, 10);
    });
}

#[test]
fn a_client_leaves_a_server_that_has_lost_its_database() {
    crate::accounts::each_bank_of(crate::accounts::SERVERS, 3, |bank| {
        let healthy = Served::by_hand(bank);
        let (to_database, url) = bank.db.proxy();
        let cache =
            bank.builder().url(url).connection_timeout(Duration::from_secs(1)).open().unwrap();
        let stranded = Served::of(&cache, cache.table().watch().build().unwrap(), |server| server);
        let (_, table) = near(client(bank, &stranded.url()).server(healthy.url()));
        drop(to_database);
        bank.db.execute("UPDATE positions SET amount = 0");
        eventually(|| table.get(&1).is_ok_and(|row| row.unwrap().amount == 0));
        assert_eq!(table.update(&1, |row| row.amount += 1).unwrap().unwrap().amount, 1);
    });
}
