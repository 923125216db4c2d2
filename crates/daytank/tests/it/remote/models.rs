//! A filter, a cache key of its own, and the field types that bincode cannot carry.

use bigdecimal::BigDecimal;
use daytank::{Cached, ErrorKind, Loading};
use daytank_testkit::Backend;
use diesel::prelude::*;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use uuid::Uuid;

use super::client;
use crate::accounts::{HOUR, each_bank};
use crate::failures::assert_error;
use crate::models::serial;

diesel::table! {
    orders (id) {
        id -> Integer,
        token -> Binary,
        price -> Numeric,
        extra -> Nullable<Json>,
        note -> Nullable<Text>,
        is_open -> Bool,
    }
}

#[derive(Clone, Debug, PartialEq, Queryable, Cached, Serialize, Deserialize)]
#[daytank(filter = orders::is_open.eq(true))]
struct Order {
    #[daytank(generated)]
    id: i32,
    #[daytank(key)]
    #[diesel(deserialize_as = Vec<u8>, serialize_as = Vec<u8>)]
    token: Uuid,
    #[daytank(generated)]
    price: BigDecimal,
    extra: Option<Value>,
    #[daytank(index)]
    #[serde(default, skip_serializing_if = "Option::is_none")]
    note: Option<String>,
    is_open: bool,
}

#[test]
fn a_client_gets_the_rows_and_the_errors_that_its_server_does() {
    each_bank(0, |bank| {
        let (bytes, json) = match bank.db.backend() {
            Backend::Sqlite => ("BLOB", "TEXT"),
            Backend::Postgres => ("BYTEA", "JSON"),
            Backend::Mariadb | Backend::Mysql => ("VARBINARY(16)", "JSON"),
        };
        bank.db.execute(&format!(
            "CREATE TABLE orders (id {}, token {bytes} NOT NULL, price NUMERIC(9, 2) DEFAULT -1.25, \
             extra {json}, note TEXT, is_open BOOLEAN NOT NULL)",
            serial(bank.db.backend())
        ));
        let cache = bank.open_by_hand();
        cache.install_triggers::<Order>().unwrap();
        let served = cache.table::<Order>().max_staleness(2 * HOUR).build().unwrap();
        let server = cache.server().table(&served).allow_writes_outside_filters();
        let server = server.build().unwrap().listen(0).unwrap();
        let client = client(bank, &format!("http://{}", server.address())).build().unwrap();

        let (token, extra) = (Uuid::from_u128(u128::MAX / 7), Some(json!({"a": [1, null, "é"]})));
        let new = Order { id: 0, token, price: 0.into(), extra, note: None, is_open: true };
        let writer = client.table::<Order>().build().unwrap();
        writer.insert(&Order { is_open: false, ..new.clone() }).unwrap();
        let stored = writer.insert(&new).unwrap();
        assert_eq!(*stored, Order { id: 2, price: "-1.25".parse().unwrap(), ..new });
        for &loading in Loading::ALL {
            let orders = client.table::<Order>().loading(loading).build().unwrap();
            assert_eq!(orders.get(&token).unwrap().as_ref(), Some(&stored));
            assert_eq!(
                orders.get_by(Order::BY_NOTE, None).unwrap()[..],
                *std::slice::from_ref(&stored)
            );
        }

        bank.db.execute("UPDATE orders SET is_open = true");
        client.sync().unwrap();
        assert_error(writer.get(&token), ErrorKind::DuplicateKey, &token.to_string());
        bank.db.execute("UPDATE orders SET is_open = false");
        client.sync().unwrap();
        assert!(writer.get(&token).unwrap().is_none() && writer.get_all().unwrap().is_empty());
    });
}
