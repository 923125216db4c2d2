use daytank_manager::{HeldObject, ObjectCache};
use daytank_model::{Error, Result};
use tokio::sync::oneshot;

use super::Async;

/// Each hit decodes its object, which for a larger one would hold up the runtime.
const MAX_INLINE_BYTES: usize = 64 << 10;

/// The main calls of an object cache. [`Async::run`] reaches the rest.
impl<T: Send + 'static> Async<ObjectCache<T>> {
    /// [`ObjectCache::get`], inline for an object of up to 64 KiB that is in memory.
    pub async fn get(&self, key: &str) -> Result<Option<T>> {
        if let Some(held) = self.blocking().held(key) {
            return self.decode(held).await.map(Some);
        }
        let key = key.to_owned();
        self.run(move |objects| objects.get(&key)).await
    }

    /// [`ObjectCache::put`].
    pub async fn put(&self, key: &str, value: T) -> Result<()> {
        let key = key.to_owned();
        self.run(move |objects| objects.put(&key, &value)).await
    }

    /// [`ObjectCache::remove`].
    pub async fn remove(&self, key: &str) -> Result<()> {
        let key = key.to_owned();
        self.run(move |objects| objects.remove(&key)).await
    }

    /// [`ObjectCache::get_or_insert_with`] for an async computation, which runs in the caller's task.
    ///
    /// Concurrent callers share one computation, and neither it nor they take a thread. If it fails,
    /// panics or is cancelled, one of the others computes. It must not ask for its own key.
    pub async fn get_or_insert_with<E: From<Error>, F: Future<Output = Result<T, E>>>(
        &self,
        key: &str,
        compute: impl FnOnce() -> F,
    ) -> Result<T, E> {
        let turn = loop {
            if let Some(held) = self.blocking().held(key) {
                return Ok(self.decode(held).await?);
            }
            // In an outage, tasks that each waited for the turn would time out one after another.
            if !self.blocking().has_lease() {
                self.run(|objects| objects.ensure_lease()).await?;
            }
            let (waiter, other_is_done) = oneshot::channel::<()>();
            match self.blocking().turn_to_compute(key, waiter) {
                Some(turn) => break turn,
                None => _ = other_is_done.await,
            }
        };
        if let Some(value) = self.get(key).await? {
            return Ok(value);
        }
        let value = compute().await?;
        Ok(self.run(move |_| turn.put(&value).map(|()| value)).await?)
    }

    async fn decode(&self, held: HeldObject<T>) -> Result<T> {
        match held.size() {
            ..=MAX_INLINE_BYTES => held.decode(),
            _ => self.run(|_| held.decode()).await,
        }
    }
}
