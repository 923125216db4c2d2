//! The store's SQL, which is nearly the same on every database.

use daytank_model::{MAX_VALUE_BYTES, ObjectChange, ObjectMeta, StoreOrder};

use super::dialect::StoreDialect;
use crate::sql::Sql;

const TABLE: &str = "__daytank_objects";
pub(super) const SETS: &str = "__daytank_object_sets";
const META: &str = "accesses, used_at, expires_at";

/// The numbers of changes that one statement makes. Few sizes mean few statements to keep prepared.
const GROUP_SIZES: [usize; 3] = [32, 8, 1];

/// Values are copied into their statement, so large ones go one at a time.
pub(super) const GROUP_BYTES: usize = 1 << 20;

/// Stands for NULL in a parameter.
const NEVER: i64 = -1;

/// Changes of one kind, for one statement.
pub(super) enum Group<'a> {
    Puts(Vec<(&'a str, &'a [u8], ObjectMeta)>),
    Touches(Vec<(&'a str, ObjectMeta)>),
    Removals(Vec<&'a str>),
}

pub(super) fn read<DB: StoreDialect>(set: &str, key: &str) -> Sql<DB> {
    select(&object_columns::<DB>(), set).text(" AND object_key = ").bind(key)
}

/// One row: the object and the end of its set's log, with NULLs for what is missing.
pub(super) fn read_at<DB: StoreDialect>(set: &str, key: &str) -> Sql<DB> {
    Sql::new(format!(
        "SELECT {}, last_entry, last_stamp FROM (SELECT 1) AS one",
        object_columns::<DB>()
    ))
    .text(&format!(" LEFT JOIN {SETS} AS sets ON sets.set_name = "))
    .bind(set)
    .text(&format!(" LEFT JOIN {TABLE} AS objects ON objects.set_name = "))
    .bind(set)
    .text(" AND object_key = ")
    .bind(key)
}

pub(super) fn usage<DB: StoreDialect>(set: &str) -> Sql<DB> {
    select(&usage_columns::<DB>(), set)
}

pub(super) fn page<DB: StoreDialect>(set: &str, after: Option<&str>, limit: usize) -> Sql<DB> {
    let sql = match after {
        Some(key) => summaries(set).text(" AND object_key > ").bind(key),
        None => summaries(set),
    };
    sql.text(" ORDER BY object_key LIMIT ").bind(number(limit))
}

/// `used_at` has no index, which every read would have to pay for. A trim scans, and frees a batch.
pub(super) fn first<DB: StoreDialect>(set: &str, order: StoreOrder, limit: usize) -> Sql<DB> {
    let order = match order {
        StoreOrder::Expiry => " AND expires_at IS NOT NULL ORDER BY expires_at",
        StoreOrder::LastUse => " ORDER BY used_at",
    };
    summaries(set).text(order).text(" LIMIT ").bind(number(limit))
}

pub(super) fn clear<DB: StoreDialect>(set: &str) -> Sql<DB> {
    Sql::new(format!("DELETE FROM {TABLE} WHERE set_name = ")).bind(set)
}

pub(super) fn groups<'a>(changes: &[ObjectChange<'a>]) -> Vec<Group<'a>> {
    let (mut puts, mut touches, mut removals) = (Vec::new(), Vec::new(), Vec::new());
    for &change in changes {
        match change {
            ObjectChange::Put(key, value, meta) => puts.push((key, value, meta)),
            ObjectChange::Touch(key, meta) => touches.push((key, meta)),
            ObjectChange::Remove(key) => removals.push(key),
        }
    }
    let puts = cut(&puts, |(_, value, _)| value.len()).map(Group::Puts);
    let touches = cut(&touches, |_| 0).map(Group::Touches);
    puts.chain(touches).chain(cut(&removals, |_| 0).map(Group::Removals)).collect()
}

/// Counts what some changes will displace. A writer's transaction starts with this, and joins the
/// fence in the same round trip. The third column is the set's term, if that is to be held.
pub(super) fn displaced<DB: StoreDialect>(set: &str, keys: &[&str], holds_term: bool) -> Sql<DB> {
    let sql = Sql::new(format!("SELECT {}, ", usage_columns::<DB>()));
    let sql = if holds_term {
        let sql = sql.text(&format!("(SELECT term FROM {SETS} WHERE set_name = ")).bind(set);
        sql.text(DB::FOR_SHARE).text(")")
    } else {
        sql.text("NULL")
    };
    let sql = DB::join_writers(sql, super::fence::lock(set));
    let sql = sql.text(&format!(" FROM {TABLE} WHERE set_name = ")).bind(set);
    if keys.is_empty() { sql.text(" AND false") } else { among(sql, keys) }
}

