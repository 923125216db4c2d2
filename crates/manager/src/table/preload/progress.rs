use daytank_model::Error;

/// How far a table's latest preload has got.
#[derive(Clone, Debug, Default)]
pub struct Progress {
    pub(super) state: LoadState,
    pub(super) rows: u64,
    pub(super) expected_rows: Option<u64>,
}

/// Where a preload stands. Reads give right answers in every state.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub enum LoadState {
    /// None has been started, as with lazy loading.
    #[default]
    Idle,
    /// It is under way.
    Running,
    /// It read the whole table.
    Finished,
    /// It stopped because the budget was full.
    BudgetFull,
    /// A `clear` stopped it, or more changes came than could be tracked.
    Cancelled,
    /// A chunk kept failing. `get_all` or `reload` tries again.
    Failed(Error),
}

impl Progress {
    /// Where the preload stands.
    pub fn state(&self) -> &LoadState {
        &self.state
    }

    /// The rows read so far.
    pub fn rows(&self) -> u64 {
        self.rows
    }

    /// The database's guess at the table's size, if it has one.
    pub fn expected_rows(&self) -> Option<u64> {
        self.expected_rows
    }
}
