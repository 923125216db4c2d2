use std::time::Duration;

/// What a table cache or query cache holds, and what it has done since its statistics were reset.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct TableStats {
    /// The cache's name.
    pub name: String,
    /// Reads answered from memory alone. `get_many` counts each key.
    pub hits: u64,
    /// Reads that needed the source.
    pub misses: u64,
    /// Rows in memory now.
    pub rows_held: u64,
    /// Rows read from the database.
    pub rows_loaded: u64,
    /// Rows read from a snapshot.
    pub rows_restored: u64,
    /// Rows given up for the budget or through expiry.
    pub evictions: u64,
    /// Writes that met a newer version of their row, retried ones included.
    pub conflicts: u64,
    /// The cache's share of its budget, in the budget's unit, if it has one.
    pub budget_used: Option<u64>,
    /// The age of the last confirmation that memory is current, on a watched table.
    pub lag: Option<Duration>,
    /// Statements run, for each kind in [`StatementKind::ALL`].
    pub statements: Vec<StatementStats>,
}

/// The statements of one kind.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct StatementStats {
    /// What the statements were for.
    pub kind: StatementKind,
    /// How many ran, failed ones included.
    pub count: u64,
    /// Their time together.
    pub total: Duration,
    /// The time of the slowest.
    pub slowest: Duration,
}

/// What a statement was for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum StatementKind {
    /// One row by key.
    Key,
    /// A batch of rows by key.
    Batch,
    /// The rows with an index value.
    Index,
    /// The rows in a key range.
    Range,
    /// The keys and index values in a key range.
    Outline,
    /// Finding where a key range ends, or guessing the table's size.
    Split,
    /// A write, or a read inside a transaction.
    Write,
    /// Reading changed keys from the change log.
    Changes,
    /// A query of the query cache.
    Query,
}

impl TableStats {
    /// The number of statements of every kind.
    pub fn statements_run(&self) -> u64 {
        self.statements.iter().map(|kind| kind.count).sum()
    }

    /// The number of statements of one kind.
    pub fn statements_of(&self, kind: StatementKind) -> u64 {
        self.statements.iter().find(|stats| stats.kind == kind).map_or(0, |stats| stats.count)
    }

    /// The kind that had the slowest statement, if any ran.
    pub fn slowest(&self) -> Option<&StatementStats> {
        self.statements.iter().filter(|stats| stats.count > 0).max_by_key(|stats| stats.slowest)
    }
}

impl StatementStats {
    /// The figures of `count` statements.
    pub fn new(kind: StatementKind, count: u64, total: Duration, slowest: Duration) -> Self {
        Self { kind, count, total, slowest }
    }
}

impl StatementKind {
    /// Every kind, in the order of declaration.
    pub const ALL: &'static [Self] = &[
        Self::Key,
        Self::Batch,
        Self::Index,
        Self::Range,
        Self::Outline,
        Self::Split,
        Self::Write,
        Self::Changes,
        Self::Query,
    ];

    /// The kind's name in reports and metric labels.
    pub fn name(self) -> &'static str {
        match self {
            Self::Key => "key",
            Self::Batch => "batch",
            Self::Index => "index",
            Self::Range => "range",
            Self::Outline => "outline",
            Self::Split => "split",
            Self::Write => "write",
            Self::Changes => "changes",
            Self::Query => "query",
        }
    }
}
