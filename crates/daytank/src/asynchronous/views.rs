use std::borrow::Borrow;
use std::future::poll_fn;
use std::hash::Hash;
use std::sync::Arc;

use daytank_manager::{Changes, Derived, Manager, Step, View};
use daytank_model::Result;

use super::Async;
use crate::Daytank;

impl Async<Daytank> {
    /// [`Daytank::view`], inline unless it has to wait. Read it with `view.table(table.blocking())`.
    pub async fn view(&self) -> Result<View> {
        self.view_of(|cache| &cache.manager).await
    }

    /// [`Daytank::changes`].
    pub async fn changes(&self) -> Result<(View, Async<Changes>)> {
        self.run(Daytank::changes).await.map(|(view, changes)| (view, self.beside(changes)))
    }
}

#[cfg(feature = "client")]
impl Async<crate::Client> {
    /// [`Client::view`](crate::Client::view), inline unless it has to wait.
    pub async fn view(&self) -> Result<View> {
        self.view_of(crate::Client::manager).await
    }

    /// [`Client::changes`](crate::Client::changes).
    pub async fn changes(&self) -> Result<(View, Async<Changes>)> {
        self.run(crate::Client::changes).await.map(|(view, changes)| (view, self.beside(changes)))
    }
}

impl<H: Send + Sync + 'static> Async<H> {
    async fn view_of(&self, manager: fn(&H) -> &Manager) -> Result<View> {
        match manager(self.blocking()).try_view() {
            Some(view) => Ok(view),
            None => self.run(move |handle| manager(handle).view()).await,
        }
    }

    fn beside(&self, changes: Changes) -> Async<Changes> {
        Async::on(self.threads.clone(), changes)
    }
}

impl<A: Hash + Eq + Clone + Send + Sync + 'static, V: Send + Sync + 'static> Async<Derived<A, V>> {
    /// [`Derived::get`], inline for a hit. A value is computed on a blocking thread.
    pub async fn get<Q>(&self, argument: &Q) -> Result<Arc<V>>
    where
        A: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = A> + ?Sized,
    {
        if let Some(value) = self.blocking().try_get(argument) {
            return Ok(value);
        }
        let argument = argument.to_owned();
        self.run(move |derived| derived.get::<A>(&argument)).await
    }
}

impl Async<Changes> {
    /// The next step. Waiting takes no thread, and no step is lost if the call is cancelled. None
    /// comes while the database is away, which `health` tells.
    pub async fn next(&self) -> Result<Step> {
        loop {
            poll_fn(|task| self.blocking().poll_ready(task)).await;
            if let Some(step) = self.blocking().try_next() {
                return Ok(step);
            }
            self.run(Changes::skip_reload).await?;
        }
    }
}
