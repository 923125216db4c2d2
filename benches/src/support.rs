//! The data, timing and reports that the commands share.

pub mod accounts;
pub mod child;
pub mod connection;
pub mod data;
pub mod progress;
pub mod report;
pub mod results;
pub mod rounds;
pub mod transfers;
pub mod zipf;
