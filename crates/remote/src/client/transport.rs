//! One request to one server.

use std::io::ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset};
use std::path::Path;
use std::time::Duration;

use daytank_model::{Error, ErrorKind, Result};
use serde_json::Value;
use ureq::http::{HeaderValue, Response, Uri};
use ureq::tls::{PemItem, RootCerts, TlsConfig};
use ureq::{Agent, Body, SendBody};

use super::ClientSettings;
use crate::limits::{self, REPLY_BYTES};
use crate::wire::{self, Fault, Reply};

/// A server that takes longer to accept a connection is passed over for the next.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a long poll may overrun before its server counts as silent.
const POLL_GRACE: Duration = Duration::from_secs(2);

pub(super) struct Transport {
    agent: Agent,
    authorization: Option<HeaderValue>,
    timeout: Duration,
}

/// Why no reply came.
pub(super) struct Failure {
    pub(super) fault: Fault,
    /// Whether the server may have acted on the request all the same.
    pub(super) may_have_run: bool,
}

impl Transport {
    pub(super) fn new(settings: &ClientSettings) -> Result<Self> {
        limits::check_timeout(settings.timeout)?;
        settings.token.as_deref().map(limits::check_token).transpose()?;
        let header = settings
            .token
            .as_ref()
            .and_then(|token| HeaderValue::try_from(format!("Bearer {token}")).ok());
        let authorization = header.map(|mut header| {
            header.set_sensitive(true);
            header
        });
        let roots =
            settings.root_certificates.as_deref().map_or(Ok(RootCerts::WebPki), read_roots)?;
        let tls = TlsConfig::builder().root_certs(roots);
        let tls = tls.unversioned_rustls_crypto_provider(crate::crypto::provider());
        // A limit on the whole call would cost a thread for each, to look the host up on.
        let limit = Some(settings.timeout);
        let config = Agent::config_builder()
            .tls_config(tls.build())
            .proxy(None)
            .max_redirects(0)
            .http_status_as_error(false)
            .max_idle_connections(64)
            .max_idle_connections_per_host(64)
            .timeout_connect(Some(CONNECT_TIMEOUT.min(settings.timeout)))
            .timeout_send_request(limit)
            .timeout_send_body(limit)
            .timeout_recv_response(limit)
            .timeout_recv_body(limit);
        Ok(Self { agent: config.build().into(), authorization, timeout: settings.timeout })
    }

    /// `held` is how long the server is asked to hold the request, if it is a long poll.
    pub(super) fn send(
        &self,
        server: &Uri,
        body: &[u8],
        held: Option<Duration>,
    ) -> Result<Reply, Failure> {
        let mut unsent = body;
        let mut response = self.post(server, &mut unsent, held);
        // A connection that was idle may have been closed, which says nothing of its server.
        if !unsent.is_empty() && response.as_ref().is_err_and(is_cut) {
            unsent = body;
            response = self.post(server, &mut unsent, held);
        }
        // No server acts on part of a body, so this one test covers every earlier step.
        let failed = |cause| failure(server, cause, unsent.is_empty());
        let response = response.map_err(failed)?;
        let status = response.status();
        let bytes = response
            .into_body()
            .into_with_config()
            .limit(REPLY_BYTES)
            .read_to_vec()
            .map_err(failed)?;
        if status.is_success() {
            return wire::decode(&bytes)
                .map_err(|error| Failure { fault: error.into(), may_have_run: true });
        }
        let body = serde_json::from_slice::<Value>(&bytes).unwrap_or_default();
        let fault = match (body["error"].as_str(), body["message"].as_str()) {
            (Some(kind), Some(message)) => Fault::new(kind, message),
            _ if status.is_server_error() => {
                Error::new(ErrorKind::Unavailable, format!("{server} answered {status}")).into()
            }
            _ => Error::new(
                ErrorKind::Configuration,
                format!("{server} answered {status}, as no Daytank server would"),
            )
            .into(),
        };
        Err(Failure { fault, may_have_run: status.is_server_error() && body["applied"] != false })
    }

    /// Takes the bytes off `body` as they go out.
    fn post(
        &self,
        server: &Uri,
        body: &mut &[u8],
        held: Option<Duration>,
    ) -> Result<Response<Body>, ureq::Error> {
        let mut request = self.agent.post(server).content_type(wire::CONTENT_TYPE);
        if let Some(authorization) = &self.authorization {
            request = request.header("authorization", authorization);
        }
        if let Some(held) = held {
            request = request
                .config()
                .timeout_recv_response(Some(held + POLL_GRACE.min(self.timeout)))
                .build();
        }
        request.header("content-length", body.len()).send(SendBody::from_reader(body))
    }
}

/// Where a server's URL takes calls.
pub(super) fn endpoint(url: &str) -> Result<Uri> {
    let uri = Uri::try_from(format!("{}{}", url.trim_end_matches('/'), wire::PATH)).ok();
    let is_plain = !url.contains(['@', '?', '#']);
    uri.filter(|uri| is_plain && matches!(uri.scheme_str(), Some("http" | "https")) && uri.host().is_some_and(|host| !host.is_empty()))
        .ok_or_else(|| {
            // The URL may hold a password, so it is not repeated.
            let message = "a server's URL must be http://host:port or https://host:port, with an optional path and no user or query";
            Error::new(ErrorKind::Configuration, message)
        })
}

fn is_cut(cause: &ureq::Error) -> bool {
    let cuts = [BrokenPipe, ConnectionAborted, ConnectionReset];
    matches!(cause, ureq::Error::Io(cause) if cuts.contains(&cause.kind()))
}

fn failure(server: &Uri, cause: ureq::Error, was_sent: bool) -> Failure {
    let is_late = was_sent && matches!(cause, ureq::Error::Timeout(_));
    let kind = if is_late { ErrorKind::Timeout } else { ErrorKind::Unavailable };
    let fault = Error::with_cause(kind, format!("no answer from {server}"), cause).into();
    Failure { fault, may_have_run: was_sent }
}

fn read_roots(path: &Path) -> Result<RootCerts> {
    let message = format!("cannot read a PEM certificate from {}", path.display());
    let text = std::fs::read(path)
        .map_err(|cause| Error::with_cause(ErrorKind::Configuration, &message, cause))?;
    let certificate =
        |item| if let Ok(PemItem::Certificate(found)) = item { Some(found) } else { None };
    let roots: Vec<_> = ureq::tls::parse_pem(&text).filter_map(certificate).collect();
    if roots.is_empty() {
        Err(Error::new(ErrorKind::Configuration, message))
    } else {
        Ok(RootCerts::new_with_certs(&roots))
    }
}
