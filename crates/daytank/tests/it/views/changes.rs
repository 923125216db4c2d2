use std::time::Duration;

use daytank::{Changes, Step};
use daytank_testkit::Backend;

use super::{World, bank, each_world};
use crate::accounts::HOUR;

fn next(changes: &Changes) -> Step {
    changes.wait(HOUR).unwrap().unwrap()
}

/// Each changed wallet, with its balance before and after.
fn balances(world: &World<'_>, step: &Step) -> Option<Vec<(i64, [Option<i64>; 2])>> {
    let changes = step.table(&world.wallets)?.iter();
    Some(
        changes
            .map(|it| (*it.key(), [it.before(), it.after()].map(|row| Some(row?.balance))))
            .collect(),
    )
}

#[test]
fn each_step_has_its_old_and_new_rows_in_order() {
    each_world(3, |world| {
        world.commit("UPDATE wallets SET balance = 15 WHERE id = 1");
        let (first, changes) = world.changes();
        assert_eq!(world.total(&first), 65);
        world.commit("UPDATE wallets SET balance = 5 WHERE id = 1; UPDATE vaults SET balance = 10");
        world.commit("UPDATE wallets SET id = 9 WHERE id = 2");
        world.vaults.update(&1, |vault| vault.balance = 0).unwrap();
        world.caches.sync().unwrap();

        let steps = [(); 3].map(|()| next(&changes));
        assert_eq!(balances(world, &steps[0]).unwrap(), [(1, [Some(15), Some(5)])]);
        assert_eq!(
            balances(world, &steps[1]).unwrap(),
            [(2, [Some(20), None]), (9, [None, Some(20)])]
        );
        assert_eq!(balances(world, &steps[2]).unwrap(), []);
        assert_eq!(
            steps.each_ref().map(|step| step.table(&world.vaults).unwrap().len()),
            [1, 0, 1]
        );
        assert_eq!(steps.each_ref().map(|step| world.total(step.view())), [65, 65, 55]);
        world.caches.sync().unwrap();
        assert!(changes.wait(Duration::ZERO).unwrap().is_none());
    });
}

#[test]
fn a_subscriber_that_falls_behind_is_told_and_goes_on() {
    let bank = bank(Backend::Sqlite, 1);
    let world = World::direct(&bank);
    let ((_, changes), mut connection) = (world.changes(), bank.db.connect());
    connection.execute("PRAGMA synchronous = OFF");
    let first = std::sync::Arc::downgrade(&world.wallets.get(&1).unwrap().unwrap());
    for _ in 0..1026 {
        connection.execute("UPDATE wallets SET balance = balance + 1");
        world.caches.sync().unwrap();
    }
    let (gap, after) = (next(&changes), next(&changes));
    assert_eq!((balances(&world, &gap), world.total(gap.view())), (None, 1035));
    assert_eq!(balances(&world, &after).unwrap(), [(1, [Some(1035), Some(1036)])]);
    assert_eq!(first.strong_count(), 0);
}

#[test]
fn a_reload_is_a_gap_with_a_whole_view() {
    each_world(3, |world| {
        let (_, changes) = world.changes();
        world.bank.db.execute("UPDATE wallets SET balance = 0 WHERE id = 3");
        world.wallets.reload().unwrap();
        let gap = next(&changes);
        assert_eq!((balances(world, &gap), world.total(gap.view())), (None, 30));
        world.commit("DELETE FROM wallets WHERE id = 1");
        assert_eq!(balances(world, &next(&changes)).unwrap(), [(1, [Some(10), None])]);
    });
}
