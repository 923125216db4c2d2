//! TLS to a node at one address, with its certificate checked for another name.
//!
//! A cluster announces IP addresses, which its certificates seldom have. The `redis` crate can check
//! only the address that it dials, or no name at all.

use std::io::{self, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use redis::{ConnectionAddr, ConnectionInfo, ConnectionLike, Parser, RedisResult, Value};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

/// The certificates to trust: those in some PEM text, or else the system's.
#[derive(Default)]
pub(crate) struct Roots {
    pem: Option<Vec<u8>>,
    config: OnceLock<Arc<ClientConfig>>,
}

pub(crate) struct TlsConnection {
    stream: StreamOwned<ClientConnection, TcpStream>,
    parser: Parser,
}

impl Roots {
    pub(crate) fn new(pem: Option<Vec<u8>>) -> Self {
        Self { pem, config: OnceLock::new() }
    }

    fn config(&self) -> Arc<ClientConfig> {
        let config = self.config.get_or_init(|| {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(match &self.pem {
                Some(pem) => CertificateDer::pem_slice_iter(pem).flatten().collect(),
                None => rustls_native_certs::load_native_certs().certs,
            });
            // The store's builder has made sure that there is a default provider.
            #[allow(deprecated)]
            let builder = ClientConfig::builder();
            Arc::new(builder.with_root_certificates(roots).with_no_client_auth())
        });
        config.clone()
    }
}

impl TlsConnection {
    pub(crate) fn open(
        server: &ConnectionInfo,
        name: &str,
        roots: &Roots,
        timeout: Duration,
    ) -> RedisResult<Self> {
        let mut socket = Err(io::ErrorKind::AddrNotAvailable.into());
        if let ConnectionAddr::TcpTls { host, port, .. } = server.addr() {
            for address in (&**host, *port).to_socket_addrs()? {
                socket =
                    socket.or_else(|_: io::Error| TcpStream::connect_timeout(&address, timeout));
            }
        }
        let socket = socket?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(timeout))?;
        socket.set_write_timeout(Some(timeout))?;
        let name = ServerName::try_from(name.to_owned()).map_err(io::Error::other)?;
        let tls = ClientConnection::new(roots.config(), name).map_err(io::Error::other)?;
        let mut connection = Self { stream: StreamOwned::new(tls, socket), parser: Parser::new() };
        let login = server.redis_settings();
        if let Some(password) = login.password() {
            redis::cmd("AUTH").arg(login.username()).arg(password).exec(&mut connection)?;
        }
        if login.db() != 0 {
            redis::cmd("SELECT").arg(login.db()).exec(&mut connection)?;
        }
        Ok(connection)
    }
}

impl ConnectionLike for TlsConnection {
    fn req_packed_command(&mut self, command: &[u8]) -> RedisResult<Value> {
        self.stream.write_all(command).and_then(|()| self.stream.flush())?;
        self.parser.parse_value(&mut self.stream)
    }

    fn req_packed_commands(&mut self, _: &[u8], _: usize, _: usize) -> RedisResult<Vec<Value>> {
        Err(io::Error::from(io::ErrorKind::Unsupported).into())
    }

    fn supports_pipelining(&self) -> bool {
        false
    }

    fn get_db(&self) -> i64 {
        0
    }

    fn check_connection(&mut self) -> bool {
        redis::cmd("PING").exec(self).is_ok()
    }

    /// A connection that has failed is dropped, and never asked.
    fn is_open(&self) -> bool {
        true
    }
}
