use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use daytank_model::{Error, ErrorKind, Result};
use redis::io::tcp::TcpSettings;
use redis::{Client, ConnectionAddr, ConnectionInfo, IntoConnectionInfo, TlsCertificates};

use crate::RedisStore;
use crate::servers::Servers;
use crate::tls::Roots;

/// The settings of a [`RedisStore`].
#[derive(Clone)]
#[must_use = "a builder does nothing until `open` is called"]
pub struct RedisStoreBuilder {
    urls: Vec<String>,
    password: Option<String>,
    root_certificates: Option<Vec<u8>>,
    timeout: Duration,
}

impl RedisStore {
    /// Starts to open a store with settings other than the defaults.
    pub fn builder() -> RedisStoreBuilder {
        let timeout = Duration::from_secs(5);
        RedisStoreBuilder { urls: Vec::new(), password: None, root_certificates: None, timeout }
    }
}

impl RedisStoreBuilder {
    /// Adds a `redis://user:password@host:port/database` URL, or a `rediss://` one for TLS. One node
    /// of a cluster leads to the others; with more, the store opens while some are down.
    pub fn url(mut self, url: impl Into<String>) -> Self {
        self.urls.push(url.into());
        self
    }

    /// Uses this password in place of a URL's.
    pub fn password(mut self, password: impl Into<String>) -> Self {
        self.password = Some(password.into());
        self
    }

    /// Trusts the certificates in this PEM text, in place of the system's.
    pub fn root_certificates_pem(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.root_certificates = Some(pem.into());
        self
    }

    /// Waits this long for a connection, and for a server that has fallen silent. The default is
    /// 5 seconds.
    pub fn timeout(mut self, limit: Duration) -> Self {
        self.timeout = limit;
        self
    }

    /// Connects, and finds out whether the server is part of a cluster.
    pub fn open(self) -> Result<Arc<RedisStore>> {
        let (seeds, roots) = (self.seeds()?, Roots::new(self.root_certificates));
        Ok(Arc::new(RedisStore::new(Servers::discover(seeds, self.timeout, roots)?)))
    }

    /// Finds what is wrong with the settings, without connecting.
    #[doc(hidden)]
    pub fn check(&self) -> Result<()> {
        self.seeds().map(drop)
    }

    fn seeds(&self) -> Result<Vec<ConnectionInfo>> {
        if !(Duration::from_millis(1)..=Duration::from_secs(86_400)).contains(&self.timeout) {
            return Err(wrong("the Redis timeout must be from a millisecond to a day"));
        }
        self.urls.iter().map(|url| self.seed(url)).collect()
    }

    fn seed(&self, url: &str) -> Result<ConnectionInfo> {
        // Such a URL can parse, with a piece of the password for its host or port.
        let rest = url.split_once("://").map_or(url, |(_, rest)| rest);
        if rest.split_once(['/', '?', '#']).is_some_and(|(_, tail)| tail.contains('@')) {
            return Err(wrong("in a Redis URL's password, write / ? and # as %2F %3F and %23"));
        }
        let mut seed = url.into_connection_info().map_err(|_| {
            wrong(
                "a Redis URL must be like redis://user:password@host:6379/0, or start with rediss",
            )
        })?;
        if let Some(password) = &self.password {
            let settings = seed.redis_settings().clone().set_password(password);
            seed = seed.set_redis_settings(settings);
        }
        let seed = seed.set_tcp_settings(TcpSettings::default().set_nodelay(true));
        let uses_tls = matches!(seed.addr(), ConnectionAddr::TcpTls { .. });
        if uses_tls {
            // Without a default, rustls panics in a program that has two providers compiled in.
            // Ring is deprecated only for its lack of a post-quantum key exchange.
            #[allow(deprecated)]
            let _ = rustls::crypto::ring::default_provider().install_default();
        }
        match self.root_certificates.clone() {
            None => Ok(seed),
            Some(_) if !uses_tls => Err(wrong("root certificates need a rediss:// URL")),
            root_cert => {
                Client::build_with_tls(seed, TlsCertificates { client_tls: None, root_cert })
                    .map(|client| client.get_connection_info().clone())
                    .map_err(|_| wrong("the root certificates for Redis are not valid PEM"))
            }
        }
    }
}

fn wrong(message: &str) -> Error {
    Error::new(ErrorKind::Configuration, message)
}

impl fmt::Debug for RedisStoreBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisStoreBuilder").field("timeout", &self.timeout).finish_non_exhaustive()
    }
}
