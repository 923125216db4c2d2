use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Barrier};

use daytank::{Error, ErrorKind, TableView};
use daytank_testkit::{Backend, eventually};

use super::{Wallet, World, bank, each_world, ids};
use crate::accounts::HOUR;
use crate::failures::assert_error;

fn read(all: TableView<'_, Wallet>, what: &str) -> Vec<i64> {
    let by_balance = Wallet::BY_BALANCE;
    match what {
        "key" => Vec::from_iter(all.get(&2).map(|row| row.balance)),
        "absent" => Vec::from_iter(all.get(&50).map(|row| row.balance)),
        "owner" => all.by(Wallet::BY_OWNER, "o1").map(|row| row.balance).collect(),
        "nobody" => ids(all.by(Wallet::BY_OWNER, "new")),
        "top" => ids(all.range(by_balance, ..).rev().take(2)),
        "range" => ids(all.range(by_balance, 25..45)),
        "count" => vec![all.len() as i64],
        _ => ids(all.iter()),
    }
}

#[test]
fn a_value_is_computed_again_only_when_what_it_read_has_changed() {
    each_world(9, |world| {
        let (table, computed) =
            (world.wallets.clone(), Arc::new(std::sync::Mutex::new(Vec::new())));
        let log = computed.clone();
        let values = world.derived(move |view, what| {
            log.lock().unwrap().push(what.clone());
            Ok(read(view.table(&table)?, what))
        });
        let values = values.build().unwrap();
        let everything = "key absent owner nobody top range count all";
        for (script, expected) in [
            ("UPDATE vaults SET balance = 1", everything),
            ("UPDATE vaults SET balance = 2", ""),
            ("UPDATE wallets SET balance = balance", ""),
            ("UPDATE wallets SET balance = 61 WHERE id = 6", "all"),
            ("UPDATE wallets SET balance = 21 WHERE id = 2", "key all"),
            ("UPDATE wallets SET balance = 44 WHERE id = 5", "range all"),
            ("UPDATE wallets SET balance = 85 WHERE id = 1", "owner top all"),
            ("UPDATE wallets SET owner = 'new' WHERE id = 7", "owner nobody all"),
            ("INSERT INTO wallets VALUES (50, 'o0', NULL, 0)", "absent count all"),
            ("DELETE FROM wallets WHERE id = 9", "top count all"),
            ("DELETE FROM wallets WHERE id IN (3, 7)", "nobody range count all"),
        ] {
            world.commit(script);
            let view = world.view();
            for what in everything.split(' ') {
                assert_eq!(
                    *values.get(what).unwrap(),
                    read(view.table(&world.wallets).unwrap(), what)
                );
            }
            assert_eq!(
                std::mem::take(&mut *computed.lock().unwrap()).join(" "),
                expected,
                "{script}"
            );
        }
        world.wallets.update(&2, |wallet| wallet.balance = 5).unwrap();
        assert_eq!(*values.get("key").unwrap(), [5]);
    });
}

#[test]
fn a_value_made_of_others_follows_what_they_read_at_its_own_moment() {
    let bank = bank(Backend::Sqlite, 3);
    let world = World::direct(&bank);
    let table = world.wallets.clone();
    let totals = world.derived(move |view, owner| {
        Ok(view.table(&table)?.by(Wallet::BY_OWNER, owner).map(|row| row.balance).sum::<i64>())
    });
    let totals = totals.build().unwrap();
    let inner = totals.clone();
    let pair =
        world.derived(move |_, _| Ok(*inner.get("o1")? + *inner.get("o2")?)).build().unwrap();
    let old = world.view();
    assert_eq!((*totals.get("o1").unwrap(), *pair.get("").unwrap()), (10, 30));
    world.commit("UPDATE wallets SET balance = 0 WHERE id = 3");
    assert_eq!((*pair.get("").unwrap(), pair.stats().misses), (30, 1));
    world.commit("UPDATE wallets SET balance = 11 WHERE id = 1");
    assert_eq!((*pair.get("").unwrap(), *pair.get_in(&old, "").unwrap()), (31, 30));
    assert_eq!((*totals.get("o1").unwrap(), totals.stats().misses), (11, 4));
    assert_eq!([totals.stats().name, pair.stats().name], ["derived", "derived_2"]);
}

#[test]
fn callers_share_a_computation_and_keep_no_failure() {
    let bank = bank(Backend::Sqlite, 1);
    let (world, runs, gate) =
        (World::direct(&bank), Arc::new(AtomicUsize::new(0)), Arc::new(Barrier::new(2)));
    let (count, inner_gate) = (runs.clone(), gate.clone());
    let values = world.derived(move |_, what| {
        count.fetch_add(1, SeqCst);
        match what.as_str() {
            "error" => Err(Error::new(ErrorKind::InvalidArgument, "no such thing")),
            "panic" => panic!("on purpose"),
            _ => Ok(inner_gate.wait()),
        }
    });
    let values = values.build().unwrap();
    std::thread::scope(|scope| {
        let callers = [(); 4].map(|()| scope.spawn(|| values.get("slow").unwrap()));
        eventually(|| values.stats().misses == 4);
        gate.wait();
        let [first, rest @ ..] = callers.map(|caller| caller.join().unwrap());
        assert!(rest.iter().all(|value| Arc::ptr_eq(value, &first)));
        for _ in 0..2 {
            assert_error(values.get("error"), ErrorKind::InvalidArgument, "no such thing");
            assert!(scope.spawn(|| values.get("panic")).join().is_err());
        }
    });
    assert_eq!(runs.load(SeqCst), 5);
}

#[test]
fn values_keep_to_their_budget_and_their_time() {
    let bank = bank(Backend::Sqlite, 1);
    let world = World::direct(&bank);
    let pages = || world.derived(|_, name| Ok(name.repeat(1000)));
    let bounded = pages().max_memory(20_000).heap_size(String::capacity).build().unwrap();
    (0..100).for_each(|number| drop(bounded.get(&format!("{number:02}")).unwrap()));
    let stats = bounded.stats();
    assert!(stats.budget_used <= Some(20_000) && (1..10).contains(&stats.rows_held), "{stats:?}");

    let timed = pages().time_to_live(HOUR / 2).build().unwrap();
    let first = timed.get("a").unwrap();
    assert!(Arc::ptr_eq(&first, &timed.get("a").unwrap()));
    bank.clock.advance(HOUR);
    assert!(!Arc::ptr_eq(&first, &timed.get("a").unwrap()));
    assert!(Arc::ptr_eq(&timed.get("a").unwrap(), &timed.get("a").unwrap()));
}
