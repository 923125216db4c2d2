//! Serves a table of accounts, a query and an operation, until Ctrl-C.
//!
//! ```sh
//! cargo run -p daytank --example accounts_server --features server -- bank.db 7878
//! cargo run -p daytank --example accounts_client --features client -- http://127.0.0.1:7878
//! curl localhost:7878/v1/tables/accounts/rows/1
//! ```
//!
//! Set `DAYTANK_TOKEN` on both sides to require a token, as any address but loopback does.

mod model;

use daytank::{Access, Daytank, Error, ErrorKind, RunningServer, TableCache, Transaction};
use diesel::prelude::*;

use crate::model::{Account, Transfer, accounts};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut arguments = std::env::args().skip(1);
    let path = arguments.next().unwrap_or_else(|| "bank.db".into());
    let address = arguments.next().unwrap_or_else(|| "7878".into());
    let running = serve(&path, &address)?;
    println!("http://{}", running.address());
    Ok(running.run_until_signal()?)
}

fn serve(path: &str, address: &str) -> Result<RunningServer, Box<dyn std::error::Error>> {
    let cache = Daytank::sqlite(path)?;
    diesel::sql_query(
        "CREATE TABLE IF NOT EXISTS accounts (id INTEGER PRIMARY KEY, owner TEXT NOT NULL,
         balance BIGINT NOT NULL, version BIGINT NOT NULL)",
    )
    .execute(&mut SqliteConnection::establish(path)?)?;
    cache.install_triggers::<Account>()?;
    let table = cache.table::<Account>().watch().build()?;
    let queries = cache.queries::<SqliteConnection>().watch().build()?;

    let mut server = cache
        .server()
        .table(&table)
        .query("richest", move |count: i64| {
            let by_balance = accounts::table.order(accounts::balance.desc());
            queries.load::<Account>(by_balance.limit(count.clamp(0, 100)))
        })
        .operation("transfer", move |tx, order| transfer(tx, &table, order));
    if let Ok(token) = std::env::var("DAYTANK_TOKEN") {
        server = server.token(token, Access::ReadWrite);
    }
    Ok(server.build()?.listen(address)?)
}

fn transfer(
    tx: &mut Transaction<'_>,
    table: &TableCache<Account>,
    order: Transfer,
) -> daytank::Result<()> {
    let amount = i64::from(order.amount);
    let mut changes = [(order.from, -amount), (order.to, amount)];
    // Two opposite transfers that lock their rows in one order cannot deadlock.
    changes.sort_unstable();
    for (id, change) in changes {
        let account =
            tx.table(table).update(&id, |it| it.balance = it.balance.saturating_add(change))?;
        if account.is_none_or(|account| !(0..i64::MAX).contains(&account.balance)) {
            return Err(Error::new(
                ErrorKind::InvalidArgument,
                format!("account {id} is missing, or cannot cover it"),
            ));
        }
    }
    Ok(())
}

#[cfg(feature = "client")]
#[test]
fn a_transfer_is_all_or_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let server = serve(folder.path().join("bank.db").to_str().unwrap(), "0").unwrap();
    let client = daytank::Client::builder().server(format!("http://{}", server.address()));
    let client = client.build().unwrap();
    let accounts = client.table::<Account>().build().unwrap();
    let open = |id| Account { id, owner: "ann".into(), balance: 50, version: 1 };
    accounts.insert_many(&[open(1), open(2)]).unwrap();

    let transfer = || client.operation::<()>("transfer", Transfer { from: 2, to: 1, amount: 30 });
    transfer().unwrap();
    assert_eq!(transfer().unwrap_err().kind(), ErrorKind::InvalidArgument);
    let richest = client.query::<Account>("richest", 2).unwrap();
    assert_eq!(Vec::from_iter(richest.iter().map(|it| (it.id, it.balance))), [(1, 80), (2, 20)]);
}
