use std::collections::{HashMap, HashSet};
use std::fmt;
use std::sync::Arc;

use daytank_model::{
    LogEntry, LogPosition, ObjectChange, ObjectMeta, ObjectStore, ObjectSummary, Result,
    SetControl, StoreOrder, StoreUsage, StoredObject, Tenure, WriteGuard, Written,
};
use parking_lot::Mutex;
use redis::FromRedisValue;

use crate::errors::garbled;
use crate::servers::Servers;
use crate::set::{Access, Arguments, RedisSet};

/// An [`ObjectStore`] on Redis, Valkey or Redis Cluster. A write is atomic as a whole.
///
/// ```no_run
/// # use std::time::Duration;
/// # use daytank_redis::RedisStore;
/// let store = RedisStore::builder().url("redis://cache:6379").timeout(Duration::from_secs(1));
/// let store = store.open()?;
/// # Ok::<(), daytank_model::Error>(())
/// ```
pub struct RedisStore {
    servers: Servers,
    sets: Mutex<HashMap<String, Arc<RedisSet>>>,
}

/// An object store on the Redis or Valkey server of a `redis://` or `rediss://` URL, or on the
/// cluster that it is part of.
pub fn redis_store(url: impl Into<String>) -> Result<Arc<dyn ObjectStore>> {
    Ok(RedisStore::builder().url(url).open()?)
}

/// How many objects one script lists in order. The server does nothing else meanwhile.
const PAGE: usize = 500;

/// An object's key, size and meta.
type Summary = (String, u64, String);

impl ObjectStore for RedisStore {
    fn read(&self, set: &str, key: &str) -> Result<Option<StoredObject>> {
        self.read_at(set, key).map(|(object, _)| object)
    }

    fn write(&self, set: &str, changes: &[ObjectChange<'_>]) -> Result<StoreUsage> {
        Ok(self.change(set, None, changes)?.ok_or_else(garbled)?.displaced)
    }

    fn scan(&self, set: &str, visit: &mut dyn FnMut(ObjectSummary)) -> Result<()> {
        // A hash that is resized meanwhile gives some of its fields twice.
        let (mut cursor, mut seen) = (0, HashSet::new());
        loop {
            let (next, page): (u64, Vec<Summary>) =
                self.call(set, Access::Read, "scan", |script| _ = script.arg(cursor))?;
            page.into_iter()
                .filter(|it| seen.insert(it.0.clone()))
                .map(summary)
                .for_each(&mut *visit);
            if next == 0 {
                return Ok(());
            }
            cursor = next;
        }
    }

    fn clear(&self, set: &str) -> Result<()> {
        self.call::<bool>(set, Access::Write, "clear", |script| add_guard(script, None)).map(drop)
    }

    fn control(&self) -> Option<&dyn SetControl> {
        Some(self)
    }

    fn usage(&self, set: &str) -> Result<StoreUsage> {
        let (objects, bytes) = self.call(set, Access::Read, "usage", |_| ())?;
        Ok(StoreUsage { objects, bytes })
    }

    fn first(&self, set: &str, order: StoreOrder, limit: usize) -> Result<Vec<ObjectSummary>> {
        let order = if order == StoreOrder::LastUse { "uses" } else { "expiries" };
        let (mut objects, mut seen) = (Vec::new(), HashSet::new());
        for start in (0..limit).step_by(PAGE) {
            let last = limit.min(start + PAGE) - 1;
            let page: Vec<Summary> = self
                .call(set, Access::Read, "first", |script| _ = script.arg((order, start, last)))?;
            let is_last = page.len() < PAGE;
            objects.extend(page.into_iter().filter(|it| seen.insert(it.0.clone())).map(summary));
            if is_last {
                break;
            }
        }
        Ok(objects)
    }
}

impl SetControl for RedisStore {
    fn head(&self, set: &str) -> Result<Option<(Tenure, LogPosition)>> {
        let head: Option<_> = self.call(set, Access::Poll, "head", |_| ())?;
        Ok(head.map(|(term, note, number, stamp)| {
            (Tenure::new(term, note), LogPosition::new(number, stamp))
        }))
    }

    fn swap(&self, set: &str, old: Option<&Tenure>, new: Option<&Tenure>) -> Result<bool> {
        self.call(set, Access::Write, "swap", |script| {
            for tenure in [old, new] {
                script.arg(text(tenure.map(|it| it.term))).arg(tenure.map_or("", |it| &it.note));
            }
        })
    }

