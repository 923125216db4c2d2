//! The routes for curl.

use serde_json::{Value, json};

use super::calls::with_calls;
use super::{Served, http, sqlite_bank};

fn ask(server: &Served, head: &str, body: Value) -> (u16, Value) {
    let body = if body.is_null() { String::new() } else { body.to_string() };
    let (status, text) = http(server.running.address(), head, &body);
    (status, serde_json::from_str(&text).unwrap())
}

fn ids(rows: &Value) -> Vec<i64> {
    rows.as_array().unwrap().iter().map(|row| row["id"].as_i64().unwrap()).collect()
}

#[test]
fn rows_are_read_by_key_by_index_and_by_page() {
    let bank = sqlite_bank(7);
    let server = with_calls(&bank);
    let get = |path: &str| ask(&server, &format!("GET /v1/tables/{path}"), Value::Null);
    assert_eq!(
        get("positions/rows/3"),
        (200, json!({"id": 3, "account": "a3", "amount": 30, "note": "third", "version": 1}))
    );
    assert_eq!(ids(&get("positions/by/account/a1").1), [1, 6]);
    assert_eq!(ids(&get("positions/by/note/%5Bnull%5D").1), [1, 2, 4, 5, 7]);
    assert_eq!(ids(&get("positions/by/account_and_note/%5B%22a1%22,%22third%22%5D").1), [6]);
    let (first, last) = (get("positions/rows?limit=4").1, get("positions/rows?limit=4&after=4").1);
    assert_eq!((ids(&first["rows"]), &first["next"]), (vec![1, 2, 3, 4], &json!(4)));
    assert_eq!((ids(&last["rows"]), &last["next"]), (vec![5, 6, 7], &Value::Null));
    let paths = [
        "positions/rows/99",
        "positions/rows/x",
        "positions/by/amount/1",
        "other/rows/1",
        "positions/rows?limit=0",
    ];
    assert_eq!(paths.map(|path| get(path).0), [404, 400, 404, 404, 400]);
    assert_eq!(ask(&server, "POST /v1/queries/above", json!(55)), (200, json!([6, 7])));

    let metrics = http(server.running.address(), "GET /metrics", "").1;
    assert!(
        metrics.contains("positions") && metrics.contains("\ndaytank_server_requests_total 13\n"),
        "{metrics}"
    );
    assert_eq!(
        ask(&server, "GET /health", Value::Null),
        (200, json!({"current": true, "lag_ms": 0}))
    );
    bank.clock.advance(2 * crate::accounts::HOUR);
    assert_eq!(ask(&server, "GET /health", Value::Null).0, 503);
}

#[test]
fn writes_check_versions_and_repeat_safely_under_a_key() {
    let bank = sqlite_bank(3);
    let server = with_calls(&bank);
    let row = json!({"id": 1, "account": "a1", "amount": 50, "note": null, "version": 1});
    let batch = json!([{"table": "positions", "save": row}, {"table": "positions", "remove": 3}]);
    for _ in 0..2 {
        let (status, done) = ask(&server, "POST /v1/batch\nidempotency-key: one", batch.clone());
        assert_eq!(
            (status, &done["positions"]["stored"][0]["version"], &done["positions"]["removed"]),
            (200, &json!(2), &json!(1))
        );
        assert_eq!(
            ask(&server, "POST /v1/operations/transfer\nidempotency-key: uno", json!([1, 2, 5])),
            (200, json!(45))
        );
    }
    let (status, stale) = ask(&server, "POST /v1/batch", batch);
    assert_eq!(
        (status, &stale["error"], &stale["current"]["amount"]),
        (409, &json!("conflict"), &json!(45))
    );

    let (status, reused) =
        ask(&server, "POST /v1/operations/transfer\nidempotency-key: uno", json!([1, 2, 6]));
    assert!(status == 400 && reused["message"].as_str().unwrap().contains("different request"));

    // A refusal under a key stands, even once the write could succeed.
    let overdraw =
        || ask(&server, "POST /v1/operations/transfer\nidempotency-key: two", json!([1, 2, 60])).0;
    assert_eq!(overdraw(), 400);
    bank.db.execute("UPDATE positions SET amount = 100");
    assert_eq!(overdraw(), 400);

    for (write, words) in [
        (json!({"table": "positions"}), "one of: insert"),
        (json!({"table": "positions", "save": {"id": 1}}), "missing field"),
    ] {
        let (status, refusal) = ask(&server, "POST /v1/batch", json!([write]));
        assert!(status == 400 && refusal["message"].as_str().unwrap().contains(words), "{refusal}");
    }
}

#[test]
fn the_health_route_covers_the_object_caches() {
    let bank = sqlite_bank(1);
    let server = Served::by_hand(&bank);
    let _set = server.cache.objects::<u8>("set").shared().build().unwrap();
    assert_eq!(ask(&server, "GET /health", Value::Null).0, 200);
    bank.db.execute("ALTER TABLE __daytank_object_sets RENAME TO elsewhere");
    daytank_testkit::eventually(|| server.cache.health().problem().is_some());
    bank.clock.advance(std::time::Duration::from_secs(5));
    assert_eq!(
        ask(&server, "GET /health", Value::Null),
        (503, json!({"current": false, "lag_ms": 5000}))
    );
}
