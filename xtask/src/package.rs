//! `cargo xtask package`.

mod archives;
mod dependencies;

use std::process::Command;

use anyhow::{Context, Result, ensure};

use self::archives::Archives;
use crate::project::{Project, quote};
use crate::workspace::Workspace;
use crate::{cargo, readme};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// Also have Cargo verify each package, run the README's program from the last commit by a git
    /// URL, and check each crate with each feature alone. Do this before a release.
    #[arg(long)]
    full: bool,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let workspace = Workspace::read()?;
    let archives = Archives::make(&workspace, args.full)?;
    let (source, patches) = (archives.version_key(), archives.patches());

    let all = archives.libraries().map(|library| archives.dependency(library, &library.features));
    let everything = user_of(&workspace, &all.collect::<String>(), &patches)?;
    dependencies::check_rust_versions(&everything)?;
    let sqlite_user = readme::first_program(&workspace, &source, &patches)?;
    dependencies::check_opt_ins(&sqlite_user, &everything)?;
    cargo::run(&mut sqlite_user.cargo("run"))
        .context("running the README's program on packages")?;

    if args.full {
        run_from_git(&workspace)?;
        check_features_alone(&workspace, &archives)?;
    }
    println!("The packages are good.{}", if args.full { "" } else { " --full checks more." });
    Ok(())
}

fn run_from_git(workspace: &Workspace) -> Result<()> {
    let git = |question| {
        let mut git = Command::new("git");
        let git = git.current_dir(cargo::root()).args(["rev-parse", "--path-format=absolute"]);
        cargo::output(git.arg(question)).map(|answer| answer.trim().to_owned())
    };
    let url = quote(&format!("file://{}", git("--git-common-dir")?));
    let source = format!("git = {url}, rev = {}", quote(&git("HEAD")?));
    cargo::run(&mut readme::first_program(workspace, &source, "")?.cargo("run"))
        .context("running the README's program from git")
}

/// In the workspace, one crate's features and test dependencies would make up for another's.
fn check_features_alone(workspace: &Workspace, archives: &Archives<'_>) -> Result<()> {
    let mut failed = Vec::new();
    for library in archives.libraries() {
        for features in library.features.chunks(1).chain([&[][..]]) {
            eprintln!("{} with the features {features:?}", library.name);
            let dependency = archives.dependency(library, features);
            let project = user_of(workspace, &dependency, &archives.patches())?;
            if cargo::run(&mut project.cargo("check --quiet")).is_err() {
                failed.push((&library.name, features));
            }
        }
    }
    ensure!(failed.is_empty(), "these do not build alone: {failed:?}");
    Ok(())
}

fn user_of(workspace: &Workspace, dependencies: &str, patches: &str) -> Result<Project> {
    Project::new(workspace, &format!("[dependencies]\n{dependencies}{patches}"), "fn main() {}")
}
