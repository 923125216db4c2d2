//! Parts that tables, queries and objects all use. They know nothing of any cache.

mod budgeted_map;
mod call_log;
mod lease;
mod memory;
mod meter;
mod periodic;
mod process;
mod single_flight;
pub(crate) mod sync;
mod workers;

pub(crate) use budgeted_map::{BudgetedMap, Extras};
pub(crate) use call_log::{count, done, logged, presence};
pub(crate) use lease::Lease;
pub(crate) use memory::{MemoryOptions, memory_options};
pub(crate) use meter::{Meter, Total};
pub(crate) use periodic::{Periodic, UPKEEP_INTERVAL};
pub(crate) use process::Process;
pub(crate) use single_flight::{Flight, Leader, SingleFlight};
pub(crate) use workers::Workers;
