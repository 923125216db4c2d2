//! The conformance suites, on each database and through a server.

use daytank_model::{ChangeFeed, KeyFeed, check_change_feed};

use crate::accounts::{Bank, Position, each_bank};

fn check_feed(bank: &Bank, feed: &dyn ChangeFeed, keys: &dyn KeyFeed<i64>) {
    let mut ids = 1..;
    let change = || {
        let id = ids.next().unwrap();
        bank.db.execute(&format!("UPDATE positions SET amount = amount + 1 WHERE id = {id}"));
        Ok(id)
    };
    check_change_feed::<Position>(feed, keys, change).unwrap();
}

#[test]
fn the_change_log_conforms_and_the_suite_notices_a_missed_commit() {
    each_bank(5, |bank| {
        bank.open_by_hand();
        let database = daytank_dao::Database::open(bank.db.url(), Default::default()).unwrap();
        let (feed, keys) = (database.change_feed(), database.table::<Position>().unwrap().keys);
        check_feed(bank, &*feed, &*keys);
        let missed = check_change_feed::<Position>(&*feed, &*keys, || Ok(1)).unwrap_err();
        assert!(missed.to_string().contains("every commit"));
    });
}

#[test]
#[cfg(all(feature = "client", feature = "server"))]
fn a_server_conforms_as_a_source_and_as_a_feed() {
    each_bank(12, |bank| {
        let server = crate::remote::Served::by_hand(bank);
        let mut settings = daytank_remote::ClientSettings::default();
        (settings.servers, settings.timeout) = (vec![server.url()], daytank_testkit::DEADLINE);
        let (parts, feed) =
            daytank_remote::Client::new(settings).unwrap().parts("positions").unwrap();
        daytank_model::check_row_source(&*parts.source, &bank.truth(), &0).unwrap();
        check_feed(bank, &*feed, &*parts.keys.unwrap());
    });
}
