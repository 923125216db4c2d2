//! What a reader of the log follows.

use std::fmt;

use daytank_model::{Cursor, Error, FeedStatus};

use crate::errors::schema_error;

/// Starts the name that a topic's changes are logged under.
pub(crate) const TRIGGER_PREFIX: &str = "__daytank_v1_";

/// A table, and the columns that its triggers log. With no columns, any of its triggers will do.
#[derive(Clone, Debug)]
pub(crate) struct Topic {
    pub(crate) table: String,
    pub(crate) key: Vec<String>,
}

impl Topic {
    /// No name can hold a NUL, so that separates them.
    pub(crate) fn parse(text: &str) -> Self {
        let mut names = text.split('\0').map(str::to_owned);
        Self { table: names.next().unwrap_or_default(), key: names.collect() }
    }

    /// Names this topic's triggers, and its rows in the log.
    pub(crate) fn watch(&self) -> String {
        format!("{TRIGGER_PREFIX}{:016x}", xxhash_rust::xxh3::xxh3_64(self.to_string().as_bytes()))
    }

    /// What the name of a trigger that serves this topic starts with.
    pub(crate) fn trigger_prefix(&self) -> String {
        if self.key.is_empty() { TRIGGER_PREFIX.to_owned() } else { self.watch() }
    }

    /// How a topic from [`blind_topic`] stands, which takes no look at the database.
    pub(super) fn status_without_table(&self) -> Option<FeedStatus> {
        self.table.is_empty().then(|| match self.key.concat() {
            reason if reason.is_empty() => FeedStatus::Unchanged(Cursor::new("unlogged")),
            reason => blind(reason),
        })
    }

    pub(crate) fn missing_table(&self) -> Error {
        schema_error(format!("the table {} does not exist, or this user cannot see it", self.table))
    }

    pub(crate) fn lacks_triggers(&self) -> Error {
        let (table, remedy) = (&self.table, self.remedy());
        schema_error(format!(
            "the change triggers of {table} are missing, disabled or out of date: {remedy}"
        ))
    }

    pub(crate) fn remedy(&self) -> String {
        let call = if self.key.is_empty() {
            format!("_on({:?})", self.table)
        } else {
            "::<Model>()".into()
        };
        format!(
            "call Daytank::install_triggers{call}, or run the up SQL of Daytank::trigger_sql{call} \
             in a migration"
        )
    }
}

impl fmt::Display for Topic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.table)?;
        self.key.iter().try_for_each(|column| write!(f, "\0{column}"))
    }
}

/// How a topic stands when none of its changes can be logged.
pub(crate) fn blind(reason: String) -> FeedStatus {
    FeedStatus::Incomplete(Box::new(FeedStatus::Unchanged(Cursor::new("unlogged"))), reason)
}

/// A topic with no table, which is always [`blind`] for this reason.
pub(crate) fn blind_topic(reason: &str) -> String {
    format!("\0{reason}")
}

/// Notes some names in a trigger's source, for [`marked`] to read back. They are in hex, so that
/// they can stand in any comment or string.
pub(crate) fn marker(label: &str, names: &[String]) -> String {
    let hex = |name: &String| name.bytes().map(|byte| format!("{byte:02x}")).collect::<String>();
    format!("daytank-{label}:{}.", names.iter().map(hex).collect::<Vec<_>>().join(","))
}

/// The names in the first [`marker`] with this label.
pub(crate) fn marked(label: &str, source: &str) -> Option<Vec<String>> {
    let (list, _) = source.split_once(&format!("daytank-{label}:"))?.1.split_once('.')?;
    let name = |hex: &str| {
        let byte = |at| u8::from_str_radix(hex.get(at..at + 2)?, 16).ok();
        String::from_utf8((0..hex.len()).step_by(2).map(byte).collect::<Option<_>>()?).ok()
    };
    list.split_terminator(',').map(name).collect()
}
