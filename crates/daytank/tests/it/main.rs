//! Daytank as its users meet it, on every database that is available.

mod accounts;
mod chinook;
mod config;
mod objects;
mod reads;
