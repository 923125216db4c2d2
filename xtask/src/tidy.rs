//! `cargo xtask tidy`.

use anyhow::{Result, ensure};

use crate::services::SERVICES;
use crate::workspace::Workspace;
use crate::{cargo, cycles, layers};

pub(crate) fn run() -> Result<()> {
    let workspace = Workspace::read()?;
    let faults: Vec<_> = workspace.packages.iter().flat_map(layers::faults).collect();
    ensure!(faults.is_empty(), "dependencies run the wrong way:\n{}", faults.join("\n"));
    cycles::check(&workspace)?;
    cargo::run(&mut cargo::command("fmt --all --check"))?;

    let mut left_out = Vec::new();
    for service in SERVICES {
        if let Some(missing) = service.missing_library() {
            println!("Skipping the code for {}: {missing}.", service.name);
            left_out.extend(service.feature);
        }
    }
    let features = workspace.features_except(&left_out);
    let clippy = |selection: &str| {
        cargo::run(&mut cargo::command(&format!("clippy {selection} -- --deny warnings")))
    };
    clippy(&format!("--workspace --all-targets {features}"))?;
    for selection in workspace.model_checks() {
        clippy(&format!("{selection} --profile test"))?;
    }
    let mut docs = cargo::command("doc --workspace --no-deps");
    cargo::run(docs.arg(features).env("RUSTDOCFLAGS", "--deny warnings"))
}
