//! Many rows at one moment: views, ordered reads, derived values and changes.

#[cfg(feature = "tokio")]
mod asynchronous;
mod changes;
mod derived;
mod moments;
mod ordered;
mod slow_steps;
mod upsets;

use daytank::{Cached, Changes, Daytank, DerivedBuilder, Loading, Result, TableCache, View};
use daytank_testkit::{Backend, TestDatabase, backends};
use diesel::prelude::*;

use crate::accounts::{Bank, HOUR};
use crate::routes::Caches;

diesel::table! { wallets (id) { id -> BigInt, owner -> Text, tag -> Nullable<Text>, balance -> BigInt } }
diesel::table! { vaults (id) { id -> BigInt, balance -> BigInt } }

#[derive(Clone, Debug, PartialEq, Queryable, Cached, serde::Serialize, serde::Deserialize)]
#[daytank(index(owner, tag, balance))]
struct Wallet {
    id: i64,
    #[daytank(index)]
    owner: String,
    tag: Option<String>,
    #[daytank(index)]
    balance: i64,
}

#[derive(Clone, Debug, PartialEq, Queryable, Cached, serde::Serialize, serde::Deserialize)]
struct Vault {
    id: i64,
    balance: i64,
}

/// Wallets `1..=rows` of the owners `o0` to `o2`, each with ten times its id, and one empty vault.
struct World<'a> {
    bank: &'a Bank,
    caches: Caches,
    wallets: TableCache<Wallet>,
    vaults: TableCache<Vault>,
}

/// Runs a test on each database, and then through a server. Nothing polls unless it is asked to.
fn each_world(rows: i64, test: impl Fn(&World<'_>)) {
    for backend in backends() {
        println!("on {backend:?}");
        test(&World::direct(&bank(backend, rows)));
    }
    #[cfg(all(feature = "client", feature = "server"))]
    {
        println!("through a server");
        let bank = bank(Backend::Sqlite, rows);
        let (_server, running) = World::served(&bank);
        test(&World::near(&bank, &running));
    }
}

fn bank(backend: Backend, rows: i64) -> Bank {
    let bank = Bank::on(TestDatabase::new(backend), 0);
    bank.db.execute(&format!(
        "CREATE TABLE wallets (id BIGINT PRIMARY KEY, owner TEXT NOT NULL, tag TEXT, balance BIGINT NOT NULL); \
         CREATE TABLE vaults (id BIGINT PRIMARY KEY, balance BIGINT NOT NULL); INSERT INTO vaults VALUES (1, 0); \
         INSERT INTO wallets WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {rows}) \
         SELECT i, 'o' || (i % 3), NULL, i * 10 FROM n"
    ));
    let cache = bank.open();
    cache.install_triggers::<Wallet>().unwrap();
    cache.install_triggers::<Vault>().unwrap();
    bank
}

fn open(bank: &Bank) -> Daytank {
    bank.builder().poll_interval(HOUR).open().unwrap()
}

fn whole<R: Cached>(table: daytank::TableBuilder<R>) -> TableCache<R> {
    table.loading(Loading::Full).max_staleness(2 * HOUR).build().unwrap()
}

fn ids<'a>(rows: impl IntoIterator<Item = &'a std::sync::Arc<Wallet>>) -> Vec<i64> {
    rows.into_iter().map(|row| row.id).collect()
}

impl<'a> World<'a> {
    fn direct(bank: &'a Bank) -> Self {
        let cache = open(bank);
        let (wallets, vaults) = (whole(cache.table()), whole(cache.table()));
        Self { bank, caches: Caches::Direct(cache), wallets, vaults }
    }

    #[cfg(all(feature = "client", feature = "server"))]
    fn served(bank: &'a Bank) -> (Self, daytank::RunningServer) {
        let world = Self::direct(bank);
        let Caches::Direct(cache) = &world.caches else { unreachable!() };
        let server = cache.server().table(&world.wallets).table(&world.vaults).build().unwrap();
        (world, server.listen(0).unwrap())
    }

    #[cfg(all(feature = "client", feature = "server"))]
    fn near(bank: &'a Bank, server: &daytank::RunningServer) -> Self {
        let client =
            crate::remote::client(bank, &format!("http://{}", server.address())).build().unwrap();
        let (wallets, vaults) = (whole(client.table()), whole(client.table()));
        Self { bank, caches: Caches::Near(client), wallets, vaults }
    }

    /// Commits a script as another process would, and waits until the caches have heard of it.
    fn commit(&self, script: &str) {
        self.bank.db.execute(&format!("BEGIN; {script}; COMMIT"));
        self.caches.sync().unwrap();
    }

    fn view(&self) -> View {
        self.try_view().unwrap()
    }

    fn try_view(&self) -> Result<View> {
        match &self.caches {
            Caches::Direct(cache) => cache.view(),
            #[cfg(all(feature = "client", feature = "server"))]
            Caches::Near(client) => client.view(),
        }
    }

    fn changes(&self) -> (View, Changes) {
        match &self.caches {
            Caches::Direct(cache) => cache.changes().unwrap(),
            #[cfg(all(feature = "client", feature = "server"))]
            Caches::Near(client) => client.changes().unwrap(),
        }
    }

    fn derived<V: Send + Sync + 'static>(
        &self,
        compute: impl Fn(&View, &String) -> Result<V> + Send + Sync + 'static,
    ) -> DerivedBuilder<String, V> {
        match &self.caches {
            Caches::Direct(cache) => cache.derived(compute),
            #[cfg(all(feature = "client", feature = "server"))]
            Caches::Near(client) => client.derived(compute),
        }
    }

    /// All the money in both tables.
    fn total(&self, view: &View) -> i64 {
        let in_wallets: i64 = view.table(&self.wallets).unwrap().iter().map(|it| it.balance).sum();
        in_wallets + view.table(&self.vaults).unwrap().get(&1).unwrap().balance
    }
}
