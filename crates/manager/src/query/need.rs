//! What one result depends on in one table.

use std::sync::Arc;

use daytank_model::Filter;

use super::dependency::Dependency;
use super::watchlist::Reach;

pub(super) struct Need {
    table: Arc<Dependency>,
    /// `None` for the whole table.
    reach: Option<Reach>,
}

impl Need {
    pub(super) fn new(table: &Arc<Dependency>, filter: Filter) -> Self {
        Self { reach: table.watchlist().hold(&table.narrow(filter)), table: table.clone() }
    }

    pub(super) fn table(&self) -> &Dependency {
        &self.table
    }

    /// Whether no change that has been heard of touches it.
    #[inline]
    pub(super) fn unchanged_since(&self, ticket: u64) -> bool {
        let group = self.table.group();
        match &self.reach {
            None => group.unchanged_since(ticket),
            Some(reach) => {
                group.all_logged_since(ticket)
                    && self.table.watchlist().unchanged_since(reach, ticket)
            }
        }
    }

    /// Whether this process has made a write whose values have yet to be read from the log.
    #[inline]
    pub(super) fn awaits_poll(&self, ticket: u64) -> bool {
        self.reach.is_some() && !self.table.group().unwritten_since(ticket.max(self.table.polled()))
    }

    pub(super) fn size(&self) -> usize {
        size_of::<Self>() + self.reach.as_ref().map_or(0, Reach::size)
    }
}

impl Drop for Need {
    fn drop(&mut self) {
        self.reach.take().into_iter().for_each(|reach| self.table.watchlist().release(reach));
    }
}
