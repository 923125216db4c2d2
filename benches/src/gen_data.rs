//! `cargo xtask gen-data`.

use std::path::Path;

use anyhow::{Result, ensure};

use crate::connection::AnyConnection;
use crate::data::{self, Recipe, TABLES};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// A SQLite file, or a postgres://, mysql:// or mariadb:// URL. Rows generated there before are replaced.
    #[arg(long, default_value = "generated.db", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    url: String,
    #[command(flatten)]
    recipe: Recipe,
    /// Remove the generated rows (those whose origin is 'gen-data'), and keep all others.
    #[arg(long, conflicts_with_all = ["rows", "accounts", "seed"])]
    remove: bool,
}

pub(crate) fn run(Args { url, recipe, remove }: &Args) -> Result<()> {
    let is_path = !url.contains("://");
    // A URL may hold a password, so only a path is shown.
    let place = if is_path { url } else { "the database" };
    let names = TABLES.iter().map(|table| table.name).collect::<Vec<_>>().join(", ");
    if *remove {
        ensure!(!is_path || Path::new(url).exists(), "{url} does not exist");
        let removed = data::remove(&mut AnyConnection::open(url)?, TABLES)?;
        println!("Removed {removed} generated rows from {names} in {place}.");
    } else {
        recipe.generate(&mut AnyConnection::open(url)?, TABLES)?;
        println!("Generated {} rows in each of {names} in {place}.", recipe.rows);
    }
    Ok(())
}
