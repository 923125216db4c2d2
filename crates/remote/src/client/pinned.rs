use std::any::Any;
use std::sync::Arc;

use daytank_model::{Result, Row};

use super::servers::Servers;
use super::unexpected;
use crate::wire::{Answer, Call, Fault, Model};

/// A view that a server keeps for this client.
pub(super) struct Pinned {
    servers: Arc<Servers>,
    pin: u64,
    /// Each topic, and why the view lacks it, if it does.
    topics: Vec<(String, Option<Fault>)>,
}

impl Pinned {
    pub(super) fn new(
        servers: Arc<Servers>,
        pin: u64,
        topics: Vec<(String, Option<Fault>)>,
    ) -> Self {
        Self { servers, pin, topics }
    }

    /// See [`daytank_model::RowSource::frozen_rows`].
    pub(super) fn rows<R: Row>(
        reader: &dyn Any,
        model: &Model<R>,
        keys: &[R::Key],
    ) -> Result<Vec<Arc<R>>> {
        let Self { servers, pin, topics } = reader.downcast_ref().ok_or_else(unexpected)?;
        match &topics.iter().find(|(topic, _)| *topic == model.topic).ok_or_else(unexpected)?.1 {
            Some(fault) => return Err(fault.to_error()),
            None if keys.is_empty() => return Ok(Vec::new()),
            None => {}
        }
        let (topic, keys) = (model.topic.as_str().into(), model.pack_keys(keys)?);
        match servers.read(Call::ReadPinned { pin: *pin, topic, keys }, &[]).outcome {
            Ok(Answer::Bytes(rows)) => model.unpack_rows(&rows),
            Ok(_) => Err(unexpected()),
            Err(fault) => Err(fault.to_error()),
        }
    }
}
