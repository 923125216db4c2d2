//! The change log, as far as it is the same on every database.
//!
//! Triggers add what changed to `__daytank_changes_v1` in the writer's own transaction.
//! `__daytank_log_v1` has one row, with the retention and the state of pruning. Both versions of the
//! triggers write to these tables, in a form that readers of either version can follow.
//! docs/change-log.md has the formats.

mod dialect;
mod feed;
mod install;
mod topic;
mod values;

pub use dialect::TriggerSql;
pub(crate) use dialect::{CHANGES, DEFAULT_RETENTION_MS, LOG, PRUNE_BATCH, VALUE_CHARS};
pub(crate) use dialect::{Condition, LogDialect, Plan, TriggerDialect};
pub(crate) use feed::{ChangeLog, without_log};
pub(crate) use install::{install, plan_by, plan_on, set_retention};
pub(crate) use topic::Topic;
pub(crate) use topic::{TRIGGER_PREFIX, blind, blind_topic, marked, marker};
pub(crate) use values::{Logged, MOST_VALUES, ValueDialect, value_feed};
