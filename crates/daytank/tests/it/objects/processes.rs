//! Owners and sharers in real second processes, on every kind of store.

use std::time::Duration;

use daytank::{ErrorKind, ObjectCache, ObjectCacheBuilder, Result};
use daytank_testkit::{ChildProcess, Role};

use super::{builder_at, on_each_store};

const SHORT: Duration = Duration::from_millis(100);
/// Whoever waited for this lease would fail the test by its deadline.
const LONG: Duration = Duration::from_secs(3600);

fn builder(url: &str, bound: Duration) -> ObjectCacheBuilder<u64> {
    builder_at(url, "numbers").max_staleness(bound)
}

/// In a child, opens the set as its role says and obeys its parent. Says whether this is a child.
fn serve() -> bool {
    let Some(role) = Role::current() else { return false };
    let builder =
        builder(role.argument(), if role.name().contains("brief") { SHORT } else { LONG });
    let objects = if role.name().contains("sharer") { builder.shared() } else { builder }.build();
    let objects = objects.unwrap();
    while let Some(order) = role.hear() {
        role.say(&obey(&objects, &order).unwrap_or_else(|error| error.to_string()));
    }
    true
}

fn obey(objects: &ObjectCache<u64>, order: &str) -> Result<String> {
    match order.split(' ').collect::<Vec<_>>()[..] {
        ["get", key] => return Ok(format!("{:?}", objects.get(key)?)),
        ["put", key, value] => objects.put(key, &value.parse().unwrap()),
        ["count", key] => (1..=40).try_for_each(|value| objects.put(key, &value)),
        ["remove", key] => objects.remove(key),
        ["clear"] => objects.clear(),
        ["flush"] => objects.flush(),
        ["close"] => objects.close(),
        _ => panic!("{order}"),
    }
    .map(|()| "done".to_owned())
}

fn ask(child: &mut ChildProcess, order: &str) -> String {
    child.say(order);
    child.hear()
}

#[track_caller]
fn assert_refused(builder: ObjectCacheBuilder<u64>, fault: &str) {
    let error = builder.build().unwrap_err();
    assert!(
        error.kind() == ErrorKind::Configuration && error.to_string().contains(fault),
        "{error}"
    );
}

#[test]
fn a_second_owner_is_refused_until_the_first_closes() {
    if serve() {
        return;
    }
    on_each_store(|url| {
        let mut owner = ChildProcess::spawn("owner", url);
        assert_eq!(ask(&mut owner, "put a 1"), "done");
        assert_refused(builder(url, LONG), "already has an owner");
        assert_refused(builder(url, LONG).shared(), "cannot be shared");
        assert_eq!([ask(&mut owner, "get a"), ask(&mut owner, "close")], ["Some(1)", "done"]);

        let sharer = builder(url, LONG).shared().build().unwrap();
        assert_eq!(sharer.get("a").unwrap(), Some(1));
        assert_refused(builder(url, LONG), "is shared by other processes");
    });
}

#[test]
#[cfg(unix)]
fn an_owner_that_was_stopped_past_its_lease_neither_serves_nor_writes() {
    if serve() {
        return;
    }
    on_each_store(|url| {
        let mut owner = ChildProcess::spawn("brief owner", url);
        assert_eq!([ask(&mut owner, "put a 1"), ask(&mut owner, "get a")], ["done", "Some(1)"]);
        let pause = owner.pause();
        let successor = builder(url, LONG).max_memory(0).build().unwrap();
        successor.put("a", &2).unwrap();
        drop(pause);
        for order in ["get a", "flush", "clear"] {
            let answer = ask(&mut owner, order);
            assert!(answer.contains("already has an owner"), "{order}: {answer}");
        }
        owner.join();
        assert_eq!(successor.get("a").unwrap(), Some(2));
    });
}

#[test]
fn sharers_see_each_others_writes_within_the_bound_and_a_kill_loses_none() {
    if serve() {
        return;
    }
    on_each_store(|url| {
        let clock = daytank::Clock::mock();
        let objects = builder(url, LONG).shared().clock(clock.clone()).build().unwrap();
        let mut other = ChildProcess::spawn("brief sharer", url);
        for (order, expected) in [("put a 2", Some(2)), ("remove a", None), ("clear", None)] {
            objects.put("a", &1).unwrap();
            assert_eq!(ask(&mut other, order), "done");
            clock.advance(LONG);
            assert_eq!(objects.get("a").unwrap(), expected, "{order}");
        }

        // Both write at once, and this process keeps a copy of the other's key all along.
        other.say("count theirs");
        for value in 1..=40 {
            objects.put("ours", &value).and_then(|()| objects.get("theirs")).unwrap();
        }
        assert_eq!(other.hear(), "done");
        assert_eq!(ask(&mut other, "get ours"), "Some(40)");
        other.kill();
        objects.sync().unwrap();
        let before = objects.stats().memory_hits;
        assert_eq!([(); 3].map(|()| objects.get("theirs").unwrap()), [Some(40); 3]);
        assert!(objects.stats().memory_hits >= before + 2);
    });
}
