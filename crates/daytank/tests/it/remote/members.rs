//! A model whose serde attributes and filter keep things from callers.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread::spawn;

use daytank::{Cached, Daytank, ErrorKind, Loading, RunningServer, ServerBuilder};
use diesel::prelude::*;
use serde::{Deserialize, Serialize, Serializer};
use serde_json::{Value, json};

use super::{client, http};
use crate::accounts::{Bank, HOUR, each_bank};
use crate::failures::assert_error;

diesel::table! {
    members (login) {
        login -> Text,
        full_name -> Text,
        note -> Nullable<Text>,
        salt -> Text,
        password -> Text,
        hint -> Nullable<Text>,
        joined -> BigInt,
        card -> Text,
        home -> Text,
        is_active -> Bool,
        version -> BigInt,
    }
}

#[derive(Clone, Debug, PartialEq, Queryable, Cached, Serialize, Deserialize)]
#[diesel(primary_key(login))]
#[daytank(filter = members::is_active.eq(true))]
#[serde(rename_all = "camelCase")]
struct Member {
    login: String,
    #[serde(alias = "name")]
    full_name: String,
    #[serde(rename(serialize = "remark", deserialize = "comment"))]
    note: Option<String>,
    #[serde(skip)]
    salt: String,
    #[serde(skip_serializing)]
    password: String,
    #[serde(default, skip_serializing)]
    hint: Option<String>,
    #[serde(skip_deserializing, default = "next_number")]
    joined: i64,
    #[serde(default, serialize_with = "masked")]
    card: String,
    #[serde(flatten)]
    #[diesel(deserialize_as = String, serialize_as = String)]
    home: Home,
    is_active: bool,
    #[daytank(version)]
    version: i64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Home {
    town: String,
    land: String,
}

impl From<String> for Home {
    fn from(text: String) -> Self {
        let (town, land) = text.split_once('/').unwrap();
        Self { town: town.into(), land: land.into() }
    }
}

impl From<Home> for String {
    fn from(home: Home) -> Self {
        format!("{}/{}", home.town, home.land)
    }
}

fn next_number() -> i64 {
    fastrand::i64(100..)
}

fn masked<S: Serializer>(card: &str, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&"*".repeat(card.len()))
}

pub(crate) fn serve(
    bank: &Bank,
    settings: fn(ServerBuilder) -> ServerBuilder,
) -> (Daytank, RunningServer) {
    let binary = bank.db.backend().exact_collation();
    bank.db.execute(&format!(
        "CREATE TABLE members (login VARCHAR(40) {binary} PRIMARY KEY, full_name TEXT NOT NULL, note TEXT,
             salt TEXT NOT NULL, password TEXT NOT NULL, hint TEXT, joined BIGINT NOT NULL,
             card TEXT NOT NULL, home TEXT NOT NULL, is_active BOOLEAN NOT NULL, version BIGINT NOT NULL);
         INSERT INTO members VALUES ('ann', 'Ann', 'n', 's', 'p', 'h', 7, '1234', 'Oslo/NO', true, 1),
             ('undercover', 'Bob', 'n', 's', 'p', 'h', 7, '1234', 'Oslo/NO', false, 1)"
    ));
    let cache = bank.open_by_hand();
    cache.install_triggers::<Member>().unwrap();
    let table =
        cache.table::<Member>().loading(Loading::Lazy).max_staleness(2 * HOUR).build().unwrap();
    let server = settings(cache.server().table(&table)).build().unwrap().listen(0).unwrap();
    (cache, server)
}

fn write(server: &RunningServer, verb: &str, row: &Value) -> (u16, String) {
    http(server.address(), "POST /v1/batch", &json!([{"table": "members", verb: row}]).to_string())
}

fn stored(cache: &Daytank, login: &str) -> Option<Member> {
    let table = cache.table::<Member>().loading(Loading::Off).build().unwrap();
    table.get(login).unwrap().as_deref().cloned()
}

#[test]
fn a_json_write_changes_only_the_fields_that_it_gives() {
    each_bank(0, |bank| {
        let (cache, server) = serve(bank, |server| server);
        let mut expected = stored(&cache, "ann").unwrap();
        let read = || http(server.address(), "GET /v1/tables/members/rows/ann", "").1;
        type Edit = fn(&mut Member);
        let edits: [(Value, Edit); 6] = [
            (json!({}), |_| ()),
            (json!({"name": "Anna", "joined": 9}), |it| it.full_name = "Anna".into()),
            (json!({"remark": "n", "comment": null, "hint": null}), |it| {
                (it.note, it.hint) = (None, None)
            }),
            (json!({"remark": "r", "password": "q"}), |it| {
                (it.note, it.password) = (Some("r".into()), "q".into());
            }),
            (json!({"town": "Bergen"}), |it| it.home.town = "Bergen".into()),
            (json!({"card": "99"}), |it| it.card = "99".into()),
        ];
        for verb in ["save", "upsert"] {
            let unchanged = write(&server, verb, &serde_json::from_str(&read()).unwrap());
            expected.version += 1;
            assert_eq!((unchanged.0, stored(&cache, "ann").as_ref()), (200, Some(&expected)));
            for (mut row, edit) in edits.clone() {
                (row["login"], row["version"]) = (json!("ann"), json!(expected.version));
                let (status, reply) = write(&server, verb, &row);
                edit(&mut expected);
                expected.version += 1;
                assert_eq!(
                    (status, stored(&cache, "ann").as_ref()),
                    (200, Some(&expected)),
                    "{reply}"
                );
            }
        }
        let version = expected.version;
        for (row, status, words) in [
            (json!({"login": "ann", "version": version, "coment": "x"}), 400, "field `coment`"),
            (json!({"login": "ann", "version": version, "coment": null}), 400, "field `coment`"),
            (json!({"login": "ann", "version": version, "salt": "x"}), 400, "field `salt`"),
            (json!({"login": "ann", "version": version, "name": 5}), 400, "write 1: a value"),
            (json!({"login": "ann", "comment": "x"}), 400, "missing field `version`"),
            (json!({"logn": "ann", "version": version}), 400, "field `logn`"),
            (json!({"login": "ann", "version": 1, "comment": "x"}), 409, "\"current\":{"),
        ] {
            for verb in ["save", "upsert", "remove_unchanged"] {
                let reply = write(&server, verb, &row);
                assert!(reply.0 == status && reply.1.contains(words), "{verb} {row}: {reply:?}");
            }
        }
        assert_eq!(stored(&cache, "ann"), Some(expected));
        let known = json!({"login": "ann", "version": version});
        assert_eq!(write(&server, "remove_unchanged", &known).0, 200);
        assert_eq!((write(&server, "save", &known).0, stored(&cache, "ann")), (409, None));

        for verb in ["insert", "upsert"] {
            let new = json!({"login": verb, "name": "N", "password": "p", "town": "T", "land": "L",
                "isActive": true, "version": 1, "joined": 1});
            let mut misspelt = new.clone();
            misspelt["hnit"] = json!("h");
            assert!(write(&server, verb, &misspelt).1.contains("unknown field `hnit`"));
            assert_eq!(write(&server, verb, &new).0, 200);
            assert_eq!(stored(&cache, verb).unwrap().password, "p");
        }
    });
}

