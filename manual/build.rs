//! Turns the Rust snippets of each page into one function, which the tests compile and never call.
//!
//! The function starts with `given/every-page.rs`, and then the file in `given/` that has the page's
//! name, if there is one. Those declare what the snippets use without showing it.

#[path = "src/page.rs"]
mod page;
#[path = "src/snippets.rs"]
mod snippets;

use std::path::PathBuf;
use std::{env, fs, io};

use crate::page::Page;

/// The connections that exist only with a feature, since they need a client library.
const CONNECTIONS: &[(&str, &str)] =
    &[("PgConnection", "postgres"), ("MariadbConnection", "mariadb"), ("MysqlConnection", "mysql")];

fn main() -> io::Result<()> {
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("Cargo sets it"));
    println!("cargo::rerun-if-changed=given");
    for place in page::PLACES {
        println!("cargo::rerun-if-changed=../{place}");
    }

    let mut functions = String::new();
    for (number, page) in Page::all()?.iter().enumerate() {
        let code = snippets::program(page);
        let file = out.join(format!("{}.rs", page.name().replace('/', "-")));
        fs::write(&file, &code)?;

        let given = fs::read_to_string("given/every-page.rs")? + &given_to(page)?;
        for (connection, feature) in CONNECTIONS {
            if code.split(|c: char| !c.is_alphanumeric()).any(|word| word == *connection) {
                functions += &format!("#[cfg(feature = {feature:?})]\n");
            }
        }
        functions += &format!(
            "async fn page_{number}() -> Outcome {{\n{given}\ninclude!({file:?});\nOk(())\n}}\n"
        );
    }
    fs::write(out.join("pages.rs"), functions)
}

/// The declarations that only this page needs.
fn given_to(page: &Page) -> io::Result<String> {
    let name = page.name().trim_start_matches("docs/").trim_end_matches(".md");
    match fs::read_to_string(format!("given/{name}.rs")) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(String::new()),
        found => found,
    }
}