/// The keys whose values a group displaces, and the statement that applies it.
pub(super) fn write<'a, DB: StoreDialect>(set: &str, group: Group<'a>) -> (Vec<&'a str>, Sql<DB>) {
    match group {
        Group::Puts(puts) => (puts.iter().map(|put| put.0).collect(), upsert(set, &puts)),
        Group::Touches(touches) => (Vec::new(), touch(set, &touches)),
        Group::Removals(keys) => (keys.clone(), among(clear(set), &keys)),
    }
}

fn upsert<DB: StoreDialect>(set: &str, puts: &[(&str, &[u8], ObjectMeta)]) -> Sql<DB> {
    Sql::new(format!("INSERT INTO {TABLE} (set_name, object_key, {META}, value) VALUES "))
        .list(", ", puts, |sql, &(key, value, meta)| {
            let [accesses, used_at, expires_at] = numbers(meta);
            let sql = sql.text("(").bind(set).text(", ").bind(key).text(", ").bind(accesses);
            let sql = sql.text(", ").bind(used_at).text(", nullif(").bind(expires_at);
            sql.text(&format!(", {NEVER}), ")).bind(value.to_vec()).text(")")
        })
        .text(DB::REPLACING)
}

/// `CASE` rather than a join, which a planner without statistics turns into a scan of the set.
fn touch<DB: StoreDialect>(set: &str, touches: &[(&str, ObjectMeta)]) -> Sql<DB> {
    let columns = META.split(", ").enumerate();
    let sql = Sql::new(format!("UPDATE {TABLE} SET ")).list(", ", columns, |sql, (at, column)| {
        sql.text(&format!("{column} = nullif(CASE object_key"))
            .list("", touches, |sql, &(key, meta)| {
                sql.text(" WHEN ").bind(key).text(" THEN ").bind(numbers(meta)[at])
            })
            .text(&format!(" END, {NEVER})"))
    });
    let keys: Vec<_> = touches.iter().map(|touch| touch.0).collect();
    among(sql.text(" WHERE set_name = ").bind(set), &keys)
}

/// A value past the limit can only be damage, and is left in the database.
fn object_columns<DB: StoreDialect>() -> String {
    format!("CASE WHEN {} <= {MAX_VALUE_BYTES} THEN value END, {META}", DB::VALUE_BYTES)
}

fn usage_columns<DB: StoreDialect>() -> String {
    format!("count(*), coalesce(sum({}), 0)", DB::VALUE_BYTES)
}

fn select<DB: StoreDialect>(columns: &str, set: &str) -> Sql<DB> {
    Sql::new(format!("SELECT {columns} FROM {TABLE} WHERE set_name = ")).bind(set)
}

fn summaries<DB: StoreDialect>(set: &str) -> Sql<DB> {
    select(&format!("object_key, CAST({} AS {}), {META}", DB::VALUE_BYTES, DB::SYNTAX.bigint), set)
}

fn among<DB: StoreDialect>(sql: Sql<DB>, keys: &[&str]) -> Sql<DB> {
    sql.text(" AND object_key IN (").list(", ", keys, |sql, &key| sql.bind(key)).text(")")
}

fn cut<T: Clone>(mut rest: &[T], bytes: fn(&T) -> usize) -> impl Iterator<Item = Vec<T>> {
    std::iter::from_fn(move || {
        let is_small = |group: &&[T]| {
            group.len() == 1 || group.iter().map(bytes).sum::<usize>() <= GROUP_BYTES
        };
        let group = GROUP_SIZES.iter().filter_map(|&size| rest.get(..size)).find(is_small)?;
        rest = &rest[group.len()..];
        Some(group.to_vec())
    })
}

fn numbers(meta: ObjectMeta) -> [i64; 3] {
    [number(meta.accesses), number(meta.used_at), meta.expires_at.map_or(NEVER, number)]
}

pub(super) fn number(value: impl TryInto<i64>) -> i64 {
    value.try_into().unwrap_or(i64::MAX)
}
