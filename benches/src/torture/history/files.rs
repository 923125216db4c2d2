//! The files of one process: its plan, its events as lines of JSON, and its reads, packed.
//!
//! Events are not buffered, and a write is recorded before it starts, so it is known even when its
//! end is not. Reads are buffered. Those that a kill loses are neither checked nor counted.

use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use parking_lot::Mutex;

use super::packing::{Packer, Unpacker};
use super::{Event, Sight, now};
use crate::torture::plan::Plan;

/// Names the files of one process.
#[derive(Clone, Debug)]
pub(in crate::torture) struct Files {
    plan: PathBuf,
}

/// Adds to a history, from any thread. It panics if the disk is full, since a history with gaps
/// would prove nothing.
pub(in crate::torture) struct Recorder {
    events: File,
    reads: Mutex<Packer<BufWriter<File>>>,
}

/// Reads events while they are being recorded.
pub(in crate::torture) struct Tail {
    file: BufReader<File>,
    line: Vec<u8>,
}

impl Files {
    pub(in crate::torture) fn of(folder: &Path, plan: &Plan) -> Self {
        Self::beside(folder.join(format!("{plan}.plan")))
    }

    pub(in crate::torture) fn beside(plan: PathBuf) -> Self {
        Self { plan }
    }

    pub(in crate::torture) fn create(folder: &Path, plan: &Plan) -> Result<Self> {
        let files = Self::of(folder, plan);
        for (kind, text) in [("plan", &*serde_json::to_string(plan)?), ("reads", ""), ("jsonl", "")]
        {
            std::fs::write(files.path(kind), text).context("starting a history")?;
        }
        Ok(files)
    }

    pub(in crate::torture) fn exist(&self) -> bool {
        self.path("jsonl").exists()
    }

    pub(in crate::torture) fn path(&self, extension: &str) -> PathBuf {
        self.plan.with_extension(extension)
    }

    pub(in crate::torture) fn plan(&self) -> Result<Plan> {
        Ok(serde_json::from_slice(&std::fs::read(&self.plan)?)?)
    }

    pub(in crate::torture) fn recorder(&self) -> Result<Recorder> {
        let open = |extension| File::options().append(true).open(self.path(extension));
        let reads = Packer::new(BufWriter::with_capacity(32 << 10, open("reads")?));
        Ok(Recorder { events: open("jsonl")?, reads: Mutex::new(reads) })
    }

    pub(in crate::torture) fn tail(&self) -> Result<Tail> {
        Ok(Tail { file: BufReader::new(File::open(self.path("jsonl"))?), line: Vec::new() })
    }

    /// The reads in the order of their ends, one at a time.
    pub(in crate::torture) fn sights(&self) -> Result<impl Iterator<Item = Result<Sight>>> {
        Ok(Unpacker::new(BufReader::new(File::open(self.path("reads"))?)))
    }
}

impl Recorder {
    pub(in crate::torture) fn record(&self, event: Event) {
        let line = serde_json::to_string(&event).expect("events are plain data") + "\n";
        (&self.events).write_all(line.as_bytes()).expect("room for the history");
    }

    pub(in crate::torture) fn alarm(&self, what: String) {
        self.record(Event::Alarm { at: now(), what });
    }

    pub(in crate::torture) fn saw(&self, sight: Sight) {
        let outcome = self.reads.lock().push(sight);
        outcome.expect("room for the history");
    }

    /// Saves the reads so far, and gives their number.
    pub(in crate::torture) fn flush(&self) -> u64 {
        let outcome = self.reads.lock().flush();
        outcome.expect("room for the history")
    }
}

impl Tail {
    /// `None` until another line is whole. After a kill, the last may never be.
    pub(in crate::torture) fn next_event(&mut self) -> Result<Option<Event>> {
        self.file.read_until(b'\n', &mut self.line)?;
        if !self.line.ends_with(b"\n") {
            return Ok(None);
        }
        Ok(Some(serde_json::from_slice(&std::mem::take(&mut self.line))?))
    }
}
