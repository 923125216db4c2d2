//! Runs a server alone: accepts connections, and drains them at the end.

use std::net::{SocketAddr, TcpListener, ToSocketAddrs};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::thread::JoinHandle;
use std::time::Duration;

use axum::Router;
use daytank_model::{Error, ErrorKind, Result};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::graceful::{GracefulShutdown, Watcher};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::runtime::Handle;
use tokio::sync::{Notify, Semaphore};
use tokio::time::{sleep, timeout};
use tokio_io_timeout::TimeoutStream;

use super::{Core, routes};

const TOO_MANY: &[u8] =
    b"HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\ncontent-length: 87\r\n\r\n\
    {\"applied\":false,\"error\":\"unavailable\",\"message\":\"the server has too many connections\"}";

/// A server that is listening. Dropping it shuts it down.
#[derive(Debug)]
#[must_use = "the server stops when this is dropped"]
pub struct RunningServer {
    address: SocketAddr,
    runtime: Handle,
    stop: Arc<Notify>,
    thread: Option<JoinHandle<()>>,
}

impl RunningServer {
    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Stops accepting, and waits for the requests under way, up to the server's timeout.
    pub fn shutdown(self) {}

    /// Serves until Ctrl-C or `SIGTERM`, and then shuts down. It also does if it cannot wait for those.
    pub fn run_until_signal(self) -> Result<()> {
        let (sender, outcome) = std::sync::mpsc::channel();
        self.runtime.spawn(async move { sender.send(signal().await) });
        let outcome = outcome.recv().map_err(std::io::Error::other).and_then(|outcome| outcome);
        outcome.map_err(|cause| {
            Error::with_cause(ErrorKind::Unavailable, "cannot wait for a signal", cause)
        })
    }
}

impl Drop for RunningServer {
    fn drop(&mut self) {
        self.stop.notify_one();
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

pub(super) fn start(core: Arc<Core>, address: &str) -> Result<RunningServer> {
    let failed = |cause| {
        Error::with_cause(ErrorKind::Configuration, format!("cannot listen on {address}"), cause)
    };
    let addresses: Vec<_> = match address.parse::<u16>() {
        Ok(port) => vec![([127, 0, 0, 1], port).into()],
        Err(_) => address.to_socket_addrs().map_err(failed)?.collect(),
    };
    if !core.gate.needs_token() && addresses.iter().any(|address| !address.ip().is_loopback()) {
        let message = format!("{address} is not loopback, so every caller must need a token");
        return Err(Error::new(ErrorKind::Configuration, message));
    }
    let listener = TcpListener::bind(&*addresses).map_err(failed)?;
    let address =
        listener.set_nonblocking(true).and_then(|()| listener.local_addr()).map_err(failed)?;
    // The runtime lives and ends on a thread of its own, so the caller may be inside another.
    let (stop, (started, handle)) = (Arc::new(Notify::new()), std::sync::mpsc::channel());
    let stopped = stop.clone();
    let run = move || {
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .enable_all()
            .thread_name("daytank-server")
            .build()?;
        let listener = runtime.block_on(async { tokio::net::TcpListener::from_std(listener) })?;
        Ok((runtime, listener))
    };
    let serve = move || match run() {
        Ok((runtime, listener)) => {
            let _ = started.send(Ok(runtime.handle().clone()));
            let accepting = runtime.spawn(accept(core.clone(), listener, stopped));
            let _ = runtime.block_on(accepting);
            runtime.shutdown_timeout(core.timeout);
        }
        Err(cause) => drop(started.send(Err(cause))),
    };
    let thread =
        std::thread::Builder::new().name("daytank-listener".into()).spawn(serve).map_err(failed)?;
    let runtime =
        handle.recv().map_err(std::io::Error::other).and_then(|handle| handle).map_err(failed)?;
    log::info!("serving on {address}");
    Ok(RunningServer { address, runtime, stop, thread: Some(thread) })
}

async fn accept(core: Arc<Core>, listener: tokio::net::TcpListener, stop: Arc<Notify>) {
    let closing = Arc::new(AtomicBool::new(false));
    let router: Router = routes::router(core.clone(), Some(closing.clone()));
    let (open, room) = (GracefulShutdown::new(), Arc::new(Semaphore::new(core.max_connections)));
    loop {
        let accepted = tokio::select! {
            accepted = listener.accept() => accepted,
            () = stop.notified() => break,
        };
        match (accepted, room.clone().try_acquire_owned()) {
            (Ok((stream, _)), Ok(permit)) => {
                let connection = connect(core.clone(), router.clone(), stream, open.watcher());
                tokio::spawn(async move { (connection.await, permit) });
            }
            (Ok((stream, _)), Err(_)) => {
                core.refusals.fetch_add(1, Relaxed);
                if let (None, Ok(mut stream)) = (&core.tls, stream.into_std()) {
                    let _ = std::io::Write::write(&mut stream, TOO_MANY);
                }
            }
            (Err(error), _) => {
                // Most likely the process is out of file descriptors, which time may cure.
                log::warn!("cannot accept a connection: {error}");
                sleep(Duration::from_millis(100)).await;
            }
        }
    }
    drop(listener);
    closing.store(true, SeqCst);
    core.changed.send_replace(());
    let _ = timeout(core.timeout, open.shutdown()).await;
}

async fn connect(core: Arc<Core>, router: Router, stream: TcpStream, watcher: Watcher) {
    let _ = stream.set_nodelay(true);
    let mut stream = TimeoutStream::new(stream);
    stream.set_write_timeout(Some(core.timeout));
    let stream = Box::pin(stream);
    match &core.tls {
        None => speak_http(&core, router, stream, watcher).await,
        Some(tls) => match timeout(core.timeout, tls.accept(stream)).await {
            Ok(Ok(stream)) => speak_http(&core, router, stream, watcher).await,
            _ => log::debug!("a TLS handshake failed"),
        },
    }
}

async fn speak_http(
    core: &Core,
    router: Router,
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    watcher: Watcher,
) {
    let mut http = hyper::server::conn::http1::Builder::new();
    // The wait for a header also ends connections that are idle.
    http.timer(TokioTimer::new()).header_read_timeout(core.timeout);
    let _ = watcher
        .watch(http.serve_connection(TokioIo::new(stream), TowerToHyperService::new(router)))
        .await;
}

async fn signal() -> std::io::Result<()> {
    #[cfg(unix)]
    {
        use tokio::signal::unix::{SignalKind, signal};
        let mut terminate = signal(SignalKind::terminate())?;
        tokio::select! {
            _ = terminate.recv() => Ok(()),
            interrupted = tokio::signal::ctrl_c() => interrupted,
        }
    }
    #[cfg(not(unix))]
    tokio::signal::ctrl_c().await
}
