//! Calls the script for one set, with what this process knows of that set.

use std::sync::LazyLock;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use daytank_model::{Error, ErrorKind, Result};
use redis::{FromRedisValue, Script, ScriptInvocation, Value};

use crate::errors::decode;
use crate::servers::Servers;

static SCRIPT: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("set.lua")));

/// The ends of a set's key names, in the order in which the script takes them.
const PARTS: [&str; 7] = ["head", "values", "metas", "uses", "expiries", "log", "versions"];

/// How often others may change the gate under one write.
const ATTEMPTS: usize = 16;

pub(crate) struct RedisSet {
    name: String,
    keys: [String; PARTS.len()],
    /// The position of the node that last had the set.
    home: AtomicUsize,
    /// The highest version seen. A server that never had it has lost writes.
    version: AtomicU64,
    /// A number that each write has to match. Changing it shuts out those that are still on their
    /// way, which could otherwise bring back a value that a later call replaced or removed.
    gate: AtomicU64,
    /// How many writes were given up on, and how many of those the gate has shut out.
    doubts: AtomicU64,
    settled: AtomicU64,
}

/// What a call does, and so what it has to wait for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Access {
    Poll,
    Read,
    Write,
}

pub(crate) type Arguments<'a> = &'a mut ScriptInvocation<'static>;

impl RedisSet {
    pub(crate) fn new(name: &str, home: usize) -> Self {
        // A brace in the name would end the hash tag, and could scatter the keys over a cluster.
        let escape = |byte: u8| match byte {
            b'_' | b'-' | b'.' => char::from(byte).to_string(),
            _ if byte.is_ascii_alphanumeric() => char::from(byte).to_string(),
            _ => format!("%{byte:02X}"),
        };
        let tag: String = name.bytes().map(escape).collect();
        Self {
            name: name.to_owned(),
            keys: PARTS.map(|part| format!("daytank:{{1:{tag}}}:{part}")),
            home: home.into(),
            version: 0.into(),
            gate: 0.into(),
            doubts: 0.into(),
            settled: 0.into(),
        }
    }

    /// Runs one of the script's operations, with the arguments that `add` gives it.
    pub(crate) fn call<T: FromRedisValue>(
        &self,
        servers: &Servers,
        access: Access,
        operation: &str,
        add: impl Fn(Arguments<'_>),
    ) -> Result<T> {
        if access != Access::Poll {
            self.settle(servers)?;
        }
        decode(self.run(servers, access, operation, &add)?)
    }

    fn settle(&self, servers: &Servers) -> Result<()> {
        let doubts = self.doubts.load(SeqCst);
        if self.settled.load(SeqCst) < doubts {
            self.run(servers, Access::Poll, "settle", &|_| ())?;
            self.settled.fetch_max(doubts, SeqCst);
        }
        Ok(())
    }

    fn run(
        &self,
        servers: &Servers,
        access: Access,
        operation: &str,
        add: &dyn Fn(Arguments<'_>),
    ) -> Result<Value> {
        for _ in 0..ATTEMPTS {
            let mut script = SCRIPT.prepare_invoke();
            script.key(&self.keys[..]).arg(operation);
            script.arg(self.version.load(SeqCst)).arg(self.gate.load(SeqCst));
            add(&mut script);
            let reply = servers.run(&self.home, &script, access != Access::Write);
            let reply = reply.inspect_err(|error| {
                self.doubts.fetch_add((error.kind() == ErrorKind::UnknownOutcome).into(), SeqCst);
            })?;
            let (version, gate, loss, is_shut_out, answer): (u64, u64, String, bool, Value) =
                decode(reply)?;
            self.version.fetch_max(version, SeqCst);
            self.gate.store(gate, SeqCst);
            if !loss.is_empty() {
                log::warn!("{:?}: the set is emptied, because Redis {loss}", self.name);
            }
            if !is_shut_out {
                return Ok(answer);
            }
        }
        let message = format!("other processes keep failing to write the set {:?}", self.name);
        Err(Error::new(ErrorKind::Unavailable, message))
    }
}
