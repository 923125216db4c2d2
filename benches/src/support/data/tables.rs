//! The shapes of the four tables.

/// A generated table. Besides its own columns, each has `id`, `account`, `origin` and `version`.
#[derive(Debug, Hash)]
pub struct Table {
    /// The table's name in SQL.
    pub name: &'static str,
    /// Text columns, each with a prefix and how many different numbers follow it.
    pub(super) texts: &'static [(&'static str, &'static str, u32)],
    pub(super) dates: &'static [&'static str],
    /// Integer columns, each with how many different values it takes.
    pub(super) integers: &'static [(&'static str, u32)],
}

/// Every table.
pub const TABLES: &[&Table] = &[&POSITIONS, &TRADES, &ORDERS, &TRANSFERS];

/// The table that benchmarks run on: 8 text columns, 5 dates and 14 integers.
pub const POSITIONS: Table = Table {
    name: "positions",
    texts: &[
        ("instrument", "ins-", 50_000),
        ("currency", "c", 40),
        ("book", "book-", 200),
        ("trader", "trader-", 500),
        ("status", "s", 6),
        ("reference", "ref-", 1_000_000_000),
    ],
    dates: &["opened_on", "traded_on", "settles_on", "valued_on", "expires_on"],
    integers: &[
        ("amount", 10_000_000),
        ("quantity", 100_000),
        ("price", 1_000_000),
        ("cost", 100_000_000),
        ("market_value", 100_000_000),
        ("accrued", 100_000),
        ("fees", 10_000),
        ("margin", 1_000_000),
        ("lot_size", 1_000),
        ("desk_id", 50),
        ("strategy_id", 300),
        ("risk_class", 10),
    ],
};

const TRADES: Table = Table {
    name: "trades",
    texts: &[
        ("instrument", "ins-", 50_000),
        ("venue", "venue-", 30),
        ("counterparty", "party-", 2_000),
        ("broker", "broker-", 80),
        ("side", "side-", 2),
        ("trade_currency", "c", 40),
        ("fee_currency", "c", 40),
        ("confirmation", "conf-", 1_000_000_000),
    ],
    dates: &["executed_on", "booked_on", "confirmed_on", "cleared_on", "reported_on"],
    integers: &[
        ("order_id", 1_000_000),
        ("position_id", 750_000),
        ("units", 100_000),
        ("unit_price", 1_000_000),
        ("gross", 100_000_000),
        ("net", 100_000_000),
        ("commission", 10_000),
        ("tax", 10_000),
        ("exchange_rate", 2_000_000),
        ("batch", 5_000),
        ("leg", 4),
        ("clerk_id", 400),
        ("flags", 256),
    ],
};

const ORDERS: Table = Table {
    name: "orders",
    texts: &[
        ("instrument", "ins-", 50_000),
        ("kind", "kind-", 8),
        ("validity", "v", 5),
        ("channel", "channel-", 12),
        ("route", "route-", 60),
        ("stage", "s", 9),
        ("client_reference", "client-", 1_000_000_000),
    ],
    dates: &["placed_on", "accepted_on", "amended_on", "lapses_on"],
    integers: &[
        ("ordered", 100_000),
        ("filled", 100_000),
        ("shown", 10_000),
        ("limit_price", 1_000_000),
        ("stop_price", 1_000_000),
        ("average_price", 1_000_000),
        ("parent_id", 1_000_000),
        ("priority", 10),
        ("amendments", 20),
        ("approver_id", 400),
    ],
};

const TRANSFERS: Table = Table {
    name: "transfers",
    texts: &[
        ("payee", "payee-", 20_000),
        ("payee_bank", "bank-", 300),
        ("scheme", "scheme-", 7),
        ("purpose", "purpose-", 50),
        ("paid_currency", "c", 40),
        ("remittance", "note-", 1_000_000_000),
    ],
    dates: &["requested_on", "approved_on", "sent_on", "received_on"],
    integers: &[
        ("sent", 100_000_000),
        ("received", 100_000_000),
        ("charge", 5_000),
        ("balance_before", 1_000_000_000),
        ("balance_after", 1_000_000_000),
        ("statement_id", 100_000),
        ("branch_id", 150),
        ("attempts", 4),
        ("risk_score", 100),
    ],
};
