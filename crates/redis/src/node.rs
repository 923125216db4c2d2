//! One server, and the idle connections to it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use redis::{Client, ConnectionInfo, ConnectionLike, RedisResult};

use crate::tls::{Roots, TlsConnection};

pub(crate) type Connection = Box<dyn ConnectionLike + Send>;

/// A connection that was idle for longer is tested before it is used, since a write on one that the
/// server has closed could not be told from a write whose reply was lost.
const TRUSTED_FOR: Duration = Duration::from_secs(1);

const MOST_IDLE: usize = 16;

pub(crate) struct Node {
    pub(crate) server: ConnectionInfo,
    timeout: Duration,
    /// Whether it has to be part of a cluster. Any other server would answer for every set.
    is_member: bool,
    /// The names that its certificate may have in place of its address.
    names: Vec<String>,
    roots: Arc<Roots>,
    idle: Mutex<Vec<(Connection, Instant)>>,
}

impl Node {
    pub(crate) fn new(server: ConnectionInfo, timeout: Duration, is_member: bool) -> Self {
        let (names, roots, idle) = Default::default();
        Self { server, timeout, is_member, names, roots, idle }
    }

    /// Also accepts a certificate for one of these names.
    pub(crate) fn also_named(self, names: Vec<String>, roots: Arc<Roots>) -> Self {
        Self { names, roots, ..self }
    }

    /// An idle connection or a new one. There is at most one for each calling thread.
    pub(crate) fn take(&self) -> RedisResult<Connection> {
        let idle = self.idle.lock().pop();
        if let Some((mut connection, since)) = idle {
            if since.elapsed() < TRUSTED_FOR || ping(&mut *connection).is_ok() {
                return Ok(connection);
            }
            self.close_idle();
        }
        let mut outcome = self.connect(None);
        for name in &self.names {
            // The client passes on only the text of rustls's error.
            if outcome.as_ref().is_err_and(|error| error.to_string().contains("not valid for name"))
            {
                outcome = self.connect(Some(name));
            }
        }
        outcome
    }

    fn connect(&self, name: Option<&str>) -> RedisResult<Connection> {
        let mut connection: Connection = if let Some(name) = name {
            Box::new(TlsConnection::open(&self.server, name, &self.roots, self.timeout)?)
        } else {
            let usual =
                Client::open(self.server.clone())?.get_connection_with_timeout(self.timeout)?;
            usual.set_read_timeout(Some(self.timeout))?;
            usual.set_write_timeout(Some(self.timeout))?;
            Box::new(usual)
        };
        if self.is_member {
            redis::cmd("CLUSTER").arg("KEYSLOT").arg("").exec(&mut *connection)?;
        }
        Ok(connection)
    }

    /// Takes back a connection whose last command was answered.
    pub(crate) fn give_back(&self, connection: Connection) {
        let mut idle = self.idle.lock();
        if idle.len() < MOST_IDLE {
            idle.push((connection, Instant::now()));
        }
    }

    /// When one connection has died or fallen silent, the rest usually have too.
    pub(crate) fn close_idle(&self) {
        self.idle.lock().clear();
    }
}

/// A server that cannot save refuses a ping, and yet serves reads.
pub(crate) fn ping(connection: &mut dyn ConnectionLike) -> RedisResult<()> {
    match redis::cmd("PING").exec(connection) {
        Err(error) if error.code() == Some("MISCONF") => Ok(()),
        outcome => outcome,
    }
}
