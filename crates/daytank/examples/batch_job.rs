//! A nightly job that charges each unbilled order to its customer, and prints a statement.
//!
//! `cargo run -p daytank --example batch_job [FOLDER]`
//!
//! It can be killed and run again: each order is billed exactly once. A second run in the same folder
//! starts its customers from a snapshot. Set `RUST_LOG=daytank=debug` to see each call.

use std::error::Error;
use std::path::Path;

use daytank::{Cached, Daytank, Loading, TableCache};
use diesel::connection::SimpleConnection;
use diesel::prelude::*;

use self::schema::{customers, orders};

mod schema {
    diesel::table! {
        customers (id) { id -> BigInt, region -> Text, owed -> BigInt, version -> BigInt }
    }

    diesel::table! {
        orders (id) { id -> BigInt, customer_id -> BigInt, price -> BigInt, billed -> Bool }
    }
}

#[derive(Clone, Queryable, Cached)]
struct Customer {
    id: i64,
    #[daytank(index)]
    region: String,
    owed: i64,
    #[daytank(version)]
    version: i64,
}

/// For the cache, an order that has been billed no longer exists.
#[derive(Clone, Queryable, Cached)]
#[diesel(table_name = orders)]
#[daytank(filter = orders::billed.eq(false))]
struct UnbilledOrder {
    id: i64,
    customer_id: i64,
    price: i64,
    billed: bool,
}

/// Stands for the application that owns the database, and for a day of its orders.
const DAY_OF_TRADE: &str = "
    CREATE TABLE IF NOT EXISTS customers (id INTEGER PRIMARY KEY, region TEXT NOT NULL,
        owed BIGINT NOT NULL, version BIGINT NOT NULL);
    CREATE TABLE IF NOT EXISTS orders (id INTEGER PRIMARY KEY, customer_id BIGINT NOT NULL,
        price BIGINT NOT NULL, billed BOOLEAN NOT NULL);
    WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 100)
    INSERT OR IGNORE INTO customers SELECT i, iif(i % 4, 'north', 'south'), 0, 1 FROM n;
    INSERT INTO orders SELECT NULL, a.id, b.id, false FROM customers a, customers b WHERE b.id <= 5;";

const ORDERS_PER_COMMIT: usize = 200;

fn main() -> Result<(), Box<dyn Error>> {
    env_logger::Builder::from_env(env_logger::Env::new().default_filter_or("warn")).init();
    let scratch = tempfile::tempdir()?;
    let folder = std::env::args_os().nth(1).map_or(scratch.path().to_owned(), Into::into);
    for line in run(&folder)? {
        println!("{line}");
    }
    Ok(())
}

fn run(folder: &Path) -> Result<Vec<String>, Box<dyn Error>> {
    let cache = Daytank::builder()
        .url(folder.join("shop.db").to_string_lossy())
        .snapshot_file(folder.join("snapshots.db"))
        .open()?;
    cache.transaction(|tx| -> Result<_, Box<dyn Error>> {
        Ok(tx.connection::<SqliteConnection>()?.batch_execute(DAY_OF_TRADE)?)
    })?;

    cache.install_triggers::<Customer>()?;
    // A snapshot is good only while the change log reaches back to it, which by default is an hour.
    cache.set_log_retention(std::time::Duration::from_secs(48 * 3600))?;
    let customers = cache.table::<Customer>().loading(Loading::Full).snapshots().build()?;
    // The orders are read once, and need not fit in memory.
    let orders = cache.table::<UnbilledOrder>().loading(Loading::Off).build()?;
    let restored = customers.stats().rows_restored;

    let (mut unbilled, mut billed) = (orders.iter().map(|order| Ok(order?.id)).peekable(), 0);
    while unbilled.peek().is_some() {
        let ids = unbilled.by_ref().take(ORDERS_PER_COMMIT).collect::<daytank::Result<Vec<_>>>()?;
        billed += bill(&cache, &orders, &customers, &ids)?;
    }

    // The next run would read again each row whose change the snapshot has not yet seen in the log.
    cache.sync()?;
    let mut lines = vec![format!("Restored {restored} customers, and billed {billed} orders.")];
    for region in ["north", "south"] {
        let owed: i64 = customers.get_by(Customer::BY_REGION, region)?.iter().map(|c| c.owed).sum();
        lines.push(format!("The {region} owes {owed}."));
    }
    Ok(lines)
}

/// Charges some orders and marks them as billed, all or none.
fn bill(
    cache: &Daytank,
    orders: &TableCache<UnbilledOrder>,
    customers: &TableCache<Customer>,
    ids: &[i64],
) -> Result<usize, Box<dyn Error>> {
    cache.transaction(|tx| {
        let mut billed = 0;
        for id in ids {
            // Another copy of the job may have billed it since it was listed.
            let Some(order) = tx.table(orders).update(id, |order| order.billed = true)? else {
                continue;
            };
            let charged =
                tx.table(customers).update(&order.customer_id, |c| c.owed += order.price)?;
            charged.ok_or_else(|| format!("the order {id} has no customer"))?;
            billed += 1;
        }
        Ok(billed)
    })
}

#[test]
fn a_second_night_starts_warm_and_bills_only_the_new_orders() {
    let folder = tempfile::tempdir().unwrap();
    assert_eq!(
        run(folder.path()).unwrap(),
        [
            "Restored 0 customers, and billed 500 orders.",
            "The north owes 1125.",
            "The south owes 375."
        ]
    );
    assert_eq!(
        run(folder.path()).unwrap(),
        [
            "Restored 100 customers, and billed 500 orders.",
            "The north owes 2250.",
            "The south owes 750."
        ]
    );
}
