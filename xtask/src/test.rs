//! `cargo xtask test`.

use anyhow::{Result, bail};

use crate::services::SERVICES;
use crate::workspace::{HEAVY_PEER, MICROBENCHMARKS, Workspace};
use crate::{cargo, compile_errors, readme, released};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// Fail if a server is missing, instead of skipping it. This also tests the benchmarks that
    /// need other caches built, and an upgrade from the latest release.
    #[arg(long)]
    all_backends: bool,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let workspace = Workspace::read()?;
    let (mut left_out, mut skipped) = (vec![HEAVY_PEER, MICROBENCHMARKS], Vec::new());
    for service in SERVICES {
        let Some(obstacle) = service.obstacle() else { continue };
        if args.all_backends {
            bail!("--all-backends needs {}, but {obstacle}", service.name);
        }
        left_out.extend(service.feature);
        skipped.push(format!("{}: {obstacle}", service.name));
    }

    let mut tests = cargo::command("test --workspace --no-fail-fast");
    if args.all_backends {
        tests.env("DAYTANK_ALL_BACKENDS", "1");
        tests.env("DAYTANK_RELEASED_PEER", released::build_peer(&workspace)?);
    } else {
        left_out.push("peers");
        skipped.push("the benchmarks against other caches: --all-backends tests them".into());
        skipped.push("the rolling upgrade: --all-backends builds the release for it".into());
    }
    match std::env::var_os("DAYTANK_DATA").filter(|folder| !folder.is_empty()) {
        // Each test runs in its own package's folder, where a relative path would be wrong.
        Some(folder) => drop(tests.env("DAYTANK_DATA", std::path::absolute(folder)?)),
        None => skipped.push("the tests on outside data: DAYTANK_DATA is not set".into()),
    }
    cargo::run(tests.arg(workspace.features_except(&left_out)))?;

    for selection in workspace.model_checks() {
        cargo::run(&mut cargo::command(&format!("test {selection}")))?;
    }
    readme::run_first_program(&workspace)?;
    compile_errors::check(&workspace)?;

    println!("All tests that ran passed.");
    for skip in skipped {
        println!("Skipped {skip}.");
    }
    Ok(())
}

/// The argument that turns on the features of `--all-backends`, as far as their libraries are found.
pub(crate) fn linkable_features() -> Result<String> {
    let unlinkable = SERVICES.iter().filter(|service| service.missing_library().is_some());
    let mut left_out = vec![HEAVY_PEER, MICROBENCHMARKS];
    left_out.extend(unlinkable.filter_map(|service| service.feature));
    Ok(Workspace::read()?.features_except(&left_out))
}
