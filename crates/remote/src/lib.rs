//! Daytank's server and client. Use them through the `daytank` crate's features of those names.
//!
//! A client's table is an ordinary table cache whose source and change feed are a server. The
//! server answers from its own caches, and keeps nothing that another server would miss.

#![cfg(any(feature = "client", feature = "server"))]
// Each side uses half of the wire's helpers.
#![cfg_attr(not(all(feature = "client", feature = "server")), allow(dead_code))]

#[cfg(feature = "client")]
mod client;
mod crypto;
mod limits;
#[cfg(feature = "server")]
mod server;
mod wire;

#[cfg(feature = "client")]
pub use client::{Batch, BatchOutcome};
#[cfg(feature = "client")]
#[doc(hidden)]
pub use client::{Client, ClientSettings};
#[cfg(feature = "server")]
pub use server::{Access, RunningServer, Server};
#[cfg(feature = "server")]
#[doc(hidden)]
pub use server::{Host, ServerBuilder};
