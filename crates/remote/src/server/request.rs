//! What every route is given, and what it may answer in place of a result.

use std::sync::Arc;

use axum::Json;
use axum::body::Bytes;
use axum::http::header::WWW_AUTHENTICATE;
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use daytank_model::{Error, ErrorKind};
use serde_json::{Value, json};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::timeout;

use super::Core;
use super::gate::Access;
use crate::wire::Fault;

/// A request that was let in.
#[derive(Clone)]
pub(super) struct Admitted {
    pub(super) core: Arc<Core>,
    pub(super) access: Access,
    pub(super) body: Bytes,
    _permit: Arc<OwnedSemaphorePermit>,
}

/// An error as a response.
pub(super) struct Refusal {
    pub(super) status: StatusCode,
    pub(super) body: Value,
}

impl Admitted {
    pub(super) fn new(
        core: Arc<Core>,
        access: Access,
        body: Bytes,
        permit: OwnedSemaphorePermit,
    ) -> Self {
        Self { core, access, body, _permit: Arc::new(permit) }
    }

    /// Runs blocking work. It goes on to its end if the caller leaves or the time runs out.
    pub(super) async fn run<T: Send + 'static>(
        self,
        work: impl FnOnce(&Self) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Refusal> {
        let limit = self.core.timeout;
        timeout(limit, self.run_to_the_end(work)).await.unwrap_or_else(|_| {
            let message = format!("the server did not finish within {limit:?}, though it may yet");
            Err(Error::new(ErrorKind::Timeout, message).into())
        })
    }

    /// The same with no time limit but that on each statement.
    pub(super) async fn run_to_the_end<T: Send + 'static>(
        self,
        work: impl FnOnce(&Self) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Refusal> {
        tokio::task::spawn_blocking(move || work(&self)).await.unwrap_or_else(|_| {
            Err(Error::new(ErrorKind::Panicked, "the request panicked on the server").into())
        })
    }
}

impl Refusal {
    pub(super) fn new(status: StatusCode, error: Error) -> Self {
        Self { status, ..error.into() }
    }

    /// Says that the request had no effect and will have none, which a 5xx leaves open.
    pub(super) fn unapplied(mut self) -> Self {
        self.body["applied"] = false.into();
        self
    }
}

impl From<Fault> for Refusal {
    fn from(fault: Fault) -> Self {
        let status =
            StatusCode::from_u16(fault.status()).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let refusal =
            Self { status, body: json!({"error": *fault.kind, "message": *fault.message}) };
        if fault.is_final { refusal.unapplied() } else { refusal }
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Fault::from(error).into()
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let mut response = (self.status, Json(self.body)).into_response();
        if self.status == StatusCode::UNAUTHORIZED {
            response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response
    }
}
