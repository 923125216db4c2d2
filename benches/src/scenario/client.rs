//! A client process, which the command starts here or on another host.

use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use daytank::{Client, Loading, TableCache};

use super::measurements::Measurements;
use super::plan::{Cache, Keys, OnConflict, Work};
use super::protocol::{self, Assignment, MARK, Order, Reply};
use crate::accounts::Account;
use crate::zipf::Zipf;

const PROGRESS_EVERY: Duration = Duration::from_millis(250);

static FINISH: AtomicBool = AtomicBool::new(false);

pub(crate) fn run() -> Result<()> {
    let first_line = std::io::stdin().lines().next().context("no assignment came")??;
    let Assignment { server, token, accounts, seed, work } = serde_json::from_str(&first_line)?;
    let (start, started) = mpsc::channel();
    thread::spawn(move || follow_orders(&start));

    let client = Client::builder().server(format!("http://{server}")).token(&token).build()?;
    let table = client.table::<Account>().loading(Loading::Lazy);
    let table = match work.cache {
        Cache::Off => table.loading(Loading::Off),
        Cache::Unbounded => table,
        Cache::Rows(rows) => table.max_entries(rows.into()),
        Cache::Bytes(bytes) => table.max_memory(bytes),
    };
    let mut teller = Teller { table: table.build()?, work, measured: Measurements::default() };
    // One seed ranks the accounts, so that all clients find the same ones popular.
    let zipf = (teller.work.keys == Keys::Zipf)
        .then(|| Zipf::new(accounts.into(), &mut fastrand::Rng::with_seed(0)));
    let draw = |random: &mut fastrand::Rng| match &zipf {
        Some(zipf) => zipf.draw(random) as i64 + 1,
        None => random.i64(1..=accounts.into()),
    };

    reply(&Reply::Ready)?;
    started.recv()?;
    teller.work_through(fastrand::Rng::with_seed(seed), draw)?;
    reply(&Reply::Done(Box::new(teller.measured)))?;
    // Shutting down now would take processor time from the clients that are still measured.
    loop {
        thread::park();
    }
}

struct Teller {
    table: TableCache<Account>,
    work: Work,
    measured: Measurements,
}

impl Teller {
    fn work_through(
        &mut self,
        mut random: fastrand::Rng,
        draw: impl Fn(&mut fastrand::Rng) -> i64,
    ) -> Result<()> {
        let Work { mut reads, mut writes, duration, rate, background, .. } = self.work;
        let start = Instant::now();
        let (mut done, mut reported, mut next_report) = (0, 0, PROGRESS_EVERY);
        while reads + writes > 0 && !FINISH.load(Ordering::Relaxed) {
            if let Some(rate) = rate {
                thread::sleep((Duration::from_secs(done) / rate).saturating_sub(start.elapsed()));
            }
            // Drawing from what is left shuffles the operations, and keeps their numbers exact.
            let (key, is_read) = (draw(&mut random), random.u32(..reads + writes) < reads);
            let account = self.read(key)?;
            if is_read {
                reads -= 1;
            } else {
                self.raise(account)?;
                writes -= 1;
            }
            done += 1;
            let elapsed = start.elapsed();
            self.measured.elapsed = elapsed;

            if duration.is_some_and(|duration| elapsed >= duration) {
                break;
            }
            if reads + writes == 0 && (background || duration.is_some()) {
                (reads, writes) = (self.work.reads, self.work.writes);
            }
            if !background && elapsed > next_report {
                let position = duration.map_or(done, |_| elapsed.as_millis() as u64);
                reply(&Reply::Progress(position - reported))?;
                (reported, next_report) = (position, elapsed + PROGRESS_EVERY);
            }
        }
        self.measured.hits = self.table.stats().hits;
        Ok(())
    }

    fn read(&mut self, key: i64) -> Result<Account> {
        let start = Instant::now();
        let account = self.table.get(&key);
        self.measured.read.record(start.elapsed());
        let account = account.with_context(|| format!("reading account {key}"))?;
        account.as_deref().cloned().with_context(|| format!("account {key} is missing"))
    }

    /// Raises the balance by one. `update` would hide the conflicts that are to be timed.
    fn raise(&mut self, mut account: Account) -> Result<()> {
        thread::sleep(self.work.pause);
        account.balance += 1;
        let (key, first_try) = (account.id, Instant::now());
        let (mut this_try, mut conflicted) = (first_try, false);
        while let Err(error) = self.table.save(&account) {
            let Some(current) = error.conflict::<Account>().and_then(|it| it.current()) else {
                return Err(error).with_context(|| format!("saving account {key}"));
            };
            self.measured.to_conflict.record(this_try.elapsed());
            account.version = current.version;
            if self.work.on_conflict == OnConflict::Retry {
                account.balance = current.balance + 1;
            }
            (this_try, conflicted) = (Instant::now(), true);
        }
        self.measured.write.record(this_try.elapsed());
        if conflicted {
            self.measured.to_success.record(first_try.elapsed());
        }
        *self.measured.raises.entry(key).or_default() += 1;
        Ok(())
    }
}

/// The input ends however the command or its SSH session does, so no client is left behind.
fn follow_orders(start: &mpsc::Sender<()>) -> ! {
    for line in std::io::stdin().lines().map_while(Result::ok) {
        match serde_json::from_str(&line) {
            Ok(Order::Start) => drop(start.send(())),
            Ok(Order::Finish) => FINISH.store(true, Ordering::Relaxed),
            Err(_) => break,
        }
    }
    std::process::exit(0)
}

fn reply(reply: &Reply) -> Result<()> {
    Ok(write!(std::io::stdout(), "{MARK}{}", protocol::line(reply)?)?)
}
