use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::ops::RangeBounds;
use std::sync::Arc;

use daytank::{TableView, View};
use daytank_testkit::Backend;

use super::{Wallet, World, bank, each_world, ids};

#[test]
fn ranges_prefixes_and_pages_read_as_they_are_written() {
    each_world(9, |world| {
        world.commit("UPDATE wallets SET tag = 'b' WHERE id IN (1, 7); UPDATE wallets SET owner = 'Z' WHERE id = 9");
        let view = world.view();
        let all = view.table(&world.wallets).unwrap();
        let (by_balance, compound) = (Wallet::BY_BALANCE, Wallet::BY_OWNER_AND_TAG_AND_BALANCE);
        assert_eq!(ids(all.range(by_balance, 70..)), [7, 8, 9]);
        assert_eq!(ids(all.range(by_balance, ..).rev().take(2)), [9, 8]);
        assert_eq!(
            ids(all.range(by_balance, 20..40).chain(all.range(by_balance, ..=10))),
            [2, 3, 1]
        );
        assert_eq!(ids(all.range(by_balance, (Included(50), Excluded(20)))), [0; 0]);
        assert_eq!(ids(all.range(Wallet::BY_OWNER, .."o1")), [9, 3, 6]);
        assert_eq!(ids(all.prefix(compound, "o1")), [4, 1, 7]);
        assert_eq!(ids(all.prefix(compound, ("o1", "b")).rev()), [7, 1]);
        assert_eq!(ids(all.range(compound, ("o1", "b", 11)..=("o2", "a", 0))), [7, 2, 5, 8]);

        let last = all.get(&4).unwrap().clone();
        world.commit("DELETE FROM wallets WHERE id = 4");
        let view = world.view();
        let page = || view.table(&world.wallets).unwrap().range(by_balance, 20..=60);
        assert_eq!(
            (ids(page().after(&last)), ids(page().rev().after(&last))),
            (vec![5, 6], vec![3, 2])
        );
    });
}

/// Every version is checked, and some of them first read after later ones.
#[test]
fn every_view_agrees_with_a_sort_of_its_rows() {
    let bank = bank(Backend::Sqlite, 300);
    let (world, mut random) = (World::direct(&bank), fastrand::Rng::with_seed(13));
    let mut views: Vec<(View, Vec<String>)> = Vec::new();
    for round in 0..40 {
        let write = |_| {
            let (id, span, value) = (random.i64(0..340), random.i64(0..40), random.i64(0..50));
            let rows = format!("id BETWEEN {id} AND {}", id + span);
            match random.u8(..5) {
                0 => format!("DELETE FROM wallets WHERE {rows} AND id % 3 = 0"),
                1 => format!("REPLACE INTO wallets VALUES ({id}, 'o{}', 't', {value})", value % 5),
                2 => format!("UPDATE wallets SET owner = 'o{}' WHERE {rows}", value % 5),
                _ => format!("UPDATE wallets SET balance = (id + {value}) % 50 WHERE {rows}"),
            }
        };
        world.commit(&Vec::from_iter((0..3).map(write)).join("; "));
        let truth = bank.db.texts("SELECT id || owner || '/' || balance FROM wallets ORDER BY id");
        views.push((world.view(), truth));
        assert!(
            world.wallets.get_all().unwrap().iter().eq(views[round]
                .0
                .table(&world.wallets)
                .unwrap()
                .iter())
        );
        if round > 5 {
            for (view, truth) in [&views[round], &views[random.usize(..round)]] {
                let all = view.table(&world.wallets).unwrap();
                let rows = all.iter().map(|row| format!("{}{}/{}", row.id, row.owner, row.balance));
                assert_eq!(Vec::from_iter(rows), *truth);
                check(all, &mut random);
            }
        }
        for owner in ["o0", "o3"] {
            let all = views[round].0.table(&world.wallets).unwrap();
            assert!(
                world
                    .wallets
                    .get_by(Wallet::BY_OWNER, owner)
                    .unwrap()
                    .iter()
                    .eq(all.by(Wallet::BY_OWNER, owner))
            );
        }
    }
}

fn check(all: TableView<'_, Wallet>, random: &mut fastrand::Rng) {
    let rows = Vec::from_iter(all.iter());
    for _ in 0..20 {
        let owner = format!("o{}", random.u8(..6));
        let mut owned = Vec::from_iter(rows.iter().copied().filter(|row| row.owner == owner));
        assert_eq!(ids(all.by(Wallet::BY_OWNER, &owner)), ids(owned.clone()));
        owned.sort_by_key(|row| (row.tag.clone(), row.balance));
        assert_eq!(ids(all.prefix(Wallet::BY_OWNER_AND_TAG_AND_BALANCE, &owner)), ids(owned));

        let mut bound = || -> Bound<i64> {
            let value = random.i64(-2..55);
            [Included(value), Excluded(value), Unbounded][random.usize(..3)]
        };
        let (bounds, from) = ((bound(), bound()), rows[random.usize(..rows.len())]);
        let place = |row: &Arc<Wallet>| (row.balance, row.id);
        let mut within =
            Vec::from_iter(rows.iter().copied().filter(|row| bounds.contains(&row.balance)));
        within.sort_by_key(|row| place(row));
        let range = || all.range(Wallet::BY_BALANCE, bounds);
        assert_eq!(ids(range()), ids(within.clone()));
        let later = within.iter().copied().filter(|row| place(row) > place(from));
        assert_eq!(ids(range().after(from)), ids(later));
        let earlier = within.iter().copied().filter(|row| place(row) < place(from));
        assert_eq!(ids(range().rev().after(from)), ids(earlier.rev()));

        let (mut ours, mut theirs) = (range(), within.into_iter());
        for _ in 0..theirs.len() + 2 {
            match random.bool() {
                true => assert_eq!(ours.next(), theirs.next()),
                false => assert_eq!(ours.next_back(), theirs.next_back()),
            }
        }
    }
}
