//! A change log in memory, whose cursor is its length.

use std::sync::Mutex;

use daytank_model::{ChangeFeed, Cursor, FeedStatus, KeyFeed, Result, Subscription};

#[derive(Default)]
pub(crate) struct MockLog(Mutex<Vec<u32>>);

impl MockLog {
    pub(crate) fn record(&self, keys: impl IntoIterator<Item = u32>) {
        self.0.lock().unwrap().extend(keys);
    }
}

impl ChangeFeed for MockLog {
    fn poll(&self, subscriptions: &[Subscription]) -> Result<Vec<FeedStatus>> {
        let end = Cursor::new(self.0.lock().unwrap().len().to_string());
        let status = |asked: &Subscription| match &asked.cursor {
            None => FeedStatus::Restarted(end.clone()),
            Some(cursor) if *cursor == end => FeedStatus::Unchanged(end.clone()),
            Some(_) => FeedStatus::Changed(end.clone()),
        };
        Ok(subscriptions.iter().map(status).collect())
    }
}

impl KeyFeed<u32> for MockLog {
    fn topic(&self) -> &str {
        "log"
    }

    fn changed_keys(&self, from: &Cursor, to: &Cursor, _limit: usize) -> Result<Option<Vec<u32>>> {
        let [from, to] = [from, to].map(|cursor| cursor.as_str().parse().unwrap());
        Ok(Some(self.0.lock().unwrap()[from..to].to_vec()))
    }
}
