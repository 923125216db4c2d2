//! diesel-async's connections and pools, behind Diesel's blocking traits.
//!
//! The engine waits on its own threads or tokio's blocking ones, and the application's runtime drives
//! the sockets.

mod blocking;
mod either;
mod pool;
mod waiting;

pub use blocking::BlockingPg;
pub use pool::AsyncPool;
pub(crate) use pool::lender;