#[test]
fn a_client_keeps_every_field_and_writes_only_inside_the_filter() {
    each_bank(0, |bank| {
        let (cache, server) = serve(bank, |server| server);
        let client = client(bank, &format!("http://{}", server.address())).build().unwrap();
        let (members, ann) =
            (client.table::<Member>().build().unwrap(), stored(&cache, "ann").unwrap());
        let saved = members.save(&members.get("ann").unwrap().unwrap()).unwrap();
        assert_eq!(*saved, Member { version: 2, ..ann.clone() });

        let outside = Member { login: "new".into(), is_active: false, ..ann.clone() };
        let inside = Member { login: "other".into(), ..ann.clone() };
        let batch = client.batch().insert(&members, &inside).insert(&members, &outside);
        assert_error(batch.remove(&members, "new").commit(), ErrorKind::Denied, "filter");
        assert_error(members.upsert(&outside), ErrorKind::Denied, "filter");
        assert_error(members.update("ann", |it| it.is_active = false), ErrorKind::Denied, "filter");
        let leaving = json!({"login": "ann", "version": 2, "isActive": false});
        assert_eq!(write(&server, "save", &leaving).0, 403);
        let new = json!({"login": "new", "name": "N", "password": "p", "town": "T", "land": "L",
            "isActive": false, "version": 1});
        assert_eq!(write(&server, "upsert", &new).0, 403);

        let hidden = Member { login: "undercover".into(), ..ann };
        assert_error(members.save(&hidden), ErrorKind::Conflict, "is gone");
        assert_eq!(members.upsert(&hidden).unwrap_err().kind(), ErrorKind::Constraint);
        assert!(!members.remove("undercover").unwrap());
        assert_eq!(bank.db.integers("SELECT version FROM members ORDER BY login"), [2, 1]);
    });
}

#[test]
fn hidden_keys_can_be_kept_off_the_wire_and_clients_stay_fresh() {
    let hiding: fn(_) -> _ = ServerBuilder::hide_filtered_keys;
    for (settings, is_told) in [(hiding, false), (|server| server, true)] {
        let bank = super::sqlite_bank(0);
        let (_cache, server) = serve(&bank, settings);
        let (url, heard) = listen_in(&server);
        let client = client(&bank, &url).build().unwrap();
        let members = client.table::<Member>().loading(Loading::Full).build().unwrap();
        client.sync().unwrap();
        bank.db.execute("UPDATE members SET note = 'changed'");
        client.sync().unwrap();
        assert_eq!(members.get("ann").unwrap().unwrap().note.as_deref(), Some("changed"));
        bank.db.execute("UPDATE members SET is_active = false");
        client.sync().unwrap();
        assert!(members.get("ann").unwrap().is_none());
        assert_eq!(String::from_utf8_lossy(&heard.lock().unwrap()).contains("undercover"), is_told);
    }
}

/// A URL that leads to the server, and all that it has sent that way.
fn listen_in(server: &RunningServer) -> (String, Arc<Mutex<Vec<u8>>>) {
    let (listener, address) = (TcpListener::bind("127.0.0.1:0").unwrap(), server.address());
    let (url, heard) = (format!("http://{}", listener.local_addr().unwrap()), Arc::default());
    let record: Arc<Mutex<Vec<u8>>> = Arc::clone(&heard);
    spawn(move || {
        for mut near in listener.incoming().flatten() {
            let Ok(mut far) = TcpStream::connect(address) else { return };
            let [mut from, mut to] = [&near, &far].map(|stream| stream.try_clone().unwrap());
            spawn(move || std::io::copy(&mut from, &mut to));
            let (record, mut bytes) = (record.clone(), [0; 4096]);
            spawn(move || {
                while let Ok(count @ 1..) = far.read(&mut bytes) {
                    record.lock().unwrap().extend(&bytes[..count]);
                    let _ = near.write_all(&bytes[..count]);
                }
            });
        }
    });
    (url, heard)
}
