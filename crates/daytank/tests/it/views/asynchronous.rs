use daytank::Async;
use daytank_testkit::Backend;

use super::{Wallet, bank, open, whole};
use crate::asynchronous::{inline, poll};

#[tokio::test]
async fn views_values_and_steps_are_awaited_and_hits_are_inline() {
    let bank = bank(Backend::Sqlite, 3);
    let cache = Async::new(open(&bank));
    let wallets = cache.build(|cache| Ok(whole(cache.table::<Wallet>()))).await.unwrap();
    let table = wallets.blocking().clone();
    let count = move |view: &daytank::View, (): &()| Ok(view.table(&table)?.len());
    let count = cache.build(|cache| cache.derived(count).build()).await.unwrap();
    let (view, changes) = cache.changes().await.unwrap();
    assert_eq!(*count.get(&()).await.unwrap(), 3);
    assert_eq!(*inline(count.get(&())).unwrap(), 3);
    assert_eq!(inline(wallets.get_all()).unwrap().len(), 3);
    assert_eq!(inline(cache.view()).unwrap().table(wallets.blocking()).unwrap().len(), 3);
    assert!(poll(std::pin::pin!(changes.next())).is_pending());

    // The view is held across an await, in a task that can move between threads.
    let table = wallets.clone();
    let subscriber = tokio::spawn(async move {
        let before = view.table(table.blocking()).unwrap();
        let step = changes.next().await.unwrap();
        (before.len(), step.table(table.blocking()).unwrap().len())
    });
    wallets.remove(&1).await.unwrap();
    assert_eq!(wallets.get_all().await.unwrap().len(), 2);
    assert_eq!((*count.get(&()).await.unwrap(), subscriber.await.unwrap()), (2, (3, 1)));
}
