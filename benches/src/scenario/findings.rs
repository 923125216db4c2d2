//! The outcomes of runs, as sections of the report.

mod clients;

use std::path::PathBuf;

use anyhow::{Result, ensure};

use super::ledger::Audit;
use super::plan::{Scenario, Side, Step};
use super::trial::Outcome;
use super::{Args, payoff};
use crate::results::{Case, Chart, Quantity, Results, Section};
use crate::rounds::median;

pub(super) struct Findings<'a> {
    args: &'a Args,
    results: Results,
    /// For each scenario, its title and what was concluded.
    verdicts: Vec<(String, String)>,
    /// The titles of the scenarios whose balances came out wrong.
    unbalanced: Vec<String>,
}

const THROUGHPUT: Quantity = Quantity::new("operations a second", "");
const SPEEDUP: Quantity = Quantity::new("speed-up", "×");
const TIME: Quantity = Quantity::new("time", "s");
const CONFIRMED: Quantity = Quantity::new("updates", "");
const LOST: Quantity = Quantity::new("lost", "");
const SURPLUS: Quantity = Quantity::new("surplus", "");

const METHOD: [&str; 3] = [
    "Each run has a fresh table of accounts, a fresh server that holds them all in memory, and \
     fresh client processes with empty near caches. The clients connect, are released together, and \
     each works on one thread. A round draws the same operations with and without the near cache, \
     and the two take turns to go first. Each round gives one sample of each figure.",
    "A read is one get. A write gets an account, pauses if the file says so, and saves it with its \
     balance raised by one. After a conflict it raises the balance that came with the error, and \
     saves again at once. Read time covers every get, and write time every save that succeeded. \
     Times are kept in HDR histograms, to three digits. The speed is that of the clients together, \
     until the last is done; background traffic does not count toward it.",
    "After each run the balances are read with plain SQL, and each is compared with the number of \
     raises of that account that the server confirmed to any client.",
];

impl<'a> Findings<'a> {
    pub(super) fn new(args: &'a Args) -> Self {
        let mut results = Results::new("Daytank scenarios");

        if args.quick {
            results.fact("Size", "quick, which shows that it works and not how fast it is");
        }
        METHOD.into_iter().for_each(|paragraph| results.method(paragraph));
        let percent = (payoff::WORTHWHILE - 1.0) * 100.0;
        results.method(format!(
            "The near cache is said to pay where the median speed-up is at least {percent:.0}%, and \
             to start to pay at the first value of a sweep from which it always does."
        ));
        Self { args, results, verdicts: Vec::new(), unbalanced: Vec::new() }
    }

    pub(super) fn name_database(&mut self, version: &str) {
        let database = format!("{} {version}, on the server's machine", self.args.backend);
        self.results.fact("Database", database);
    }

    pub(super) fn add(&mut self, scenario: &Scenario, outcomes: &[Outcome<'_>]) {
        let audit = Audit::sum(outcomes.iter().map(|outcome| outcome.audit));
        let mut verdict = audit.verdict();
        if !audit.passed() {
            self.unbalanced.push(scenario.title.clone());
        } else if scenario.sides().len() > 1 && !self.args.quick {
            let typical = |step| (scenario.case(step), median(&speedups(step, outcomes), |it| *it));
            let speedups: Vec<_> = scenario.steps.iter().map(typical).collect();
            verdict = format!("{} {verdict}", payoff::verdict(&speedups));
        }
        self.results.fact(&scenario.title, &verdict);
        self.results.sections.push(overall(scenario, outcomes, &verdict));
        self.results.sections.extend(clients::sections(scenario, outcomes));
        self.verdicts.push((scenario.title.clone(), verdict));
    }

    pub(super) fn ensure_balanced(&self) -> Result<()> {
        let titles = self.unbalanced.join(", ");
        ensure!(self.unbalanced.is_empty(), "the final balances are wrong in: {titles}");
        Ok(())
    }

    /// Writes the files, and returns the report's path.
    pub(super) fn write(&mut self, warning: Option<String>) -> Result<PathBuf> {
        self.results.warning = warning;
        self.results.write(&self.args.output)
    }

    pub(super) fn summary(&self) -> String {
        let verdicts =
            self.verdicts.iter().map(|(title, verdict)| format!("{title}\n  {verdict}\n"));
        self.results.summary() + &verdicts.collect::<String>()
    }
}

/// The speed of all clients together, and the check of the balances.
fn overall(scenario: &Scenario, outcomes: &[Outcome<'_>], verdict: &str) -> Section {
    let positions: Option<Vec<f64>> =
        scenario.steps.iter().map(|it| it.label.parse().ok()).collect();
    let section = Section::new(&scenario.title, format!("{} {verdict}", scenario.description));
    let mut section = match (&scenario.swept, &positions) {
        (Some(swept), Some(_)) => section.chart(Chart::lines(THROUGHPUT, swept)),
        _ => section.chart(Chart::bars(THROUGHPUT)),
    };
    if scenario.swept.is_some() {
        section = section.chart(Chart::bars(SPEEDUP));
    }
    for (place, step) in scenario.steps.iter().enumerate() {
        let case = match &positions {
            Some(positions) => Case::at(positions[place], scenario.case(step)),
            None => scenario.case(step).into(),
        };
        for &side in scenario.sides() {
            let mut record =
                |quantity, value: f64| section.record(case.clone(), side.name(), quantity, [value]);
            for outcome in runs(step, side, outcomes) {
                record(THROUGHPUT, outcome.throughput());
                record(TIME, outcome.seconds());
                record(CONFIRMED, outcome.audit.confirmed as f64);
                record(LOST, outcome.audit.lost as f64);
                record(SURPLUS, outcome.audit.surplus as f64);
            }
        }
        section.record(case, Side::Cached.name(), SPEEDUP, speedups(step, outcomes));
    }
    section
}

/// For each round, the speed with the near cache over the speed without it.
fn speedups(step: &Step, outcomes: &[Outcome<'_>]) -> Vec<f64> {
    let rounds = runs(step, Side::Cached, outcomes).zip(runs(step, Side::Uncached, outcomes));
    rounds.map(|(with, without)| with.throughput() / without.throughput()).collect()
}

/// The rounds of one side of one step.
fn runs<'o>(
    step: &Step,
    side: Side,
    outcomes: &'o [Outcome<'o>],
) -> impl Iterator<Item = &'o Outcome<'o>> {
    outcomes.iter().filter(move |outcome| outcome.step.label == step.label && outcome.side == side)
}
