//! A service on the latest release, which `cargo xtask test --all-backends` builds for the tests of a
//! rolling upgrade. It answers each line of input with one of output.

use std::time::Duration;

use daytank::{Cached, Client, Daytank, Loading, Result};
use diesel::prelude::*;

diesel::table! {
    positions (id) {
        id -> BigInt,
        account -> Text,
        amount -> BigInt,
        note -> Nullable<Text>,
        version -> BigInt,
    }
}

#[derive(Clone, Debug, PartialEq, Queryable, Cached, serde::Serialize, serde::Deserialize)]
#[daytank(index(account, note))]
struct Position {
    id: i64,
    #[daytank(index)]
    account: String,
    amount: i64,
    #[daytank(index)]
    note: Option<String>,
    #[daytank(version)]
    version: i64,
}

fn main() -> Result<()> {
    const HOUR: Duration = Duration::from_secs(3600);
    let mut arguments = std::env::args().skip(1);
    let (url, snapshots) = (arguments.next().expect("a URL"), arguments.next().expect("a file"));
    let cache = Daytank::builder().url(url).snapshot_file(snapshots).poll_interval(HOUR).open()?;
    cache.install_triggers::<Position>()?;
    let table = cache.table::<Position>().loading(Loading::Full).max_staleness(2 * HOUR);
    let table = table.snapshots().build()?;
    let (mut server, mut near) = (None, None);
    for order in std::io::stdin().lines().map_while(std::io::Result::ok) {
        match &*order {
            "serve" => {
                let running = cache.server().table(&table).build()?.listen(0)?;
                println!("http://{}", server.insert(running).address());
                continue;
            }
            url if url.starts_with("http") => {
                if near.is_none() {
                    let client = Client::new(url)?;
                    near = Some((client.table::<Position>().loading(Loading::Full).build()?, client));
                }
                let (table, client) = near.as_ref().expect("the client");
                table.update(&1, |row| row.amount += 1)?;
                client.sync()?;
                let total: i64 = table.get_all()?.iter().map(|row| row.amount).sum();
                println!("{total} {} 0", client.health().is_current());
                continue;
            }
            "install" => cache.install_triggers::<Position>()?,
            "add" => drop(table.update(&1, |row| row.amount += 1)?),
            "renew" => {
                let row = table.get(&2)?.expect("the row");
                table.remove(&2)?;
                table.insert(&Position { version: 1, ..(*row).clone() })?;
            }
            _ => {}
        }
        cache.sync()?;
        table.wait_loaded(HOUR)?;
        let total: i64 = table.get_all()?.iter().map(|row| row.amount).sum();
        println!("{total} {} {}", cache.health().is_current(), table.stats().rows_loaded);
        table.reset_stats();
    }
    Ok(())
}
