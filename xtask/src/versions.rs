//! `cargo xtask versions`.

mod install;

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;

use self::install::Source;
use crate::{cargo, test};

/// The name of each version, whose first word is its kind, and where it comes from.
const VERSIONS: &[(&str, Source)] = &[
    ("postgres-14", Source::Conda(&["postgresql=14"])),
    ("postgres-18", Source::Conda(&["postgresql=18"])),
    ("mysql-8.0", Source::Conda(&["mysql-server=8.0", "mysql-client=8.0"])),
    ("mysql-8.4", Source::Conda(&["mysql-server=8.4", "mysql-client=8.4"])),
    ("mariadb-newest", Source::DebianMariadb),
    ("valkey", Source::Conda(&["valkey-server"])),
];

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// What to test, by default all of: postgres-14, postgres-18, mysql-8.0, mysql-8.4,
    /// mariadb-newest and valkey. Each is installed in a temporary folder, by micromamba or, for
    /// MariaDB, by apt. KIND=FOLDER tests an installation of your own, such as mysql=/opt/mysql.
    versions: Vec<String>,

    /// Arguments for the tests, such as the name of one.
    #[arg(last = true)]
    arguments: Vec<String>,
}

/// A package's integration tests, built.
struct Suite {
    folder: PathBuf,
    program: PathBuf,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let all = Vec::from_iter(VERSIONS.iter().map(|(name, _)| (*name).to_owned()));
    let asked = if args.versions.is_empty() { &all } else { &args.versions };
    let scratch = install::scratch_folder()?;
    let installations: Vec<_> =
        asked.iter().map(|name| installation(name, scratch.path())).collect::<Result<_>>()?;
    let (suites, mut failed) = (build()?, Vec::new());
    for (name, (kind, folder)) in asked.iter().zip(installations) {
        let version = version_of(kind, &folder)?;
        eprintln!("Testing {version}");
        let packages = if kind == "valkey" { ["redis", "daytank"] } else { ["dao", "daytank"] };
        let mut passed = true;
        for suite in
            suites.iter().filter(|it| packages.iter().any(|name| it.folder.ends_with(name)))
        {
            passed &= suite.command(kind, &folder).args(&args.arguments).status()?.success();
        }
        println!("{} on {version}", if passed { "Passed" } else { "FAILED" });
        failed.extend((!passed).then_some(&**name));
    }
    ensure!(failed.is_empty(), "the tests failed on {}", failed.join(", "));
    Ok(())
}

/// The kind of server that an argument names, and the folder that it is installed in.
fn installation<'a>(argument: &'a str, scratch: &Path) -> Result<(&'a str, PathBuf)> {
    if let Some((kind @ ("postgres" | "mysql" | "mariadb" | "valkey"), folder)) =
        argument.split_once('=')
    {
        return Ok((kind, std::path::absolute(folder)?));
    }
    let Some((_, source)) = VERSIONS.iter().find(|(name, _)| *name == argument) else {
        let names = Vec::from_iter(VERSIONS.iter().map(|(name, _)| *name)).join(", ");
        bail!("{argument:?} is neither KIND=FOLDER nor one of: {names}");
    };
    let folder = source.install(&scratch.join(argument));
    let kind = argument.split('-').next().unwrap_or(argument);
    Ok((kind, folder.with_context(|| format!("installing {argument}"))?))
}

fn version_of(kind: &str, folder: &Path) -> Result<String> {
    let name = match kind {
        "mariadb" => "mariadbd",
        "mysql" => "mysqld",
        "valkey" => "valkey-server",
        other => other,
    };
    let mut places = ["bin", "sbin", "."].into_iter().map(|part| folder.join(part).join(name));
    let server = places.find(|program| program.is_file());
    let server = server.with_context(|| format!("{} has no {name}", folder.display()))?;
    let text = cargo::output(Command::new(server).arg("--version"))?;
    let mut words = text.split([' ', '=', '\n']);
    let number = words.find(|word| word.starts_with(|c: char| c.is_ascii_digit()));
    Ok(format!("{kind} {}", number.unwrap_or_default()))
}

/// The features are those of `cargo xtask test --all-backends`, so after that nothing is built again.
fn build() -> Result<Vec<Suite>> {
    let mut build =
        cargo::command("test --workspace --no-run --message-format json-render-diagnostics");
    let messages = cargo::output(build.arg(test::linkable_features()?))?;
    let suite = |line: &str| {
        let message: Value = serde_json::from_str(line).ok()?;
        let folder = Path::new(message["manifest_path"].as_str()?).parent()?.to_owned();
        let program = message["executable"].as_str()?.into();
        (message["target"]["name"] == "it").then_some(Suite { folder, program })
    };
    let suites = Vec::from_iter(messages.lines().filter_map(suite));
    ensure!(!suites.is_empty(), "Cargo built no integration tests");
    Ok(suites)
}

impl Suite {
    fn command(&self, kind: &str, installation: &Path) -> Command {
        let mut command = Command::new(&self.program);
        command.current_dir(&self.folder).arg("--quiet");
        if kind == "valkey" {
            let server = installation.join("bin/valkey-server");
            command.env("DAYTANK_REDIS_SERVER", server).env("DAYTANK_ONLY", "sqlite");
            command.args(self.folder.ends_with("daytank").then_some("redis"));
        } else {
            command.env(format!("DAYTANK_{}", kind.to_uppercase()), installation);
            command.env("DAYTANK_ONLY", kind);
        }
        command
    }
}
