//! The routes, and the checks that every request passes before its body is read.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::extract::{Request, State};
use axum::http::header::CONTENT_TYPE;
use axum::http::{Method, StatusCode};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Extension, Json, Router};
use daytank_model::{Error, ErrorKind};
use serde_json::json;
use tokio::time::{Instant, timeout, timeout_at};

use super::request::{Admitted, Refusal};
use super::{Core, json};
use crate::limits::{self, LONG_POLL, REQUEST_BYTES};
use crate::wire::{self, Call};

/// Set by a server that listens itself, when it starts to shut down. A mounted server has none.
pub(super) type Closing = Option<Arc<AtomicBool>>;

pub(super) fn router<S: Clone + Send + Sync + 'static>(
    core: Arc<Core>,
    closing: Closing,
) -> Router<S> {
    let on_loopback = closing.is_some();
    json::routes()
        .route(wire::PATH, post(move |Extension(admitted)| call(admitted, closing)))
        .route("/metrics", get(metrics))
        .route_layer(from_fn_with_state((core.clone(), on_loopback), guard))
        .route("/health", get(move || async move { health(&core) }))
        .with_state(())
}

async fn guard(
    State((core, on_loopback)): State<(Arc<Core>, bool)>,
    request: Request,
    next: Next,
) -> Response {
    core.requests.fetch_add(1, Relaxed);
    match admit(&core, on_loopback, request).await {
        Ok(request) => next.run(request).await,
        Err(refusal) => {
            core.refusals.fetch_add(1, Relaxed);
            refusal.unapplied().into_response()
        }
    }
}

async fn admit(core: &Arc<Core>, on_loopback: bool, request: Request) -> Result<Request, Refusal> {
    let (mut head, body) = request.into_parts();
    let access = core
        .gate
        .admit(&head.headers, on_loopback)
        .map_err(|error| Refusal::new(StatusCode::UNAUTHORIZED, error))?;
    // A web page cannot send these types to another site without that site's leave.
    let content_type =
        head.headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok()?.split(';').next());
    if head.method == Method::POST
        && !matches!(content_type, Some("application/json" | wire::CONTENT_TYPE))
    {
        let error =
            Error::new(ErrorKind::InvalidArgument, "the Content-Type must be application/json");
        return Err(Refusal::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, error));
    }
    let oversized = || Refusal::new(StatusCode::PAYLOAD_TOO_LARGE, limits::oversized());
    if body.size_hint().lower() > REQUEST_BYTES as u64 {
        return Err(oversized());
    }
    let permit = core.room.clone().try_acquire_owned().map_err(|_| {
        Error::new(ErrorKind::Unavailable, "the server has too many requests under way")
    })?;
    let body =
        timeout(core.timeout, axum::body::to_bytes(body, REQUEST_BYTES)).await.map_err(|_| {
            Refusal::new(
                StatusCode::REQUEST_TIMEOUT,
                Error::new(ErrorKind::Timeout, "the request's body did not arrive in time"),
            )
        })?;
    let body = body.map_err(|_| oversized())?;
    head.extensions.insert(Admitted::new(core.clone(), access, body, permit));
    Ok(Request::from_parts(head, Body::empty()))
}

async fn call(admitted: Admitted, closing: Closing) -> Result<Response, Refusal> {
    let core = &admitted.core;
    let arrived = core.host.manager().clock().now();
    let request: wire::Request = wire::decode(&admitted.body)?;
    if let Call::Listen { millis } = request.call {
        let deadline = Instant::now() + Duration::from_millis(millis).min(LONG_POLL);
        let mut changed = core.changed.subscribe();
        let is_closing = || closing.as_ref().is_some_and(|closing| closing.load(SeqCst));
        while !is_closing()
            && !core.has_news(&request)
            && timeout_at(deadline, changed.changed()).await.is_ok()
        {}
    }
    let reply =
        admitted.run(move |it| Ok(wire::encode(&it.core.reply(&request, it.access, arrived))?));
    Ok(([(CONTENT_TYPE, wire::CONTENT_TYPE)], reply.await?).into_response())
}

/// Open to anybody, as load balancers need, so it does not say what is wrong.
fn health(core: &Core) -> Response {
    let health = core.host.health();
    let status = if health.is_current() { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
    (
        status,
        Json(json!({"current": health.is_current(), "lag_ms": health.lag().as_millis() as u64})),
    )
        .into_response()
}

async fn metrics(Extension(admitted): Extension<Admitted>) -> Result<Response, Refusal> {
    let text = admitted.run(|Admitted { core, .. }| {
        let mut text = core.host.metrics()?;
        let counters = [
            ("requests", "Requests received.", &core.requests),
            (
                "refusals",
                "Requests and connections refused for their token or by a limit.",
                &core.refusals,
            ),
        ];
        for (name, help, count) in counters {
            let (name, count) = (format!("daytank_server_{name}_total"), count.load(Relaxed));
            let _ = writeln!(text, "# HELP {name} {help}\n# TYPE {name} counter\n{name} {count}");
        }
        Ok(text)
    });
    Ok(([(CONTENT_TYPE, "text/plain; version=0.0.4")], text.await?).into_response())
}
