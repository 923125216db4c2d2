//! Checks what the compiler says of wrong models.
//!
//! trybuild would build every dependency again in a folder of its own, which takes minutes. The
//! README's program has built all that these need.

use std::fs;

use anyhow::{Context, Result, ensure};

use crate::workspace::Workspace;
use crate::{cargo, readme};

/// Each program here has its errors beside it, in a file of the same name that ends in `.stderr`.
const FOLDER: &str = "crates/daytank/tests/ui";

pub(crate) fn check(workspace: &Workspace) -> Result<()> {
    let project = readme::on_checkout(workspace)?;
    let mut checked = 0;
    for entry in fs::read_dir(cargo::root().join(FOLDER))? {
        let path = entry?.path();
        if path.extension().is_none_or(|extension| extension != "rs") {
            continue;
        }
        project.set_program(&fs::read_to_string(&path)?)?;
        let output = project.cargo("build --color never --message-format short").output()?;
        let output = String::from_utf8_lossy(&output.stderr);
        let found = output.lines().filter_map(|line| line.strip_prefix("src/main.rs:"));
        let path = path.with_extension("stderr");
        let expected =
            fs::read_to_string(&path).with_context(|| format!("reading {}", path.display()))?;
        ensure!(found.eq(expected.lines()), "the errors differ from {}:\n{output}", path.display());
        checked += 1;
    }
    ensure!(checked > 0, "{FOLDER} has no programs");
    Ok(())
}
