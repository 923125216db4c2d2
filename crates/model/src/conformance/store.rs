//! The conformance suite of [`ObjectStore`].

mod control;

use crate::ObjectChange::{Put, Remove, Touch};
use crate::{
    Error, ErrorKind, MAX_KEY_BYTES, ObjectMeta, ObjectStore, ObjectSummary, Result, StoreOrder,
    StoreUsage, StoredObject,
};

/// Tests a store against the contract of [`ObjectStore`], and names the first rule that it breaks.
/// That includes [`SetControl`](crate::SetControl), if the store has it.
/// It uses, and empties, the sets `daytank conformance` and `Daytank Conformance`.
///
/// ```
/// daytank_model::check_object_store(&daytank_model::MemoryStore::new())?;
/// # Ok::<(), daytank_model::Error>(())
/// ```
pub fn check_object_store(store: &dyn ObjectStore) -> Result<()> {
    let checks = [changes, sets, keys, values, batches, orders, atomic_replacement];
    let empty = || store.clear(SET).and_then(|()| store.clear(OTHER_SET));
    for check in checks {
        empty()?;
        check(store)?;
    }
    store.control().map_or(Ok(()), |control| control::check(store, control))?;
    empty()
}

const SET: &str = "daytank conformance";
const OTHER_SET: &str = "Daytank Conformance";
const PLAIN: ObjectMeta = ObjectMeta { accesses: 0, used_at: 0, expires_at: None };
const LARGEST: u64 = i64::MAX as u64;

fn changes(store: &dyn ObjectStore) -> Result<()> {
    let full = ObjectMeta::new(LARGEST, LARGEST - 1, Some(LARGEST - 2));
    let holds = |value: &[u8], meta| -> Result<bool> {
        Ok(store.read(SET, "k")? == Some(StoredObject::new(value.to_vec(), meta)))
    };
    let step = |change, objects, bytes| {
        let displaced = store.write(SET, &[change])?;
        rule(displaced == StoreUsage { objects, bytes }, "a write reports what it displaced")
    };
    step(Touch("k", full), 0, 0)?;
    step(Remove("k"), 0, 0)?;
    rule(store.read(SET, "k")?.is_none(), "only a put adds an object")?;
    step(Put("k", b"one", full), 0, 0)?;
    rule(holds(b"one", full)?, "a read returns what was put")?;
    step(Put("k", b"three", PLAIN), 1, 3)?;
    rule(holds(b"three", PLAIN)?, "a put replaces the value and all beside it")?;
    for meta in [full, PLAIN] {
        step(Touch("k", meta), 0, 0)?;
        rule(holds(b"three", meta)?, "a touch replaces all but the value")?;
    }
    step(Remove("k"), 1, 5)?;
    rule(store.read(SET, "k")?.is_none(), "a removed object is gone")?;
    rule(store.write(SET, &[])? == StoreUsage::default(), "an empty write does nothing")
}

fn sets(store: &dyn ObjectStore) -> Result<()> {
    store.write(OTHER_SET, &[Put("k", b"other", PLAIN)])?;
    rule(store.read(SET, "k")?.is_none(), "a set does not see another's objects")?;
    store.write(SET, &[Put("k", b"own", PLAIN), Put("l", b"own", PLAIN)])?;
    store.write(SET, &[Touch("k", ObjectMeta::new(1, 1, None))])?;
    store.write(SET, &[Remove("k")])?;
    store.clear(SET)?;
    rule(listing(store, SET)?.is_empty(), "a cleared set is empty")?;
    rule(store.usage(SET)? == StoreUsage::default(), "an empty set takes up nothing")?;
    let untouched = [ObjectSummary::new("k".to_owned(), 5, PLAIN)];
    rule(listing(store, OTHER_SET)? == untouched, "changes to one set leave the others alone")
}

