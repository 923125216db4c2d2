//! Decides who may call.

use std::net::IpAddr;

use axum::http::HeaderMap;
use axum::http::header::{AUTHORIZATION, HOST};
use axum::http::uri::Authority;
use daytank_model::{Error, ErrorKind, Result};
use subtle::ConstantTimeEq;

use crate::limits;

/// What a caller may do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Access {
    /// Read tables, named queries and metrics.
    ReadOnly,
    /// Also write, verify and reload tables, and run named operations.
    ReadWrite,
}

pub(super) struct Gate {
    tokens: Vec<(Padded, Access)>,
    anonymous: Option<Access>,
}

/// A token filled up with zeros, so that a comparison does not give its length away.
type Padded = [u8; 1024];

impl Gate {
    pub(super) fn new(tokens: Vec<(String, Access)>, anonymous: Option<Access>) -> Result<Self> {
        let mut gate = Self { tokens: Vec::new(), anonymous };
        for (token, access) in tokens {
            limits::check_token(&token)?;
            if gate.access_of(token.as_bytes()).is_some() {
                return Err(Error::new(ErrorKind::Configuration, "one token is given twice"));
            }
            gate.tokens.extend(padded(token.as_bytes()).map(|token| (token, access)));
        }
        Ok(gate)
    }

    /// Whether the application has said who may call.
    pub(super) fn is_decided(&self) -> bool {
        !self.tokens.is_empty() || self.anonymous.is_some()
    }

    pub(super) fn needs_token(&self) -> bool {
        !self.tokens.is_empty() && self.anonymous.is_none()
    }

    /// `on_loopback` says that the server itself listens, and so only there if no token is needed.
    pub(super) fn admit(&self, headers: &HeaderMap, on_loopback: bool) -> Result<Access> {
        let header = headers.get(AUTHORIZATION).map(|value| value.as_bytes());
        let token = header.and_then(|value| value.split_at_checked(7));
        let token = token.filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"Bearer "));
        let fault = match token.and_then(|(_, token)| self.access_of(token)) {
            Some(access) => return Ok(access),
            None if self.needs_token() => "the bearer token is missing or wrong",
            // A web page can have its own name resolve to loopback.
            None if on_loopback && !names_loopback(headers) => {
                "without a token, the server answers only to a loopback name"
            }
            None => return Ok(self.anonymous.unwrap_or(Access::ReadWrite)),
        };
        Err(Error::new(ErrorKind::Denied, fault))
    }

    /// Compares every byte of every token, whichever matches.
    fn access_of(&self, token: &[u8]) -> Option<Access> {
        let token = padded(token)?;
        let same = |known: &Padded| {
            known.iter().zip(&token).fold(0, |odd, (a, b)| odd | (a ^ b)).ct_eq(&0)
        };
        self.tokens.iter().fold(None, |found, (known, access)| {
            found.or(bool::from(same(known)).then_some(*access))
        })
    }
}

impl Access {
    pub(super) fn check_write(self, what: &str) -> Result<()> {
        match self {
            Self::ReadWrite => Ok(()),
            Self::ReadOnly => Err(Error::new(ErrorKind::Denied, format!("{what} is read-only"))),
        }
    }
}

/// No header can hold a zero byte, so different tokens stay different.
fn padded(token: &[u8]) -> Option<Padded> {
    let mut padded = [0; 1024];
    padded.get_mut(..token.len())?.copy_from_slice(token);
    Some(padded)
}

fn names_loopback(headers: &HeaderMap) -> bool {
    let authority = headers.get(HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
    authority.is_some_and(|authority| {
        let host = authority.host().trim_matches(['[', ']']);
        host.eq_ignore_ascii_case("localhost")
            || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
    })
}
