//! The tests of the manual: its snippets compile, its links lead somewhere, and the messages that it
//! quotes exist.
#![cfg(test)]

#[cfg(feature = "snippets")]
mod compiled;
mod links;
mod messages;
mod page;
mod snippets;
