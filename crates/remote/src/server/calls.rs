//! Answers a client's calls. Everything here may block.

use std::sync::Arc;
use std::time::Duration;

use daytank_model::{Clock, Error, ErrorKind, Moment, Result};

use super::Core;
use super::gate::Access;
use super::journal::as_author;
use super::table::Served;
use crate::limits;
use crate::wire::{
    Answer, Attempt, Batch, Bytes, Call, Fault, Format, Outcome, Reply, Request, Text, Verb,
};

impl Core {
    pub(super) fn reply(
        self: &Arc<Self>,
        request: &Request,
        access: Access,
        arrived: Moment,
    ) -> Reply {
        if (self.is_stranger(request) || matches!(request.call, Call::Sync))
            && let Err(error) = self.host.manager().sync()
        {
            return Reply { server: None, news: Vec::new(), outcome: Err(error.into()) };
        }
        let outcome = self.answer(request, access);
        // An operation can change any row, and its caller must not read an older one afterwards.
        if matches!(request.call, Call::Operation { .. })
            && outcome.is_ok()
            && !request.following.is_empty()
            && self.host.manager().sync().is_err()
        {
            return Reply { server: None, news: Vec::new(), outcome };
        }
        Reply { server: Some(self.run), news: self.news(request, arrived), outcome }
    }

    fn answer(self: &Arc<Self>, request: &Request, access: Access) -> Outcome {
        match &request.call {
            Call::Listen { .. } | Call::Sync => Ok(Answer::Nothing),
            Call::Describe { topic } => Ok(self.table(topic)?.describe()),
            Call::Read { topic, max_staleness_micros, read } => {
                Ok(self.table(topic)?.read(read, Duration::from_micros(*max_staleness_micros))?)
            }
            Call::Query { name, max_staleness_micros, input } => {
                let query = named(&self.queries, "query", name)?;
                let lag = self.host.manager().health().lag();
                if lag + Clock::RESOLUTION > Duration::from_micros(*max_staleness_micros) {
                    self.host.manager().sync()?;
                }
                Ok(Answer::Bytes(Bytes(query(Format::MessagePack, input)?)))
            }
            Call::Batch { attempt, batch } => {
                as_author(Some(request.client), || self.write(access, *attempt, batch, false))
            }
            Call::Operation { attempt, name, input } => {
                self.operate(access, *attempt, name, Format::MessagePack, input)
            }
            Call::Pin { pin } => Ok(self.pin(request, *pin)?),
            Call::ReadPinned { pin, topic, keys } => {
                let view = self.pins.get(request.client, *pin)?;
                Ok(Answer::Bytes(self.table(topic)?.read_in(&view, keys)?))
            }
        }
    }

    /// A table that is loading is not waited for, since the client's leases are running.
    fn pin(&self, request: &Request, pin: u64) -> Result<Answer> {
        let view = self.host.manager().view_within(Duration::ZERO)?;
        let fault = |(topic, _): &(Text, _)| {
            let cause = self.table(topic).and_then(|table| table.read_in(&view, &[])).err()?;
            Some(Error::new(cause.kind(), format!("on the server, {}", cause.chain())).into())
        };
        let faults = request.following.iter().map(fault).collect();
        self.pins.set(request.client, pin, view);
        Ok(Answer::Pinned(faults))
    }

    pub(super) fn operate(
        self: &Arc<Self>,
        access: Access,
        attempt: Attempt,
        name: &str,
        format: Format,
        input: &[u8],
    ) -> Outcome {
        access.check_write("the token")?;
        let operation = named(&self.operations, "operation", name)?;
        self.once(attempt, |transaction| {
            Ok(Answer::Bytes(Bytes(operation(transaction, format, input)?)))
        })
    }

    /// With `edits_are_json`, a step that edits a row has some of its fields in JSON.
    pub(super) fn write(
        self: &Arc<Self>,
        access: Access,
        attempt: Attempt,
        batch: &Batch,
        edits_are_json: bool,
    ) -> Outcome {
        access.check_write("the token")?;
        limits::check_batch(batch.steps.iter().filter(|step| step.1 != Verb::Expect).count())?;
        let tables =
            batch.topics.iter().map(|topic| self.table(topic)).collect::<Result<Vec<_>>>()?;
        let mut parts = tables
            .iter()
            .map(|table| table.writes(self.allows_writes_outside_filters))
            .collect::<Result<Vec<_>>>()?;
        let is_json = |verb: Verb| edits_are_json && verb.is_edit();
        self.once(attempt, |transaction| {
            let (mut statements, mut number) = (0, 0);
            for run in batch.steps.chunk_by(|a, b| (a.0, a.1) == (b.0, b.1) && !is_json(a.1)) {
                let (at, verb) = (usize::from(run[0].0), run[0].1);
                let part = parts
                    .get_mut(at)
                    .ok_or_else(|| Error::new(ErrorKind::Encoding, "a write names no table"))?;
                number += run.len();
                let applied = if is_json(verb) {
                    part.apply_json(transaction, verb, &run[0].2).map_err(|error| {
                        match error.kind() {
                            ErrorKind::Encoding => in_write(number, error),
                            _ => error,
                        }
                    })
                } else {
                    part.apply(transaction, verb, &mut run.iter().map(|step| &step.2))
                };
                applied.map_err(|error| Fault {
                    conflict: tables[at].conflict(&error).map(|row| (run[0].0, row)),
                    ..error.into()
                })?;
                statements += usize::from(verb != Verb::Expect);
            }
            transaction.seal(statements > 1)?;
            Ok(Answer::Written(
                parts.iter().map(|part| part.finish(transaction)).collect::<Result<_>>()?,
            ))
        })
    }

    pub(super) fn table(&self, topic: &str) -> Result<&dyn Served> {
        if let Some(table) = self.tables.iter().find(|table| table.topic() == topic) {
            return Ok(&**table);
        }
        let table = self.table_named(topic.split('\0').next().unwrap_or_default())?;
        let message = format!(
            "the client's row type for {:?} differs from the server's, which is {}",
            table.name(),
            table.description()
        );
        Err(Error::new(ErrorKind::Schema, message))
    }

    /// The first model of a table that was registered.
    pub(super) fn table_named(&self, name: &str) -> Result<&dyn Served> {
        self.tables
            .iter()
            .find(|table| table.name() == name)
            .map(|table| &**table)
            .ok_or_else(|| unknown("table", name))
    }
}

pub(super) fn in_write(number: usize, cause: Error) -> Error {
    Error::with_cause(cause.kind(), format!("write {number}"), cause)
}

pub(super) fn named<'a, T>(list: &'a [(String, T)], what: &str, name: &str) -> Result<&'a T> {
    list.iter()
        .find(|(own, _)| own == name)
        .map(|(_, found)| found)
        .ok_or_else(|| unknown(what, name))
}

pub(super) fn unknown(what: &str, name: &str) -> Error {
    let name: String = name.chars().take(200).collect();
    Error::new(ErrorKind::InvalidArgument, format!("the server has no {what} named {name:?}"))
}
