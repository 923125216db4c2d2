use std::sync::{Arc, Weak};
use std::time::Duration;

use daytank_model::{KeyRange, Moment, Result, Row, Selection};

use super::version::Version;
use crate::coherence::{TableId, Viewable};
use crate::context::Context;
use crate::table::source::Source;

/// Stands in for a mirror inside a test transaction, where nothing is held: each view reads the table.
pub(crate) struct Rereading<R: Row> {
    id: TableId,
    context: Weak<Context>,
    source: Arc<Source<R>>,
}

impl<R: Row> Rereading<R> {
    pub(crate) fn new(id: TableId, context: &Arc<Context>, source: Arc<Source<R>>) -> Self {
        Self { id, context: Arc::downgrade(context), source }
    }
}

impl<R: Row> Viewable for Rereading<R> {
    fn id(&self) -> TableId {
        self.id
    }

    fn learned(&self) -> u64 {
        0
    }

    fn poll_due(&self) -> u64 {
        0
    }

    fn shows(&self, _learned: u64, _poll: u64, _call_began: Moment) -> bool {
        true
    }

    fn is_current(&self) -> bool {
        false
    }

    fn is_left_out(&self) -> bool {
        false
    }

    fn prepare(&self, _limit: Duration) -> Result<bool> {
        let Some(context) = self.context.upgrade() else { return Ok(false) };
        let rows =
            self.source.select(Selection::Range(&KeyRange { after: None, through: None }))?;
        let version =
            Arc::new(Version::from_sorted(rows.into_iter().map(|(_, row)| row).collect()));
        context.follower().publisher().publish(|draft| draft.put(self.id, version, None), |()| ());
        Ok(true)
    }
}