    fn log(&self, set: &str, from: u64) -> Result<Vec<LogEntry>> {
        let lines: Vec<String> =
            self.call(set, Access::Poll, "log", |script| _ = script.arg(from))?;
        let entry = |line: &String| {
            let mut fields = line.splitn(3, ' ');
            let (number, stamp) = (fields.next()?.parse().ok()?, fields.next()?.parse().ok()?);
            Some(LogEntry::new(LogPosition::new(number, stamp), fields.next().map(str::to_owned)))
        };
        lines.iter().map(|line| entry(line).ok_or_else(garbled)).collect()
    }

    fn read_at(&self, set: &str, key: &str) -> Result<(Option<StoredObject>, LogPosition)> {
        let (value, line, number, stamp): (Option<Vec<u8>>, Option<String>, _, _) =
            self.call(set, Access::Read, "read", |script| _ = script.arg(key))?;
        let object = value.zip(line).map(|(value, line)| StoredObject::new(value, meta(&line)));
        Ok((object, LogPosition::new(number, stamp)))
    }

    fn write_in(
        &self,
        set: &str,
        guard: WriteGuard,
        changes: &[ObjectChange<'_>],
    ) -> Result<Option<Written>> {
        self.change(set, Some(guard), changes)
    }

    fn clear_in(&self, set: &str, guard: WriteGuard) -> Result<bool> {
        self.call(set, Access::Write, "clear", |script| add_guard(script, Some(guard)))
    }
}

impl RedisStore {
    pub(crate) fn new(servers: Servers) -> Self {
        Self { servers, sets: Mutex::default() }
    }

    fn change(
        &self,
        set: &str,
        guard: Option<WriteGuard>,
        changes: &[ObjectChange<'_>],
    ) -> Result<Option<Written>> {
        changes.iter().try_for_each(ObjectChange::check_size)?;
        let reply: Option<(_, _, _, Option<u64>)> =
            self.call(set, Access::Write, "write", |script| {
                add_guard(script, guard);
                for &change in changes {
                    let (kind, value, meta): (_, &[u8], _) = match change {
                        ObjectChange::Put(_, value, meta) => ("put", value, meta),
                        ObjectChange::Touch(_, meta) => ("touch", b"", meta),
                        ObjectChange::Remove(_) => ("remove", b"", ObjectMeta::default()),
                    };
                    script.arg(kind).arg(change.key()).arg(value);
                    script.arg(meta.accesses).arg(meta.used_at).arg(text(meta.expires_at));
                }
            })?;
        Ok(reply.map(|(objects, bytes, skipped, number)| {
            let mut written = Written::default();
            (written.displaced, written.skipped) = (StoreUsage { objects, bytes }, skipped);
            let place = number.zip(guard.and_then(|guard| guard.stamp));
            written.position = place.map(|(number, stamp)| LogPosition::new(number, stamp));
            written
        }))
    }

    fn call<T: FromRedisValue>(
        &self,
        name: &str,
        access: Access,
        operation: &str,
        add: impl Fn(Arguments<'_>),
    ) -> Result<T> {
        let new = || Arc::new(RedisSet::new(name, self.servers.responsive()));
        let set = self.sets.lock().entry(name.to_owned()).or_insert_with(new).clone();
        set.call(&self.servers, access, operation, add)
    }
}

fn add_guard(script: Arguments<'_>, guard: Option<WriteGuard>) {
    let fields = guard.map(|it| [Some(it.term), it.since, it.stamp, Some(it.keep.max(1))]);
    for field in fields.unwrap_or_default() {
        script.arg(text(field));
    }
}

fn text(number: Option<u64>) -> String {
    number.map(|number| number.to_string()).unwrap_or_default()
}

fn summary((key, size, line): Summary) -> ObjectSummary {
    ObjectSummary::new(key, size, meta(&line))
}

/// Only a damaged object lacks a number, and its value has a checksum of its own.
fn meta(line: &str) -> ObjectMeta {
    let mut numbers = line.split(' ').map(|number| number.parse().ok());
    let mut next = || numbers.next().flatten();
    ObjectMeta::new(next().unwrap_or(0), next().unwrap_or(0), next())
}

impl fmt::Debug for RedisStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("RedisStore").field(&self.servers).finish()
    }
}
