//! The network that stands between the measured process and the database.

use std::fmt;
use std::time::Duration;

use anyhow::{Result, ensure};
use daytank_testkit::{Backend, Proxy, TestDatabase};

#[derive(Debug, clap::Args)]
pub(super) struct Network {
    /// Add this much to each round trip to the database, such as 500us or 2ms.
    #[arg(long, value_parser = latency)]
    latency: Option<Duration>,
    /// Limit each direction to this much a second, such as 100Mbit, 1Gbit or 20MB.
    #[arg(long, value_parser = bytes_per_second)]
    bandwidth: Option<u64>,
}

impl Network {
    pub(super) fn check(&self, backend: Backend) -> Result<()> {
        ensure!(
            self.is_direct() || backend != Backend::Sqlite,
            "--latency and --bandwidth need a database server, and SQLite is a file: \
             add --backend postgres, for example"
        );
        Ok(())
    }

    /// The URL to measure with, and the proxy behind it if there is one.
    pub(super) fn lay(&self, database: &TestDatabase) -> (Option<Proxy>, String) {
        if self.is_direct() {
            return (None, database.url().to_owned());
        }
        let (proxy, url) = database.proxy();
        proxy.set_latency(self.latency.unwrap_or_default());
        if let Some(rate) = self.bandwidth {
            proxy.set_bandwidth(rate);
        }
        (Some(proxy), url)
    }

    fn is_direct(&self) -> bool {
        self.latency.is_none() && self.bandwidth.is_none()
    }
}

impl fmt::Display for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("on the same machine")?;
        if !self.is_direct() {
            let latency = self.latency.unwrap_or_default();
            write!(f, ", behind a proxy that adds {latency:?} to each round trip")?;
        }
        match self.bandwidth {
            Some(rate) => write!(f, " and carries {} Mbit/s each way", rate as f64 * 8.0 / 1e6),
            None => Ok(()),
        }
    }
}

fn latency(text: &str) -> Result<Duration, String> {
    let latency = humantime::parse_duration(text).map_err(|error| error.to_string())?;
    if latency.as_secs() >= 10 { Err("it must be under 10s".into()) } else { Ok(latency) }
}

fn bytes_per_second(text: &str) -> Result<u64, String> {
    let bits = [("kbit", 1e3), ("Mbit", 1e6), ("Gbit", 1e9), ("kB", 8e3), ("MB", 8e6), ("GB", 8e9)];
    let rate = bits.into_iter().find_map(|(unit, bits)| {
        let amount = text.trim_end_matches("/s").strip_suffix(unit)?.trim().parse::<f64>().ok()?;
        Some(amount * bits / 8.0).filter(|rate| rate.is_finite() && *rate >= 1.0)
    });
    let expected = "expected a positive number and one of kbit, Mbit, Gbit, kB, MB or GB";
    rate.map(|rate| rate as u64).ok_or_else(|| expected.into())
}

#[test]
fn a_bandwidth_needs_a_unit_that_tells_bits_from_bytes() {
    let rates = ["100Mbit", "2.5 MB/s", "100", "100Mb", "0MB", "-1MB", "infMB"];
    let expected = [Some(12_500_000), Some(2_500_000), None, None, None, None, None];
    assert_eq!(rates.map(|text| bytes_per_second(text).ok()), expected);
}
