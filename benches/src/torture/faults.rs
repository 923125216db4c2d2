//! The faults. The database and each place have a thread that strikes them, so faults overlap.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::Result;
use daytank::Cached;
use daytank_testkit::Proxy;
use fastrand::Rng;
use rustix::process::Signal;

use super::bank::{Account, MARK_ON_THE_WIRE};
use super::history::{Event, Recorder, now};
use super::replica::Replica;
use super::stage::{Place, Site};
use super::{Args, persist, sleep};

pub(super) struct Schedule<'a> {
    recorder: &'a Recorder,
    seed: u64,
    length: Duration,
    end: Instant,
    has_failed: AtomicBool,
}

/// Brings a fault about for this long, heals it, and gives its kind and its target.
type Strike<'a> = Box<dyn FnMut(&mut Rng, Duration) -> Result<(String, String)> + Send + 'a>;

impl<'a> Schedule<'a> {
    pub(super) fn new(args: &Args, recorder: &'a Recorder) -> Self {
        let length = Duration::from_secs(args.seconds);
        let (end, has_failed) = (Instant::now() + length, false.into());
        Self { recorder, seed: args.seed, length, end, has_failed }
    }

    /// Returns when the time is up and every fault has healed.
    pub(super) fn run(&self, site: &Site, places: &mut [Place<'_>]) -> Result<()> {
        // A fault of the database stops everybody, so those are rarer.
        let mut lanes: Vec<(u64, Strike<'_>)> = vec![(
            24,
            Box::new(|rng, span| Ok((strike_site(site, rng, span)?.into(), "database".into()))),
        )];
        for place in places {
            let strike = |rng: &mut Rng, span| {
                let target = place.process.plan.to_string();
                Ok((strike_place(place, rng, span)?, target))
            };
            lanes.push((12, Box::new(strike)));
        }
        let mut rng = Rng::with_seed(self.seed);
        std::thread::scope(|scope| {
            let spawn = |(gap, strike)| {
                let rng = rng.fork();
                scope.spawn(move || {
                    let outcome = self.repeat(Duration::from_secs(gap), rng, strike);
                    outcome.inspect_err(|_| self.has_failed.store(true, Ordering::Relaxed))
                })
            };
            let threads: Vec<_> = lanes.into_iter().map(spawn).collect();
            threads.into_iter().try_for_each(|thread| thread.join().expect("a fault's thread"))
        })
    }

    fn repeat(&self, longest_gap: Duration, mut rng: Rng, mut strike: Strike<'_>) -> Result<()> {
        // The first gap ends within the run, so that even a short one strikes everything.
        let mut gap = longest_gap.min(self.length).mul_f64(rng.f64());
        while !self.has_failed.load(Ordering::Relaxed) {
            sleep(gap)?;
            // Most faults are brief, and some outlast every lease, timeout and retention.
            let span = Duration::from_secs(5).min(self.length / 2).mul_f64(rng.f64().powi(2));
            let start = now();
            let (kind, target) = strike(&mut rng, span)?;
            self.recorder.record(Event::Fault { start, end: now(), kind, target });
            gap = longest_gap.mul_f64(rng.f64());
            let left = self.end.saturating_duration_since(Instant::now());
            if gap >= left {
                return sleep(left);
            }
        }
        Ok(())
    }
}

fn strike_site(site: &Site, rng: &mut Rng, span: Duration) -> Result<&'static str> {
    match (rng.u8(..4), &site.server) {
        (0, _) if rng.bool() => drop_triggers::<Account>(site, span),
        (0, _) => drop_triggers::<Replica>(site, span),
        (_, Some(server)) => {
            server.stop();
            sleep(span)?;
            server.resume();
            Ok("restart the database")
        }
        (1, None) => {
            let change = "BEGIN IMMEDIATE; CREATE TABLE spare (n); DROP TABLE spare; COMMIT";
            persist(|| site.connect()?.execute(change))?;
            Ok("change the schema")
        }
        (_, None) => {
            let mut connection = persist(|| site.connect())?;
            persist(|| connection.execute("BEGIN EXCLUSIVE"))?;
            sleep(span).map(|()| "hold the write lock")
        }
    }
}

fn drop_triggers<R: Cached>(site: &Site, span: Duration) -> Result<&'static str> {
    persist(|| Ok(site.admin.remove_triggers::<R>()?))?;
    sleep(span)?;
    persist(|| Ok(site.admin.install_triggers::<R>()?))?;
    Ok("drop the triggers")
}

fn strike_place(place: &mut Place<'_>, rng: &mut Rng, span: Duration) -> Result<String> {
    match (rng.u8(..6), &place.to_database, &place.from_clients) {
        (0 | 1, _, Some(proxy)) => {
            Ok(strike_link(proxy, &MARK_ON_THE_WIRE, rng, span)?.to_owned()
                + " (clients to server)")
        }
        (1..=3, Some(proxy), _) => {
            Ok(strike_link(proxy, b"COMMIT", rng, span)?.to_owned() + " (to the database)")
        }
        _ if rng.bool() => {
            place.process.signal(Signal::STOP)?;
            sleep(span)?;
            place.process.signal(Signal::CONT)?;
            Ok("pause".into())
        }
        _ => {
            // Once a server is dead, its port may become anybody's.
            place.from_clients.iter().for_each(Proxy::refuse);
            place.process.kill()?;
            sleep(span / 2)?;
            place.revive()?;
            Ok("kill".into())
        }
    }
}

fn strike_link(proxy: &Proxy, write: &[u8], rng: &mut Rng, span: Duration) -> Result<&'static str> {
    let kind = match rng.u8(..5) {
        0 => {
            proxy.refuse();
            proxy.cut();
            "cut"
        }
        1 => {
            proxy.stall();
            "stall open connections"
        }
        2 => {
            proxy.stall_all();
            "stall all connections"
        }
        _ => {
            let (start, mut kind) = (Instant::now(), "lose the reply to some later write");
            while start.elapsed() <= span {
                proxy.cut_after(write);
                sleep(Duration::from_millis(5))?;
                if !proxy.is_cut_pending() {
                    kind = "lose replies to writes";
                }
            }
            return Ok(kind);
        }
    };
    sleep(span)?;
    // What a stall held back either arrives late or is lost.
    if rng.bool() {
        proxy.cut();
    }
    proxy.resume();
    Ok(kind)
}
