//! Verifying and reloading a table of a running server.

use daytank::{Access, Loading, RunningServer};
use daytank_testkit::eventually;
use serde_json::{Value, json};

use super::{amount, client, http, near, sqlite_bank};
use crate::accounts::{Bank, each_bank, watched};

fn serve(bank: &Bank, loading: Loading) -> RunningServer {
    let cache = bank.open_by_hand();
    let server = cache.server().read_only_table(&watched(&cache, loading));
    let server = server.token("reader", Access::ReadOnly).token("writer", Access::ReadWrite);
    server.build().unwrap().listen(0).unwrap()
}

fn post(server: &RunningServer, path: &str, token: &str) -> (u16, Value) {
    let head = format!("POST /v1/tables/{path}\nauthorization: Bearer {token}");
    let (status, text) = http(server.address(), &head, "");
    (status, serde_json::from_str(&text).unwrap())
}

#[test]
fn a_change_that_the_log_missed_is_found_and_a_reload_reaches_the_clients() {
    each_bank(4, |bank| {
        let server = serve(bank, Loading::Full);
        let url = format!("http://{}", server.address());
        let (_client, table) = near(client(bank, &url).token("reader"));
        let verify = || post(&server, "positions/verify", "writer");
        let sound = |rows| (200, json!({"rows_checked": rows, "differing": 0, "keys": []}));
        assert_eq!(verify(), sound(4));

        // A change that the log has is no difference, though no poll has seen it.
        bank.db.execute("UPDATE positions SET amount = 1 WHERE id = 1");
        assert_eq!(verify(), sound(4));
        eventually(|| amount(&table, 1) == 1);
        if !bank.is_sqlite() {
            return;
        }
        let mut unlogged =
            <diesel::SqliteConnection as diesel::Connection>::establish(bank.db.url());
        let unlogged = unlogged.as_mut().unwrap();
        unlogged.set_triggers_enabled(false).unwrap();
        let sql =
            "UPDATE positions SET amount = 0 WHERE id = 2; DELETE FROM positions WHERE id = 3";
        diesel::connection::SimpleConnection::batch_execute(unlogged, sql).unwrap();
        assert_eq!(verify(), (200, json!({"rows_checked": 3, "differing": 2, "keys": [2, 3]})));
        assert_eq!(amount(&table, 2), 20);

        assert_eq!(post(&server, "positions/reload", "writer"), (200, json!({"rows_held": 3})));
        eventually(|| amount(&table, 2) == 0);
        bank.check(&table);
        assert_eq!(verify(), sound(3));
    });
}

#[test]
fn each_needs_a_write_token_and_a_served_table() {
    let bank = sqlite_bank(2);
    for &loading in Loading::ALL {
        let server = serve(&bank, loading);
        for job in ["verify", "reload"] {
            let ask = |table: &str, token| {
                let (status, body) = post(&server, &format!("{table}/{job}"), token);
                (status, body["message"].as_str().unwrap_or_default().to_owned())
            };
            assert_eq!(ask("positions", "reader"), (403, "the token is read-only".into()));
            assert_eq!(ask("positions", "nobody").0, 401);
            let (status, message) = ask("other", "writer");
            assert!(status == 404 && message.contains("\"other\""), "{status} {message}");
            assert_eq!(ask("positions", "writer"), (200, String::new()), "{loading:?}");
        }
    }
}
