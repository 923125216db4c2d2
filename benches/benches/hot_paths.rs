//! Criterion benchmarks of single calls, on one thread and a small SQLite table.

use std::hint::black_box;
use std::time::Duration;

use anyhow::Result;
use criterion::{Criterion, Throughput};
use daytank::{Daytank, Loading, TableBuilder};
use daytank_benches::data::{self, POSITIONS, Position, Recipe, positions};
use daytank_testkit::Backend;
use diesel::prelude::*;

const RECIPE: Recipe = Recipe { rows: 20_000, accounts: 200, seed: 1 };

fn main() -> Result<()> {
    let database = data::database(Backend::Sqlite, &[&POSITIONS], RECIPE)?;
    let cache = Daytank::open(database.url())?;
    cache.install_triggers::<Position>()?;
    let mut criterion = Criterion::default()
        .warm_up_time(Duration::from_millis(500))
        .measurement_time(Duration::from_secs(2))
        .configure_from_args();
    for group in [hits, sets, misses, writes, loads, queries, objects] {
        group(&mut criterion, &cache)?;
    }
    criterion.final_summary();
    Ok(())
}

fn hits(criterion: &mut Criterion, cache: &Daytank) -> Result<()> {
    let bounded = full(cache).max_entries(2 * u64::from(RECIPE.rows));
    let tables =
        [("unbounded", full(cache)), ("bounded", bounded), ("watched", full(cache).watch())];
    for (name, table) in tables {
        let (table, mut key) = (table.build()?, random_keys());
        bench(criterion, &format!("get/{name}"), || table.get(&key()).unwrap().unwrap());
        assert_eq!(table.stats().misses, 0);
    }
    let table = full(cache).build()?;
    bench(criterion, "get/absent", || assert!(table.get(black_box(&0)).unwrap().is_none()));
    Ok(())
}

fn sets(criterion: &mut Criterion, cache: &Daytank) -> Result<()> {
    let (table, account) = (full(cache).build()?, data::account(7));
    let keys: Vec<_> = std::iter::repeat_with(random_keys()).take(100).collect();
    bench(criterion, "get_many/100 keys", || table.get_many(black_box(&keys)).unwrap());
    bench(criterion, "get_by/unchanged", || {
        table.get_by(Position::BY_ACCOUNT, black_box(account.as_str())).unwrap()
    });
    bench(criterion, "get_all/unchanged", || table.get_all().unwrap());
    bench(criterion, "get_all/one row invalidated", || {
        table.invalidate(&1);
        table.get_all().unwrap()
    });
    Ok(())
}

fn misses(criterion: &mut Criterion, cache: &Daytank) -> Result<()> {
    let table = || cache.table::<Position>();
    let evicting = table().loading(Loading::Lazy).max_entries(100);
    for (name, table) in [("off", table().loading(Loading::Off)), ("evicting", evicting)] {
        let (table, mut key) = (table.build()?, random_keys());
        bench(criterion, &format!("miss/{name}"), || table.get(&key()).unwrap().unwrap());
    }
    Ok(())
}

fn writes(criterion: &mut Criterion, cache: &Daytank) -> Result<()> {
    let (table, mut key) = (full(cache).build()?, random_keys());
    bench(criterion, "update", || table.update(&key(), |row| row.amount += 1).unwrap());
    Ok(())
}

fn loads(criterion: &mut Criterion, cache: &Daytank) -> Result<()> {
    let mut group = criterion.benchmark_group("preload");
    group.sample_size(10).throughput(Throughput::Elements(RECIPE.rows.into()));
    for (name, loading) in [("rows", Loading::Full), ("keys", Loading::KeysFirst)] {
        let load = || cache.table::<Position>().loading(loading).preload_threads(1).build();
        group.bench_function(name, |bencher| bencher.iter_with_large_drop(|| load().unwrap()));
    }
    group.finish();
    Ok(())
}

fn queries(criterion: &mut Criterion, cache: &Daytank) -> Result<()> {
    let queries = cache.queries::<SqliteConnection>().build()?;
    bench(criterion, "query/hit", || {
        let amounts = positions::table.filter(positions::id.lt(10)).select(positions::amount);
        queries.load::<i64>(amounts).unwrap()
    });
    Ok(())
}

fn objects(criterion: &mut Criterion, cache: &Daytank) -> Result<()> {
    let (objects, value) = (cache.objects::<String>("pages").build()?, "x".repeat(1024));
    objects.put("home", &value)?;
    bench(criterion, "object/get 1 KiB", || objects.get(black_box("home")).unwrap().unwrap());
    bench(criterion, "object/put 1 KiB", || objects.put(black_box("home"), &value).unwrap());
    Ok(())
}

fn bench<T>(criterion: &mut Criterion, name: &str, mut call: impl FnMut() -> T) {
    criterion.bench_function(name, |bencher| bencher.iter(&mut call));
}

fn full(cache: &Daytank) -> TableBuilder<Position> {
    cache.table().loading(Loading::Full)
}

fn random_keys() -> impl FnMut() -> i64 {
    let mut random = fastrand::Rng::with_seed(RECIPE.seed);
    move || random.i64(1..=RECIPE.rows.into())
}
