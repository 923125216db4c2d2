//! Reads and writes the accounts of `accounts_server`, with no database credentials.
//!
//! ```sh
//! cargo run -p daytank --example accounts_client --features client -- http://127.0.0.1:7878
//! ```

mod model;

use daytank::Client;

use crate::model::{Account, Transfer};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let url = std::env::args().nth(1).unwrap_or_else(|| "http://127.0.0.1:7878".into());
    let mut client = Client::builder().server(url);
    if let Ok(token) = std::env::var("DAYTANK_TOKEN") {
        client = client.token(token);
    }
    let client = client.build()?;
    let accounts = client.table::<Account>().build()?;

    if accounts.get(&1)?.is_none() {
        let open = |id, owner: &str| Account { id, owner: owner.into(), balance: 0, version: 1 };
        client
            .batch()
            .insert(&accounts, &open(1, "ann"))
            .insert(&accounts, &open(2, "bob"))
            .commit()?;
    }

    let before = accounts.get(&1)?.ok_or("account 1 was closed")?;
    accounts.update(&1, |account| account.balance += 100)?;
    if let Err(error) = accounts.save(&Account { balance: 0, ..(*before).clone() }) {
        let conflict = error.conflict::<Account>().ok_or(error.clone())?;
        println!("a stale write was refused; the account is {:?}", conflict.current());
    }

    client.operation::<()>("transfer", Transfer { from: 1, to: 2, amount: 30 })?;
    println!("bob has {:?}", accounts.get_by(Account::BY_OWNER, "bob")?);
    println!("the richest is {:?}", client.query::<Account>("richest", 1)?);
    Ok(())
}
