//! Finds the server that has a set.
//!
//! Each set lives in one slot, so following redirections is all the routing that a cluster needs.
//! The `redis` crate's cluster client would also send a write again after losing its reply.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use daytank_model::{Error, ErrorKind, Result};
use parking_lot::RwLock;
use redis::{ConnectionAddr, ConnectionInfo, RedisError, RedisResult, ScriptInvocation, Value};

use crate::errors::{code, decode, failed};
use crate::node::{Node, ping};
use crate::tls::Roots;

/// The pause before asking again for a slot that is on its way to another node.
const PAUSE: Duration = Duration::from_millis(20);

pub(crate) struct Servers {
    /// It only grows, so a set can remember its node by position.
    nodes: RwLock<Vec<Arc<Node>>>,
    /// The position of the node that last answered.
    responsive: AtomicUsize,
    timeout: Duration,
    /// The hosts of the `rediss` URLs. A certificate for one of them is the cluster's own.
    tls_names: Vec<String>,
    roots: Arc<Roots>,
}

impl Servers {
    pub(crate) fn discover(
        seeds: Vec<ConnectionInfo>,
        timeout: Duration,
        roots: Roots,
    ) -> Result<Self> {
        let mut failure = Error::new(ErrorKind::Configuration, "no Redis URL is set");
        for (at, seed) in seeds.iter().enumerate() {
            let slots = match slots(&Node::new(seed.clone(), timeout, false)) {
                Ok(slots) => slots,
                Err(error) => {
                    failure = failed(seed, &error);
                    continue;
                }
            };
            if slots.is_none() && seeds.len() > 1 {
                let message = format!(
                    "several Redis URLs must name nodes of one cluster, and {} is none",
                    seed.addr()
                );
                return Err(Error::new(ErrorKind::Configuration, message));
            }
            let node = |seed: &ConnectionInfo| Node::new(seed.clone(), timeout, slots.is_some());
            let nodes = RwLock::new(seeds.iter().map(node).map(Arc::new).collect());
            let tls_names = seeds.iter().filter_map(|seed| match seed.addr() {
                ConnectionAddr::TcpTls { host, .. } => Some(host.clone()),
                _ => None,
            });
            let (tls_names, roots) = (tls_names.collect(), Arc::new(roots));
            let servers = Self { nodes, responsive: at.into(), timeout, tls_names, roots };
            for range in slots.map_or(Ok(Vec::new()), decode::<Vec<Vec<Value>>>)? {
                // After a range's bounds come its primary and its replicas.
                for member in range.into_iter().skip(2) {
                    let fields = decode::<Vec<Value>>(member)?;
                    let (host, port): (Option<String>, u16) =
                        decode(Value::Array(fields.iter().take(2).cloned().collect()))?;
                    let more = fields.into_iter().nth(3).map(decode::<HashMap<String, String>>);
                    let name = more.and_then(|more| more.ok()?.remove("hostname"));
                    servers.locate(seed, &host.unwrap_or_default(), port, name);
                }
            }
            return Ok(servers);
        }
        Err(failure)
    }

    /// The position of the node at which to start looking for a set.
    pub(crate) fn responsive(&self) -> usize {
        self.responsive.load(Relaxed)
    }