fn keys(store: &dyn ObjectStore) -> Result<()> {
    let long = ["a", "b"].map(|end| "k".repeat(MAX_KEY_BYTES - 1) + end);
    let mut keys = vec!["", "a", "A", "a ", " a", "1", "01", "1.0", "%", "*", "{a}", "NULL", "\n"];
    keys.extend(["é", "e\u{301}", "🛢", "'); --", "\"\\", "$1", "?", &long[0], &long[1]]);
    for key in &keys {
        store.write(SET, &[Put(key, key.as_bytes(), PLAIN)])?;
    }
    for key in &keys {
        let found = store.read(SET, key)?.is_some_and(|object| object.value == key.as_bytes());
        rule(found, &format!("the key {key:?} is distinct from all others"))?;
    }
    keys.sort_unstable();
    let listed = listing(store, SET)?;
    rule(listed.iter().map(|object| &object.key).eq(&keys), "keys are listed as they were put")
}

fn values(store: &dyn ObjectStore) -> Result<()> {
    for size in [0, 1, 256, 3 << 20] {
        let value: Vec<u8> = (0..size).map(|at: u32| (at ^ (at >> 9)) as u8).collect();
        store.write(SET, &[Put("k", &value, PLAIN)])?;
        let intact = store.read(SET, "k")?.is_some_and(|object| object.value == value);
        rule(intact, &format!("a value of {size} bytes comes back intact"))?;
    }
    Ok(())
}

fn batches(store: &dyn ObjectStore) -> Result<()> {
    let keys: Vec<String> = (0..4500).map(|number| format!("{number:04}")).collect();
    let puts: Vec<_> = keys.iter().map(|key| Put(key, b"12", PLAIN)).collect();
    store.write(SET, &puts)?;
    let meta =
        |number: usize| ObjectMeta::new(number as u64, 7, number.is_multiple_of(2).then_some(9));
    let (mut mixed, mut expected) = (Vec::new(), Vec::new());
    for (number, key) in keys.iter().enumerate() {
        let (change, size) = match number % 3 {
            0 => (Put(key, b"123", meta(number)), Some(3)),
            1 => (Touch(key, meta(number)), Some(2)),
            _ => (Remove(key), None),
        };
        mixed.push(change);
        expected.extend(size.map(|size| ObjectSummary::new(key.clone(), size, meta(number))));
    }
    let displaced = store.write(SET, &mixed)?;
    rule(displaced == StoreUsage { objects: 3000, bytes: 6000 }, "a batch sums what it displaced")?;
    rule(listing(store, SET)? == expected, "a scan finds each change of a batch, once")?;
    rule(store.usage(SET)? == StoreUsage { objects: 3000, bytes: 7500 }, "usage sums the set")
}

fn orders(store: &dyn ObjectStore) -> Result<()> {
    let put = |key, used_at, expires_at| Put(key, b"", ObjectMeta::new(0, used_at, expires_at));
    store.write(SET, &[put("a", 30, Some(9)), put("b", 4, None), put("c", 200, Some(10))])?;
    store.write(OTHER_SET, &[put("d", 1, Some(1))])?;
    let first = |order, limit| -> Result<String> {
        Ok(store.first(SET, order, limit)?.into_iter().map(|object| object.key).collect())
    };
    rule(first(StoreOrder::Expiry, 5)? == "ac", "expiry order has just the objects that expire")?;
    rule(first(StoreOrder::LastUse, 2)? == "ba", "use order starts with the longest unused")
}

fn atomic_replacement(store: &dyn ObjectStore) -> Result<()> {
    let put = |round: u8| {
        store.write(SET, &[Put("k", &[round; 20_000], ObjectMeta::new(round.into(), 0, None))])
    };
    let is_whole = |object: StoredObject| object.value == [object.meta.accesses as u8; 20_000];
    put(0)?;
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| (1..40).try_for_each(|round| put(round).map(drop)));
        while !writer.is_finished() {
            let whole = store.read(SET, "k")?.is_some_and(is_whole);
            rule(whole, "a read during a replacement finds the old object or the new one")?;
            std::thread::yield_now();
        }
        writer.join().unwrap_or_else(|_| rule(false, "a write does not panic"))
    })
}

fn listing(store: &dyn ObjectStore, set: &str) -> Result<Vec<ObjectSummary>> {
    let mut objects = Vec::new();
    store.scan(set, &mut |object| objects.push(object))?;
    objects.sort_unstable();
    Ok(objects)
}

fn rule(holds: bool, rule: &str) -> Result<()> {
    let broken = || Error::new(ErrorKind::Persistence, format!("the store breaks a rule: {rule}"));
    holds.then_some(()).ok_or_else(broken)
}
