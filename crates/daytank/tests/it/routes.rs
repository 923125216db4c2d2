//! Runs a test of tables on each database, and then through a server and a client.

use daytank::{Daytank, Health, Loading, Result, TableBuilder, TableCache};
use daytank_testkit::Backend;

use crate::accounts::{Bank, HOUR, Position, each_bank_of};

/// A bank, and the way that its caches take to it.
pub(crate) struct Route<'a> {
    pub(crate) bank: &'a Bank,
    /// The server's caches and its URL.
    server: Option<(&'a Daytank, String)>,
}

/// The caches of one process.
pub(crate) enum Caches {
    Direct(Daytank),
    #[cfg(all(feature = "client", feature = "server"))]
    Near(daytank::Client),
}

pub(crate) fn each_route(rows: i64, test: impl Fn(&Route<'_>)) {
    each_route_to(Backend::ALL, rows, test);
}

/// The same for a test that has something to say of only these backends.
pub(crate) fn each_route_to(wanted: &[Backend], rows: i64, test: impl Fn(&Route<'_>)) {
    each_bank_of(wanted, rows, |bank| test(&Route { bank, server: None }));
    #[cfg(all(feature = "client", feature = "server"))]
    {
        println!("through a server");
        let usable = |it: &Backend| wanted.contains(it) && daytank_testkit::backends().contains(it);
        let Some(backend) = [Backend::Postgres, Backend::Sqlite].into_iter().find(usable) else {
            return;
        };
        let bank = &Bank::on(daytank_testkit::TestDatabase::new(backend), rows);
        let served = crate::remote::Served::by_hand(bank);
        test(&Route { bank, server: Some((&served.cache, served.url())) });
    }
}

/// Runs a test for each route and strategy, with the same rows at each start.
pub(crate) fn everywhere(rows: i64, test: impl Fn(&Route<'_>, Loading)) {
    each_route(0, |route| {
        for &loading in Loading::ALL {
            println!("with {loading:?}");
            route.refill(rows);
            route.server.iter().for_each(|(server, _)| server.sync().unwrap());
            test(route, loading);
        }
    });
}

impl Route<'_> {
    pub(crate) fn open(&self) -> Caches {
        self.client().unwrap_or_else(|| Caches::Direct(self.bank.open()))
    }

    /// Caches that can watch, and hear of outside writes only when told to `sync`.
    pub(crate) fn open_by_hand(&self) -> Caches {
        self.client().unwrap_or_else(|| Caches::Direct(self.bank.open_by_hand()))
    }

    pub(crate) fn table(&self, loading: Loading) -> TableCache<Position> {
        self.open().table().loading(loading).chunk_rows(7).build().unwrap()
    }

    fn client(&self) -> Option<Caches> {
        #[cfg(all(feature = "client", feature = "server"))]
        return self.server.as_ref().map(|(_, url)| {
            Caches::Near(
                crate::remote::client(self.bank, url).max_staleness(2 * HOUR).build().unwrap(),
            )
        });
        #[cfg(not(all(feature = "client", feature = "server")))]
        None
    }
}

impl std::ops::Deref for Route<'_> {
    type Target = Bank;

    fn deref(&self) -> &Bank {
        self.bank
    }
}

impl Caches {
    pub(crate) fn table(&self) -> TableBuilder<Position> {
        match self {
            Self::Direct(cache) => cache.table(),
            #[cfg(all(feature = "client", feature = "server"))]
            Self::Near(client) => client.table(),
        }
    }

    /// A watched table, fully started.
    pub(crate) fn watched(&self, loading: Loading) -> TableCache<Position> {
        let table =
            self.table().loading(loading).chunk_rows(7).max_staleness(2 * HOUR).build().unwrap();
        assert!(table.wait_loaded(HOUR).unwrap());
        table
    }

    pub(crate) fn health(&self) -> Health {
        match self {
            Self::Direct(cache) => cache.health(),
            #[cfg(all(feature = "client", feature = "server"))]
            Self::Near(client) => client.health(),
        }
    }

    pub(crate) fn sync(&self) -> Result<()> {
        match self {
            Self::Direct(cache) => cache.sync(),
            #[cfg(all(feature = "client", feature = "server"))]
            Self::Near(client) => client.sync(),
        }
    }
}