    /// Runs a script on the node at `home`, or on the one that has its keys now. A script that is not
    /// `repeatable` runs at most once, and fails with `UnknownOutcome` if it may have run.
    pub(crate) fn run(
        &self,
        home: &AtomicUsize,
        script: &ScriptInvocation<'_>,
        mut repeatable: bool,
    ) -> Result<Value> {
        let (start, mut at, mut down) = (Instant::now(), home.load(Relaxed), Vec::new());
        let (is_write, mut redirections) = (!repeatable, 0);
        loop {
            let node = self.nodes.read()[at].clone();
            let mut connection = match node.take() {
                Ok(connection) => connection,
                Err(error) => {
                    // Another node will say who has the slot, which may be a replica by now.
                    let error = failed(&node.server, &error);
                    down.push((at, error.clone()));
                    at = self.pass_over(home, at);
                    if start.elapsed() >= self.timeout || down.iter().any(|it| it.0 == at) {
                        return Err(error);
                    }
                    continue;
                }
            };
            let error = match script.invoke::<Value>(&mut *connection) {
                Ok(reply) => {
                    node.give_back(connection);
                    home.store(at, Relaxed);
                    self.responsive.store(at, Relaxed);
                    return Ok(reply);
                }
                Err(error) => error,
            };
            let failure = failed(&node.server, &error);
            if error.code().is_none() {
                node.close_idle();
                if std::mem::take(&mut repeatable) && !error.is_timeout() {
                    continue;
                }
                self.pass_over(home, at);
                return Err(if is_write { in_doubt(failure) } else { failure });
            }
            // The name of a server that has become a replica may lead to another by now.
            if code(&error) == Some("READONLY") {
                node.close_idle();
                return Err(failure);
            }
            node.give_back(connection);
            let Some(next) = self.next_try(&node, at, &error) else {
                // Other refusals, such as that of a full server, come from the node that has the set.
                if matches!(code(&error), Some("CLUSTERDOWN" | "LOADING" | "MASTERDOWN")) {
                    self.pass_over(home, at);
                }
                return Err(failure);
            };
            if let Some((_, error)) = down.iter().find(|it| it.0 == next) {
                return Err(error.clone());
            }
            redirections += 1;
            if next == at || redirections > 3 {
                if start.elapsed() >= self.timeout {
                    return Err(failure);
                }
                std::thread::sleep(PAUSE);
            }
            at = next;
        }
    }

    /// Where to send a script that the node at `at` has declined to run.
    fn next_try(&self, node: &Node, at: usize, error: &RedisError) -> Option<usize> {
        match error.code()? {
            "MOVED" => error.redirect_node().map(|(address, _)| address).and_then(|address| {
                let (host, port) = address.rsplit_once(':')?;
                Some(self.locate(&node.server, host, port.parse().ok()?, None))
            }),
            // While a slot moves, neither node need have all of a set's keys.
            "ASK" | "TRYAGAIN" => Some(at),
            _ => None,
        }
    }

    fn pass_over(&self, home: &AtomicUsize, at: usize) -> usize {
        let next = (at + 1) % self.nodes.read().len();
        home.store(next, Relaxed);
        let _ = self.responsive.compare_exchange(at, next, Relaxed, Relaxed);
        next
    }

    /// The position of a node that `teller` named, which is reached with the same credentials.
    fn locate(
        &self,
        teller: &ConnectionInfo,
        new_host: &str,
        new_port: u16,
        name: Option<String>,
    ) -> usize {
        let mut address = teller.addr().clone();
        if let ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } =
            &mut address
        {
            // A node that does not know its own address leaves it out.
            if !["", "?"].contains(&new_host) {
                *host = new_host.trim_matches(['[', ']']).to_owned();
            }
            *port = new_port;
        }
        let mut nodes = self.nodes.write();
        nodes.iter().position(|node| *node.server.addr() == address).unwrap_or_else(|| {
            let names = self.tls_names.iter().cloned().chain(name).collect();
            let node = Node::new(teller.clone().set_addr(address), self.timeout, true);
            nodes.push(Arc::new(node.also_named(names, self.roots.clone())));
            nodes.len() - 1
        })
    }
}

/// The cluster's map, or `None` if the server will not give one.
fn slots(node: &Node) -> RedisResult<Option<Value>> {
    let mut connection = node.take()?;
    ping(&mut *connection)?;
    match redis::cmd("CLUSTER").arg("SLOTS").query(&mut *connection) {
        Err(error) if matches!(error.code(), Some("ERR" | "NOPERM")) => Ok(None),
        reply => reply.map(Some),
    }
}

fn in_doubt(cause: Error) -> Error {
    Error::with_cause(
        ErrorKind::UnknownOutcome,
        "the write may or may not have taken effect",
        cause,
    )
}

impl std::fmt::Debug for Servers {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let nodes = self.nodes.read();
        f.debug_list().entries(nodes.iter().map(|node| node.server.addr().to_string())).finish()
    }
}
