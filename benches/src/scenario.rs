//! `cargo xtask scenario`: a server and client processes, doing what a file says.

pub(crate) mod client;
mod file;
mod findings;
mod ledger;
mod measurements;
mod payoff;
mod plan;
mod processes;
mod protocol;
mod setting;
mod ssh;
mod trial;

use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use daytank_testkit::Backend;
use findings::Findings;
use plan::Scenario;
use trial::Stage;

use crate::connection::AnyConnection;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The scenarios. They run one after another, and share one report.
    #[arg(required = true, value_name = "FILE.toml")]
    files: Vec<PathBuf>,
    /// The database to run on, as a throwaway instance.
    #[arg(long, default_value_t = Backend::Sqlite)]
    backend: Backend,
    /// Run a few operations of each client, only to see that the scenario works.
    #[arg(long)]
    quick: bool,
    /// How many times each run is made, whatever the files say.
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: Option<u32>,
    /// The folder for the report, the CSV and the JSON.
    #[arg(long, value_name = "FOLDER", default_value = "target/scenario")]
    output: PathBuf,
    /// Give up on a run that takes longer than this.
    #[arg(long, value_name = "TIME", default_value = "10m", value_parser = humantime::parse_duration)]
    timeout: Duration,
    #[command(flatten)]
    ssh: ssh::SshArgs,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let scenarios = read_all(args)?;
    processes::catch_interrupts()?;
    let mut findings = Findings::new(args);
    // This finds a folder that cannot be written to before minutes are spent.
    findings.write(Some("This run has not finished.".to_owned()))?;

    let measured = measure(args, &scenarios, &mut findings);
    let outcome = measured.and_then(|()| findings.ensure_balanced());
    let report =
        findings.write(outcome.as_ref().err().map(|it| format!("This run failed: {it:#}")));
    let printed = report.and_then(|report| {
        Ok(writeln!(std::io::stdout(), "{}Report: {}", findings.summary(), report.display())?)
    });
    outcome.and(printed)
}

/// Reads every file first, so that a mistake in the last costs no time.
fn read_all(args: &Args) -> Result<Vec<Scenario>> {
    let is_reachable = args.ssh.listen.is_none_or(|address| !address.is_unspecified());
    ensure!(is_reachable, "--listen needs the one address at which the hosts reach this machine");
    let mut scenarios = Vec::<Scenario>::new();
    for path in &args.files {
        let (mut scenario, path) = (file::read(path)?, path.display());
        let is_new = scenarios.iter().all(|earlier| earlier.title != scenario.title);
        ensure!(is_new, "{path}: an earlier file has the same title, {:?}", scenario.title);
        ensure!(
            args.ssh.listen.is_none() || scenario.groups().all(|group| group.latency.is_zero()),
            "{path}: `latency` cannot be added with --listen, which measures the real network"
        );
        if args.quick {
            scenario.shrink();
        }
        scenario.rounds = args.rounds.unwrap_or(scenario.rounds);
        scenarios.push(scenario);
    }
    Ok(scenarios)
}

fn measure(args: &Args, scenarios: &[Scenario], findings: &mut Findings) -> Result<()> {
    let mut hosts = ssh::Hosts::new(&args.ssh);
    for place in scenarios.iter().flat_map(Scenario::groups).flat_map(|group| group.places()) {
        place.map_or(Ok(()), |host| hosts.install(host, args.timeout))?;
    }
    let database = crate::data::empty_database(args.backend)?;
    findings.name_database(&AnyConnection::open(database.url())?.version()?);
    let stage = Stage { database_url: database.url(), hosts: &hosts, timeout: args.timeout };

    for scenario in scenarios {
        let sides = scenario.sides();
        let length: u64 = scenario.steps.iter().map(plan::Step::length).sum();
        let repeats = u64::from(scenario.rounds) * sides.len() as u64;
        let progress = crate::progress::bar(&scenario.title, length.saturating_mul(repeats));
        let mut outcomes = Vec::new();
        for round in 0..scenario.rounds {
            for step in &scenario.steps {
                // The sides take turns to go first, so that drift falls on both alike.
                for turn in 0..sides.len() {
                    let side = sides[(turn + round as usize) % sides.len()];
                    progress.set_message(format!("{} {}", side.name(), scenario.case(step)));
                    let outcome = stage.run(step, side, round, &progress);
                    outcomes.push(outcome.with_context(|| scenario.title.clone())?);
                }
            }
        }
        findings.add(scenario, &outcomes);
    }
    Ok(())
}
