//! The faults of a process and of its connections.

use std::time::{Duration, Instant};

use anyhow::Result;
use daytank_testkit::Proxy;
use fastrand::Rng;
use rustix::process::Signal;

use crate::torture::bank::MARK_ON_THE_WIRE;
use crate::torture::mechanism::Fault::{self, *};
use crate::torture::site::Place;
use crate::torture::sleep;

pub(super) fn faults(place: &Place<'_>) -> Vec<Fault> {
    let mut faults = vec![Kill, Kill, Pause, Pause];
    if place.to_database.is_some() || place.from_clients.is_some() {
        faults.extend([CutConnections, StallOpenConnections, StallAllConnections]);
        faults.extend([LoseReplies; 2]);
    }
    faults
}

pub(super) fn strike(
    place: &mut Place<'_>,
    fault: Fault,
    rng: &mut Rng,
    span: Duration,
) -> Result<String> {
    let target = place.process.plan.to_string();
    match fault {
        Pause => {
            place.process.signal(Signal::STOP)?;
            sleep(span)?;
            place.process.signal(Signal::CONT)?;
        }
        Kill => {
            // Once a server is dead, its port may become anybody's.
            place.from_clients.iter().for_each(Proxy::refuse);
            place.process.kill()?;
            sleep(span / 2)?;
            place.revive()?;
        }
        _ => {
            let links = [
                place.to_database.as_ref().map(|it| (it, &b"COMMIT"[..], "to the database")),
                place.from_clients.as_ref().map(|it| (it, &MARK_ON_THE_WIRE[..], "from clients")),
            ];
            let links = Vec::from_iter(links.into_iter().flatten());
            let (proxy, write, name) = rng.choice(links).expect("a place with connections");
            strike_link(proxy, write, fault, rng, span)?;
            return Ok(format!("{target}, {name}"));
        }
    }
    Ok(target)
}

fn strike_link(
    proxy: &Proxy,
    write: &[u8],
    fault: Fault,
    rng: &mut Rng,
    span: Duration,
) -> Result<()> {
    match fault {
        CutConnections => {
            proxy.refuse();
            proxy.cut();
        }
        StallOpenConnections => proxy.stall(),
        StallAllConnections => proxy.stall_all(),
        _ => {
            // The last cut waits for the next write, however late that comes.
            let start = Instant::now();
            loop {
                proxy.cut_after(write);
                if start.elapsed() > span {
                    return Ok(());
                }
                sleep(Duration::from_millis(5))?;
            }
        }
    }
    sleep(span)?;
    // What a stall held back either arrives late or is lost.
    if rng.bool() {
        proxy.cut();
    }
    proxy.resume();
    Ok(())
}
