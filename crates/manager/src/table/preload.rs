//! Loads a table on the shared threads.

mod preloader;
mod progress;
mod run;
mod stages;

pub(super) use preloader::Preloader;
pub use progress::{LoadState, Progress};
pub(super) use stages::Stages;
