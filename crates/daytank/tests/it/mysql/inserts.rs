//! A new row comes back as it was stored, with or without `RETURNING`.

use bigdecimal::BigDecimal;
use chrono::NaiveDateTime;
use daytank::{Cached, ErrorKind, Loading};
use daytank_testkit::Backend;
use diesel::prelude::*;

use super::on_both;
use crate::accounts::{each_bank_of, position};
use crate::failures::assert_error;

#[test]
fn a_counter_fills_in_a_key_that_is_sent_as_zero() {
    on_both(0, |bank| {
        bank.db.execute("ALTER TABLE positions MODIFY id BIGINT AUTO_INCREMENT");
        let cache = bank.builder().pool_size(1).open().unwrap();
        let table = cache.table().loading(Loading::Full).build().unwrap();
        for (sent, stored) in [(0, 1), (7, 7), (0, 8), (3, 3)] {
            let row = table.insert(&position(sent, "a", stored)).unwrap();
            assert_eq!((row.id, row.amount), (stored, stored));
        }
        bank.check(&table);
    });
}

#[test]
fn a_key_from_a_default_is_read_back() {
    diesel::table! {
        tickets (code, token, serial, desk) {
            code -> Text, token -> Binary, serial -> Unsigned<BigInt>, desk -> Text, seat -> Integer,
        }
    }
    #[derive(Clone, Default, Queryable, Cached)]
    #[diesel(primary_key(code, token, serial, desk))]
    struct Ticket {
        #[daytank(default)]
        code: String,
        #[daytank(default)]
        token: Vec<u8>,
        #[daytank(default)]
        serial: u64,
        #[daytank(default)]
        desk: String,
        seat: i32,
    }
    on_both(0, |bank| {
        bank.db.execute(
            "CREATE TABLE tickets (code VARCHAR(40) CHARACTER SET ascii DEFAULT (concat('t-', uuid())), \
             token BINARY(16) DEFAULT (unhex(replace(uuid(), '-', ''))), \
             serial BIGINT UNSIGNED DEFAULT (uuid_short()), desk CHAR(9) DEFAULT 'it''s', seat INT, \
             PRIMARY KEY (code, token, serial, desk))",
        );
        let tickets = bank.open().table::<Ticket>().loading(Loading::Lazy).build().unwrap();
        for seat in 1..4 {
            let row = tickets.insert(&Ticket { seat, ..Ticket::default() }).unwrap();
            let stored =
                format!("SELECT concat(code, serial, desk) FROM tickets WHERE seat = {seat}");
            assert_eq!(format!("{}{}it's", row.code, row.serial), bank.db.text(&stored));
            assert!(row.code.starts_with("t-") && row.token.len() == 16 && row.desk == "it's");
        }
    });
}

#[test]
fn a_default_that_the_catalog_garbles_is_stored_as_it_is_or_refused() {
    diesel::table! { seats (hall, code) { hall -> Binary, code -> Text, seat -> Integer } }
    #[derive(Clone, Debug, Default, Queryable, Cached)]
    #[diesel(primary_key(hall, code))]
    struct Seat {
        #[daytank(default)]
        hall: Vec<u8>,
        #[daytank(default)]
        code: String,
        seat: i32,
    }
    for (default, works) in [("'é'", true), ("(concat('é'))", false), ("(concat(seat))", false)] {
        each_bank_of(&[Backend::Mysql], 0, |bank| {
            bank.db.execute(&format!(
                "CREATE TABLE seats (hall BINARY(4) DEFAULT 0x01000203, seat INT, \
                 code VARCHAR(9) DEFAULT {default}, PRIMARY KEY (hall, code))"
            ));
            let inserted = bank.open().table::<Seat>().build().unwrap().insert(&Seat::default());
            if works {
                let row = inserted.unwrap();
                assert_eq!((&*row.hall, &*row.code), (&[1, 0, 2, 3][..], "é"));
            } else {
                assert_error(inserted, ErrorKind::Schema, "send the key");
            }
            assert_eq!(bank.db.integer("SELECT count(*) FROM seats"), i64::from(works));
        });
    }
}

#[test]
fn a_key_that_its_column_rounds_is_read_back() {
    diesel::table! { quotes (at, price, code) { at -> Timestamp, price -> Numeric, code -> Text } }
    #[derive(Clone, Queryable, Cached)]
    #[diesel(primary_key(at, price, code))]
    struct Quote {
        at: NaiveDateTime,
        price: BigDecimal,
        code: String,
    }
    on_both(0, |bank| {
        bank.db.execute(
            "CREATE TABLE quotes (at DATETIME(1), price DECIMAL(9, 2), code CHAR(4), \
             PRIMARY KEY (at, price, code))",
        );
        let quotes = bank.open().table::<Quote>().build().unwrap();
        let (at, price) = ("2026-03-04T05:06:07.123".parse().unwrap(), "1.004".parse().unwrap());
        let row = quotes.insert(&Quote { at, price, code: "ab ".into() }).unwrap();
        assert_eq!(
            format!("{} {} {}.", row.at, row.price, row.code),
            "2026-03-04 05:06:07.100 1.00 ab."
        );
    });
}

#[test]
fn a_row_whose_key_a_trigger_changes_is_never_taken_for_another() {
    each_bank_of(&[Backend::Mysql], 3, |bank| {
        bank.db.execute(
            "CREATE TRIGGER far BEFORE INSERT ON positions FOR EACH ROW SET NEW.id = NEW.id + 100",
        );
        let (table, before) = (bank.table(Loading::Full), bank.truth());
        for id in [1, 9] {
            assert_error(table.insert(&position(id, "a", 0)), ErrorKind::Schema, "AUTO_INCREMENT");
        }
        assert_eq!(bank.truth(), before);
        bank.check(&table);
    });
}
