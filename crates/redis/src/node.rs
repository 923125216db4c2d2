//! One server, and the idle connections to it.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use redis::{Client, Connection, ConnectionInfo, RedisResult};

/// A connection that was idle for longer is tested before it is used, since a write on one that the
/// server has closed could not be told from a write whose reply was lost.
const TRUSTED_FOR: Duration = Duration::from_secs(1);

const MOST_IDLE: usize = 16;

pub(crate) struct Node {
    pub(crate) server: ConnectionInfo,
    timeout: Duration,
    /// Whether it has to be part of a cluster. Any other server would answer for every set.
    is_member: bool,
    idle: Mutex<Vec<(Connection, Instant)>>,
}

impl Node {
    pub(crate) fn new(server: ConnectionInfo, timeout: Duration, is_member: bool) -> Self {
        Self { server, timeout, is_member, idle: Mutex::default() }
    }

    /// An idle connection or a new one. There is at most one for each calling thread.
    pub(crate) fn take(&self) -> RedisResult<Connection> {
        let idle = self.idle.lock().pop();
        if let Some((mut connection, since)) = idle {
            if since.elapsed() < TRUSTED_FOR || redis::cmd("PING").exec(&mut connection).is_ok() {
                return Ok(connection);
            }
            self.close_idle();
        }
        let mut connection =
            Client::open(self.server.clone())?.get_connection_with_timeout(self.timeout)?;
        connection.set_read_timeout(Some(self.timeout))?;
        connection.set_write_timeout(Some(self.timeout))?;
        if self.is_member {
            redis::cmd("CLUSTER").arg("KEYSLOT").arg("").exec(&mut connection)?;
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
