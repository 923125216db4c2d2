//! `bench fleet`: services that all start at once, and what they ask of their one database.

pub(crate) mod member;
mod meter;

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use self::member::Member;
use self::meter::{Meter, Served};
use crate::Options;
use crate::benchmarks::restart::{CHANGE_EVERY, shut_down_and_change};
use crate::connection::AnyConnection;
use crate::data::{Expected, Position, Recipe};
use crate::report::Report;
use crate::rounds::{in_turn, median};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Rows in the table, which every service holds.
    #[arg(long, default_value_t = 200_000)]
    #[arg(value_parser = clap::value_parser!(u32).range(i64::from(CHANGE_EVERY)..))]
    rows: u32,
    /// The numbers of services, separated by commas.
    #[arg(long, value_delimiter = ',', default_value = "1,2,4,8")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=64))]
    services: Vec<u32>,
    /// How long the running services are observed at rest, and then again under writes.
    #[arg(long, default_value = "500ms", value_parser = humantime::parse_duration)]
    window: Duration,
}

const WRITES_PER_SECOND: u32 = 100;

#[derive(Clone, Copy, PartialEq)]
enum Way {
    Cold,
    Snapshot,
    Server,
}

/// The database, and what its services start from.
struct Stage<'a> {
    args: &'a Args,
    meter: Meter,
    snapshots: &'a str,
    expected: u64,
}

struct Sample {
    /// Until the server listens, which is no time if there is none.
    server_ready: Duration,
    all_ready: Duration,
    starting: Served,
    /// For each second at rest, and under writes. How a service started makes no difference to that,
    /// so it is not measured again for a snapshot.
    running: Option<[Served; 2]>,
}

pub(crate) fn run(args: &Args, options: &Options) -> Result<Report> {
    let meter = Meter::new(options.backend, Recipe { rows: args.rows, ..Recipe::STANDARD })?;
    let folder = tempfile::tempdir()?;
    let file = folder.path().join("snapshots.db");
    shut_down_and_change::<Position>(meter.url(), &file)?;
    let expected = Expected::of::<Position>(meter.url(), args.rows)?.digest();
    let snapshots = file.to_str().context("the path is not UTF-8")?;
    let stage = Stage { args, meter, snapshots, expected };

    let mut report = Report::new(format!(
        "Services that start at once, with {} rows on {}. {}",
        args.rows,
        options.backend,
        stage.meter.method()
    ));
    for &count in &args.services {
        let (stage, ways) = (&stage, ["cold", "snapshot", "server"]);
        let start = |way| move || stage.start(way, count);
        let samples = in_turn(
            options.rounds,
            [
                (ways[0], &mut start(Way::Cold)),
                (ways[1], &mut start(Way::Snapshot)),
                (ways[2], &mut start(Way::Server)),
            ],
        )?;
        for (way, samples) in ways.iter().zip(samples) {
            add_to(&mut report, &format!("{way}_{count}"), &samples);
        }
    }
    Ok(report)
}

fn add_to(report: &mut Report, case: &str, samples: &[Sample]) {
    let all_ready = median(samples, |it| it.all_ready.as_secs_f64() * 1e3);
    report.plain_figure(format!("{case}_ready_ms"), all_ready);
    report.plain_figure(format!("{case}_rows"), median(samples, |it| it.starting.rows));
    report.plain_figure(format!("{case}_statements"), median(samples, |it| it.starting.statements));

    let server_ready = median(samples, |it| it.server_ready.as_secs_f64() * 1e3);
    if server_ready > 0.0 {
        report.measurement(format!("{case}, the server's own start"), server_ready, "ms");
    }
    let running = Vec::from_iter(samples.iter().filter_map(|it| it.running));
    if !running.is_empty() {
        let mut add = |when, unit, rate: fn(&[Served; 2]) -> f64| {
            report.measurement(format!("{case}, {when}"), median(&running, rate), unit);
        };
        add("at rest", "statements a second", |it| it[0].statements);
        add("under writes", "statements a second", |it| it[1].statements);
        add("under writes", "rows a second", |it| it[1].rows);
    }
}

impl Stage<'_> {
    fn start(&self, way: Way, count: u32) -> Result<Sample> {
        let url = self.meter.url();
        let mut server = (way == Way::Server).then(|| Member::spawn(&["server"])).transpose()?;
        let role: &[&str] = match way {
            Way::Cold => &["direct"],
            Way::Snapshot => &["direct", "--snapshots", self.snapshots],
            Way::Server => &["client"],
        };
        let mut services = (0..count).map(|_| Member::spawn(role)).collect::<Result<Vec<_>>>()?;
        self.meter.reset()?;

        let (start, mut source, mut server_ready) =
            (Instant::now(), url.to_owned(), Duration::ZERO);
        if let Some(server) = &mut server {
            server.start(url)?;
            source = server.ready()?.context("the server has no address")?;
            server_ready = start.elapsed();
        }
        services.iter_mut().try_for_each(|service| service.start(&source))?;
        services.iter_mut().try_for_each(|service| service.ready().map(drop))?;
        let all_ready = start.elapsed();

        let connected = server.as_mut().map_or(&mut services[..], std::slice::from_mut);
        let starting = self.meter.read(connected)?;
        let running = (way != Way::Snapshot).then(|| self.observe(connected)).transpose()?;
        // The server goes last, since its clients need it to the end.
        for member in services.into_iter().chain(server) {
            ensure!(member.finish()? == self.expected, "the rows differ from plain Diesel's");
        }
        Ok(Sample { server_ready, all_ready, starting, running })
    }

    fn observe(&self, connected: &mut [Member]) -> Result<[Served; 2]> {
        let mut writer = AnyConnection::open(self.meter.url())?;
        let mut rate = |work: &mut dyn FnMut() -> Result<()>| -> Result<Served> {
            let (before, start) = (self.meter.read(connected)?, Instant::now());
            work()?;
            Ok(self.meter.read(connected)?.rate_since(before, start.elapsed()))
        };
        let mut rest = || {
            thread::sleep(self.args.window);
            Ok(())
        };
        Ok([rate(&mut rest)?, rate(&mut || self.write(&mut writer))?])
    }

    /// Changes rows that the snapshot lacks anyway and changes them back, so every start is alike.
    fn write(&self, writer: &mut AnyConnection) -> Result<()> {
        let pairs = (self.args.window.as_secs_f64() * f64::from(WRITES_PER_SECOND) / 2.0).ceil();
        let keys = (1..=self.args.rows / CHANGE_EVERY).map(|n| n * CHANGE_EVERY).cycle();
        let writes = [1, -1].map(|by| keys.clone().take(pairs as usize).map(move |key| (key, by)));
        let start = Instant::now();
        for ((key, by), made) in writes.into_iter().flatten().zip(1..) {
            writer
                .change(&format!("UPDATE positions SET amount = amount + {by} WHERE id = {key}"))?;
            let due = Duration::from_secs(made) / WRITES_PER_SECOND;
            thread::sleep(due.saturating_sub(start.elapsed()));
        }
        Ok(())
    }
}
