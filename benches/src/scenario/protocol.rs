//! What the command and its clients say to each other: lines of JSON, on standard input and output.
//!
//! Both ends are the same program, so the messages need no version.

use std::net::SocketAddr;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::measurements::Measurements;
use super::plan::Work;

/// Begins each line that is meant for the command, since a host's login scripts may print too.
pub(super) const MARK: &str = "@daytank:";

/// A client's first line of input. It holds the token, which a command line would show to others.
#[derive(Deserialize, Serialize)]
pub(super) struct Assignment {
    pub(super) server: SocketAddr,
    pub(super) token: String,
    pub(super) accounts: u32,
    pub(super) seed: u64,
    pub(super) work: Work,
}

/// A client's further lines of input. The end of its input ends the client at once.
#[derive(Deserialize, Serialize)]
pub(super) enum Order {
    Start,
    /// For background traffic: end the operation in hand, and report.
    Finish,
}

#[derive(Deserialize, Serialize)]
pub(super) enum Reply {
    Ready,
    /// This much more of the progress bar is done.
    Progress(u64),
    Done(Box<Measurements>),
}

pub(super) fn line(message: &impl Serialize) -> Result<String> {
    Ok(serde_json::to_string(message)? + "\n")
}
