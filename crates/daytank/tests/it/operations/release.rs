//! Threads end with the last handle, and a child of `fork` neither waits nor harms its parent.

use daytank::{Daytank, ErrorKind, Loading};
use daytank_testkit::{ChildProcess, Role, eventually};

use crate::accounts::{Position, each_bank};
use crate::failures::assert_error;

/// Runs a test on each bank's URL, in a process where no other test has threads or holds locks.
fn alone(test: fn(&str)) {
    match Role::current() {
        Some(role) => test(role.argument()),
        None => each_bank(3, |bank| {
            bank.open_by_hand();
            ChildProcess::spawn("alone", bank.db.url()).join();
        }),
    }
}

#[test]
fn no_thread_outlives_the_last_handle() {
    alone(|url| {
        let threads = || std::fs::read_dir("/proc/self/task").unwrap().count();
        let before = threads();
        for _ in 0..20 {
            let table = Daytank::open(url).unwrap().table::<Position>().watch().build().unwrap();
            assert!(table.get(&1).unwrap().is_some() && threads() > before);
        }
        // r2d2's own threads would end too, at its next round of housekeeping in half a minute.
        let names = || {
            std::fs::read_dir("/proc/self/task")
                .unwrap()
                .flatten()
                .flat_map(|task| std::fs::read_to_string(task.path().join("comm")))
        };
        assert!(!names().any(|name| name.starts_with("r2d2")));
        eventually(|| threads() == before);
    });
}

#[test]
fn a_child_of_fork_gets_an_error_and_leaves_the_connections_open() {
    alone(|url| {
        let cache = Daytank::builder().url(url).pool_size(1).open().unwrap();
        let table = cache.table::<Position>().loading(Loading::Lazy).build().unwrap();
        table.get(&1).unwrap();
        match fork::fork().unwrap() {
            fork::Fork::Parent(child) => assert_eq!(fork::waitpid(child).unwrap(), 0),
            fork::Fork::Child => {
                let run = std::panic::AssertUnwindSafe(move || {
                    assert_error(table.get(&2), ErrorKind::Configuration, "fork");
                    assert_error(
                        cache.install_triggers::<Position>(),
                        ErrorKind::Configuration,
                        "fork",
                    );
                });
                std::process::exit(std::panic::catch_unwind(run).is_err().into());
            }
        }
        assert!(table.update(&2, |row| row.amount += 1).unwrap().is_some());
    });
}
