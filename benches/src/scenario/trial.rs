//! One run: a fresh table, a fresh server and fresh clients, released together.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Result, bail};
use daytank_testkit::Proxy;
use indicatif::ProgressBar;

use super::ledger::Audit;
use super::measurements::Measurements;
use super::plan::{Cache, Group, Side, Step};
use super::processes::{Event, Processes};
use super::protocol::{self, Assignment, Order, Reply};
use super::ssh::Hosts;
use crate::{accounts, child};

/// What all runs share.
pub(super) struct Stage<'a> {
    pub(super) database_url: &'a str,
    pub(super) hosts: &'a Hosts<'a>,
    pub(super) timeout: Duration,
}

/// What one run found.
pub(super) struct Outcome<'a> {
    pub(super) step: &'a Step,
    pub(super) side: Side,
    /// For each of the step's groups, the sum of its processes.
    pub(super) groups: Vec<Measurements>,
    pub(super) audit: Audit,
}

struct Client {
    group: usize,
    assignment: Assignment,
}

impl Stage<'_> {
    pub(super) fn run<'a>(
        &self,
        step: &'a Step,
        side: Side,
        round: u32,
        progress: &ProgressBar,
    ) -> Result<Outcome<'a>> {
        accounts::create(self.database_url, step.accounts)?;
        // Other users of a host can reach the port of a tunnel.
        let token = format!("{:016x}{:016x}", getrandom::u64()?, getrandom::u64()?);
        let address = self.hosts.args.listen.unwrap_or(Ipv4Addr::LOCALHOST.into());
        let server = accounts::serve(self.database_url, (address, 0).into(), &token)?;
        let proxies = step.groups.iter().map(|group| slow_network(group, server.address()));
        let proxies: Vec<_> = proxies.collect();

        let (mut processes, mut clients) = (Processes::new(self.timeout), Vec::new());
        for (place, (group, proxy)) in step.groups.iter().zip(&proxies).enumerate() {
            let port = proxy.as_ref().map_or(server.address().port(), Proxy::port);
            let mut work = group.work.clone();
            if side == Side::Uncached {
                work.cache = Cache::Off;
            }
            for host in group.places() {
                let assignment = Assignment {
                    server: (address, port).into(),
                    token: token.clone(),
                    accounts: step.accounts,
                    // Both sides of a round make the same operations.
                    seed: u64::from(round) << 32 | clients.len() as u64,
                    work: work.clone(),
                };
                let tunnel = host.and(self.hosts.args.listen.is_none().then_some(port));
                let number = match host {
                    Some(host) => {
                        self.hosts.start_client(&mut processes, &group.name, host, tunnel)
                    }
                    None => {
                        processes.start(group.name.clone(), child::command(&["scenario-client"])?)
                    }
                }?;
                clients.push(Client { group: place, assignment });
                // One at a time, since sshd turns away many logins at once.
                prepare(&mut processes, number, &mut clients[number].assignment, tunnel.is_some())?;
            }
        }

        let groups = gather(&mut processes, &clients, step, progress)?;
        let mut all = Measurements::default();
        groups.iter().for_each(|group| all.add(group));
        let audit = Audit::new(self.database_url, step.accounts, &all.raises)?;
        Ok(Outcome { step, side, groups, audit })
    }
}

impl Outcome<'_> {
    /// Each group, with what it measured.
    pub(super) fn by_group(&self) -> impl Iterator<Item = (&Group, &Measurements)> {
        self.step.groups.iter().zip(&self.groups)
    }

    /// The time until the last client was done, background traffic aside.
    pub(super) fn seconds(&self) -> f64 {
        let measured = self.by_group().filter(|(group, _)| !group.work.background);
        measured.map(|(_, it)| it.elapsed).max().unwrap_or_default().as_secs_f64()
    }

    /// The operations a second of those clients together. Each operation makes one `get`.
    pub(super) fn throughput(&self) -> f64 {
        let measured = self.by_group().filter(|(group, _)| !group.work.background);
        measured.map(|(_, it)| it.read.count()).sum::<u64>() as f64 / self.seconds()
    }
}

fn slow_network(group: &Group, server: SocketAddr) -> Option<Proxy> {
    let proxy = (!group.latency.is_zero()).then(|| Proxy::start(server.port()));
    proxy.inspect(|proxy| proxy.set_latency(group.latency))
}

/// Tells a new client what to do, and waits until it has reached the server.
fn prepare(
    processes: &mut Processes,
    number: usize,
    assignment: &mut Assignment,
    has_tunnel: bool,
) -> Result<()> {
    if has_tunnel {
        let (_, Event::Tunnel(port)) = processes.next()? else { bail!("ssh opened no tunnel") };
        assignment.server.set_port(port);
    }
    processes.send(number, protocol::line(assignment)?);
    let (_, Reply::Ready) = next_reply(processes)? else { bail!("a client began too soon") };
    Ok(())
}

/// Releases the clients, and adds up what each group measured.
fn gather(
    processes: &mut Processes,
    clients: &[Client],
    step: &Step,
    progress: &ProgressBar,
) -> Result<Vec<Measurements>> {
    let is_background = |number: &usize| clients[*number].assignment.work.background;
    let (background, measured): (Vec<_>, Vec<_>) = (0..clients.len()).partition(is_background);
    let start = protocol::line(&Order::Start)?;
    background.iter().chain(&measured).for_each(|number| processes.send(*number, start.clone()));

    let mut groups = vec![Measurements::default(); step.groups.len()];
    let (mut done, progress_before) = (0, progress.position());
    while done < clients.len() {
        match next_reply(processes)? {
            (_, Reply::Ready) => bail!("a client was ready twice"),
            (_, Reply::Progress(length)) => progress.inc(length),
            (number, Reply::Done(measurements)) => {
                groups[clients[number].group].add(&measurements);
                done += 1;
                if done == measured.len() {
                    let finish = protocol::line(&Order::Finish)?;
                    background.iter().for_each(|number| processes.send(*number, finish.clone()));
                }
            }
        }
    }
    progress.set_position(progress_before + step.length());
    Ok(groups)
}

fn next_reply(processes: &mut Processes) -> Result<(usize, Reply)> {
    loop {
        if let (number, Event::Message(message)) = processes.next()? {
            return Ok((number, serde_json::from_str(&message)?));
        }
    }
}
