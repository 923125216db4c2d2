//! Runs the chosen trials in turn, and keeps the results on disk as they come.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use indicatif::{HumanCount, HumanDuration};

use super::args::ascending;
use super::job::Job;
use super::stage::{Needs, Stage};
use super::{Args, Experiment, Strategy, Trial, counted, method};
use crate::connection::AnyConnection;
use crate::results::Results;

pub(crate) fn run(args: &Args) -> Result<()> {
    args.network.check(args.backend)?;
    let steps = plan(args);
    ensure!(!steps.is_empty(), "none of the chosen experiments measures the chosen strategies");
    ctrlc::set_handler(|| {
        // The first lets the run clean up, and the second does not wait for that.
        if INTERRUPTED.swap(true, Ordering::Relaxed) {
            std::process::exit(130);
        }
    })?;

    let mut conductor = Conductor::new(args, &steps);
    // This finds a folder that cannot be written before any time is spent.
    eprintln!("The report so far is in {}", conductor.save()?.display());
    let start = Instant::now();
    let outcome = conductor.conduct(&steps);
    let outcome = ensure_not_interrupted().and(outcome);
    conductor.results.fact("Took", HumanDuration(start.elapsed()).to_string());
    conductor.results.warning =
        outcome.as_ref().err().map(|error| format!("The run stopped early: {error:#}"));
    let saved = conductor.save();
    outcome?;
    print!("{}", conductor.results.summary());
    println!("Every answer was equal to plain Diesel's. The report is in {}", saved?.display());
    Ok(())
}

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// The least time between two writes of the results.
const SAVE_EVERY: Duration = Duration::from_secs(2);

/// One experiment at one size.
struct Step {
    experiment: Experiment,
    rows: u32,
    trials: Vec<Trial>,
}

struct Conductor<'a> {
    args: &'a Args,
    results: Results,
    /// The experiment of each section of the results.
    experiments: Vec<Experiment>,
    folder: PathBuf,
    saved_at: Instant,
}

/// The steps by size, since the tables only ever grow.
fn plan(args: &Args) -> Vec<Step> {
    fn is_chosen<T: PartialEq>(item: &T, chosen: &[T]) -> bool {
        chosen.is_empty() || chosen.contains(item)
    }
    let (sizes, mut steps) = (ascending(args.rows.iter().copied()), Vec::new());
    for &rows in &sizes {
        for &experiment in Experiment::value_variants() {
            let design = experiment.design();
            let mut trials = (design.trials)(args, rows);
            trials.retain(|trial| is_chosen(&trial.strategy, &args.strategies));
            let is_wanted = is_chosen(&experiment, &args.only) && !trials.is_empty();
            if is_wanted && design.sizes.includes(rows, &sizes) {
                steps.push(Step { experiment, rows, trials });
            }
        }
    }
    steps
}

impl<'a> Conductor<'a> {
    fn new(args: &'a Args, steps: &[Step]) -> Self {
        let mut experiments = Experiment::value_variants().to_vec();
        experiments.retain(|experiment| steps.iter().any(|step| step.experiment == *experiment));
        let mut results = Results::new(format!("Daytank's loading strategies on {}", args.backend));
        results.sections = experiments.iter().map(|it| (it.design().section)()).collect();
        results.warning = Some("The run has not finished.".into());
        let sizes = ascending(args.rows.iter().copied()).into_iter();
        let sizes: Vec<_> = sizes.map(|rows| HumanCount(rows.into()).to_string()).collect();
        results.fact("Rows in a table", sizes.join("; "));
        method::describe(args, &mut results);

        let folder = args.out.clone().unwrap_or_else(|| {
            let time = humantime::format_rfc3339_seconds(SystemTime::now()).to_string();
            format!("target/experiment/{}-{}", args.backend, time.replace(':', "")).into()
        });
        Self { args, results, experiments, folder, saved_at: Instant::now() }
    }

