//! `bench remote`: what a near cache gains on reads and costs on writes, and what each step of
//! coherence costs the database.

use std::hint::black_box;
use std::io::{BufRead, BufReader, Read};
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use daytank::{Client, Daytank, Loading, TableCache};

use crate::accounts::{self, Account};
use crate::report::{Report, Target};
use crate::rounds::{ensure_agreement, in_turn, median};
use crate::zipf::Zipf;
use crate::{Options, child, data};

const TOKEN: &str = "benchmark";
/// Reads from memory are too quick to time in one pass over the keys.
const NEAR_PASSES: u32 = 200;

/// The size of the workload.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The number of accounts.
    #[arg(long, default_value_t = 100_000, value_parser = clap::value_parser!(u32).range(1..))]
    rows: u32,
    /// The reads in each round. A fifth as many writes are made.
    #[arg(long, default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(5..))]
    reads: u32,
}

/// The server's process. It ends when its input does.
#[derive(Debug, clap::Args)]
pub struct ServerArgs {
    url: String,
}

/// Calls a second, and a digest of their answers.
type Sample = (f64, u64);

pub(crate) fn run(args: &Args, options: &Options) -> Result<Report> {
    let database = data::empty_database(options.backend)?;
    accounts::create(database.url(), args.rows)?;
    let mut random = fastrand::Rng::with_seed(1);
    let zipf = Zipf::new(args.rows.into(), &mut random);
    let keys: Vec<_> = (0..args.reads).map(|_| 1 + zipf.draw(&mut random) as i64).collect();
    let written = &keys[..keys.len() / 5];

    let mut server =
        child::command(&["remote-server", database.url()])?.stdin(Stdio::piped()).spawn()?;
    let output = BufReader::new(server.stdout.take().context("the server has no output")?);
    let url = output.lines().next().context("the server did not start")??;
    // Each sample has a client of its own, so that no near cache polls while the other side runs.
    let table = |loading| -> Result<TableCache<Account>> {
        Ok(Client::builder().server(&url).token(TOKEN).build()?.table().loading(loading).build()?)
    };
    let reading = in_turn(
        options.rounds,
        [
            ("near reads", &mut || read(&table(Loading::Full)?, &keys, NEAR_PASSES)),
            ("far reads", &mut || read(&table(Loading::Off)?, &keys, 1)),
        ],
    )?;
    let writing = in_turn(
        options.rounds,
        [
            ("near writes", &mut || write(&table(Loading::Full)?, written)),
            ("far writes", &mut || write(&table(Loading::Off)?, written)),
        ],
    )?;
    drop(server.stdin.take());
    ensure!(server.wait()?.success(), "the server failed");
    ensure_agreement(&reading, |sample| sample.1)?;
    let total: i64 = accounts::balances(database.url())?.values().sum();
    ensure!(total == 2 * i64::from(options.rounds) * written.len() as i64, "an update was lost");

    let mut report = Report::new(format!("One client of a server on {}", options.backend));
    let [[near_reads, far_reads], [near_writes, far_writes]] =
        [reading, writing].map(|sides| sides.map(|samples| median(&samples, |sample| sample.0)));
    report.measurement("reads with the near cache", near_reads, "a second");
    report.measurement("reads without", far_reads, "a second");
    report.measurement("writes with the near cache", near_writes, "a second");
    report.measurement("writes without", far_writes, "a second");
    measure_costs(&mut report, database.url(), written, options)?;
    report.figure(
        "near_read_speedup",
        near_reads / far_reads,
        Target::AtLeast { bar: 100.0, goal: 1000.0 },
    );
    report.figure("write_ratio", near_writes / far_writes, Target::AtLeast { bar: 0.9, goal: 1.0 });
    Ok(report)
}

impl ServerArgs {
    pub(crate) fn run(&self) -> Result<()> {
        let server = accounts::serve(&self.url, ([127, 0, 0, 1], 0).into(), TOKEN)?;
        println!("http://{}", server.address());
        std::io::stdin().read_to_end(&mut Vec::new())?;
        Ok(())
    }
}

fn read(table: &TableCache<Account>, keys: &[i64], passes: u32) -> Result<Sample> {
    let (start, mut digest) = (Instant::now(), 0);
    for _ in 0..passes {
        digest = 0u64;
        for key in keys {
            let row = table.get(black_box(key))?.context("an account is missing")?;
            digest = digest.rotate_left(1) ^ (row.id + row.balance) as u64;
        }
    }
    Ok((f64::from(passes) * keys.len() as f64 / start.elapsed().as_secs_f64(), digest))
}

/// Adds one to each balance. The rows are read beforehand, so that only writes are timed.
fn write(table: &TableCache<Account>, keys: &[i64]) -> Result<Sample> {
    let mut rows: std::collections::HashMap<_, _> =
        table.get_many(keys)?.into_iter().flatten().map(|row| (row.id, row)).collect();
    let start = Instant::now();
    for key in keys {
        let row = rows.get_mut(key).context("an account is missing")?;
        *row = table.save(&Account { balance: row.balance + 1, ..(**row).clone() })?;
    }
    Ok((keys.len() as f64 / start.elapsed().as_secs_f64(), 0))
}

/// Times the statements of a process that is connected directly, as a server is.
fn measure_costs(report: &mut Report, url: &str, keys: &[i64], options: &Options) -> Result<()> {
    let by_hand = Duration::from_secs(3600);
    let cache = Daytank::builder().url(url).poll_interval(by_hand).open()?;
    let follower =
        cache.table::<Account>().loading(Loading::Lazy).max_staleness(2 * by_hand).build()?;
    let writer = Daytank::open(url)?.table::<Account>().loading(Loading::Off).build()?;
    let mut samples: [Vec<f64>; 4] = Default::default();
    for key in keys.iter().cycle().take(keys.len().min(100) * options.rounds as usize) {
        let row = writer.get(key)?.context("an account is missing")?;
        let steps: [&dyn Fn() -> daytank::Result<()>; 4] = [
            &|| writer.save(&row).map(drop),
            &|| cache.sync(),
            &|| follower.get(key).map(drop),
            &|| cache.sync(),
        ];
        for (step, samples) in steps.iter().zip(&mut samples) {
            let start = Instant::now();
            step()?;
            samples.push(start.elapsed().as_secs_f64() * 1e6);
        }
    }
    let names = ["direct write", "poll that finds a change", "reading a changed row", "idle poll"];
    for (name, samples) in names.into_iter().zip(samples) {
        report.measurement(name, median(&samples, |micros| *micros), "µs");
    }
    Ok(())
}
