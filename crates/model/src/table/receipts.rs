use crate::{Result, SourceTransaction};

/// Remembers, in the database, how each request to a server ended. So a request that is sent again,
/// to any server, is answered and not run again.
#[doc(hidden)]
pub trait Receipts: Send + Sync + 'static {
    /// Creates whatever holds the receipts if it is missing, and deletes those that have expired.
    fn maintain(&self, now_unix_millis: u64) -> Result<()>;

    /// Adds a receipt in the request's own transaction. This fails if `id` has one, and waits for
    /// another transaction that is adding it.
    fn record(
        &self,
        transaction: &mut dyn SourceTransaction,
        id: u128,
        outcome: Vec<u8>,
        expires_unix_millis: u64,
    ) -> Result<()>;

    /// The outcome in the committed receipt for `id`.
    fn find(&self, id: u128) -> Result<Option<Vec<u8>>>;
}