    fn conduct(&mut self, steps: &[Step]) -> Result<()> {
        let mut trials = steps.iter().flat_map(|step| &step.trials);
        let needs = Needs {
            every_table: self.experiments.contains(&Experiment::Startup),
            snapshots: trials.any(|trial| trial.strategy == Strategy::WarmRestart),
        };
        let mut stage = Stage::new(self.args, steps[0].rows, needs)?;
        let version = AnyConnection::open(stage.database.url())?.version()?;
        let Args { backend, network, .. } = self.args;
        self.results.fact("Database", format!("{backend} {version}, {network}"));
        for (number, step) in (1..).zip(steps) {
            ensure_not_interrupted()?;
            stage.grow(self.args, step.rows)?;
            let title = (step.experiment.design().section)().title().to_owned();
            let task = format!("{number}/{} {title}, {}", steps.len(), counted(step.rows, "row"));
            self.take_step(step, &stage, &task).context(task)?;
        }
        Ok(())
    }

    fn take_step(&mut self, step: &Step, stage: &Stage, task: &str) -> Result<()> {
        let (design, args) = (step.experiment.design(), self.args);
        let [processes, warm_ups, runs] = [args.processes, args.warm_ups, args.runs].map(u64::from);
        // A round starts one process for each trial.
        let (idle_rounds, rounds, idle_runs, runs) = match design.fresh {
            true => (warm_ups, processes * runs, 0, 1),
            false => (0, processes, args.warm_ups, args.runs),
        };
        let (count, mut seeds) = (step.trials.len(), fastrand::Rng::with_seed(args.seed));
        let progress = crate::progress::bar(task, (idle_rounds + rounds) * count as u64);
        for round in 0..idle_rounds + rounds {
            let (seed, measured_round) = (seeds.u64(..), round.checked_sub(idle_rounds));
            // The first place rotates, so that drift in the machine's speed falls on all alike.
            let first = measured_round.unwrap_or(0) as usize % count;
            for trial in step.trials.iter().cycle().skip(first).take(count) {
                ensure_not_interrupted()?;
                let series = trial.strategy.name();
                progress.set_message(series);
                let job = Job {
                    experiment: step.experiment,
                    strategy: trial.strategy,
                    setting: trial.setting,
                    url: stage.url.clone(),
                    folder: stage.folder().to_owned(),
                    rows: step.rows,
                    accounts: args.accounts,
                    keys: args.keys,
                    seed,
                    runs: idle_runs + runs,
                };
                let all_runs = job.ask().with_context(|| format!("measuring {series}"))?;
                if measured_round.is_some() {
                    let measured = all_runs.into_iter().skip(idle_runs as usize);
                    self.record(step.experiment, trial, measured.flat_map(|run| run.0))?;
                }
                progress.inc(1);
            }
        }
        Ok(())
    }

    fn record(
        &mut self,
        experiment: Experiment,
        trial: &Trial,
        readings: impl Iterator<Item = (String, f64)>,
    ) -> Result<()> {
        let place = self.experiments.iter().position(|it| *it == experiment);
        let section = &mut self.results.sections[place.context("an unplanned experiment")?];
        for (name, value) in readings {
            let quantity = experiment.design().quantities.iter().find(|it| it.name() == name);
            let quantity = quantity.with_context(|| format!("an unknown quantity: {name}"))?;
            section.record(trial.case.clone(), trial.strategy.name(), *quantity, [value]);
        }
        if self.saved_at.elapsed() >= SAVE_EVERY {
            self.save()?;
        }
        Ok(())
    }

    fn save(&mut self) -> Result<PathBuf> {
        let report = self.results.write(&self.folder);
        self.saved_at = Instant::now();
        report
    }
}

fn ensure_not_interrupted() -> Result<()> {
    ensure!(!INTERRUPTED.load(Ordering::Relaxed), "interrupted");
    Ok(())
}
