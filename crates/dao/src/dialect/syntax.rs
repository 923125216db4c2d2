//! The small differences in what each database's SQL can say.

/// The spellings and abilities that the shared statements go by.
#[derive(Debug)]
pub struct Syntax {
    /// The type to cast to for a 64-bit integer.
    pub(crate) bigint: &'static str,
    /// The type of a column of bytes.
    pub(crate) bytes: &'static str,
    /// The operator under which NULL equals NULL.
    pub(crate) null_safe_equals: &'static str,
    /// Ends an `INSERT` that names no column.
    pub(crate) default_values: &'static str,
    /// Ends a `SELECT` that locks its rows.
    pub(crate) for_update: &'static str,
    /// Whether a boolean column can hold any integer.
    pub(crate) integer_booleans: bool,
    /// Whether columns' names ignore case.
    pub(crate) case_blind_columns: bool,
    /// Whether `(a, b) > (1, 2)` can search an index.
    pub(crate) searches_tuples: bool,
    /// Whether a list of tuples goes in a subquery. SQLite searches an index for one only then.
    pub(crate) lists_tuples_in_subquery: bool,
    /// Whether `UPDATE` takes a `RETURNING` clause.
    pub(crate) update_returns: bool,
    /// Whether a table or a trigger can be created inside a transaction.
    pub(crate) transactional_ddl: bool,
    /// Whether `CREATE TABLE` can list indexes.
    pub(crate) indexes_in_create_table: bool,
    /// Whether a prepared statement fails for good once a column that it returns has been altered.
    pub(crate) plans_go_stale: bool,
    /// Whether Diesel reads the bytes of a result as whatever type it is asked for.
    pub(crate) untyped_results: bool,
}

impl Syntax {
    pub(crate) const USUAL: Self = Self {
        bigint: "BIGINT",
        bytes: "BYTEA",
        null_safe_equals: "IS NOT DISTINCT FROM",
        default_values: "DEFAULT VALUES",
        for_update: "",
        integer_booleans: false,
        case_blind_columns: false,
        searches_tuples: true,
        lists_tuples_in_subquery: true,
        update_returns: true,
        transactional_ddl: true,
        indexes_in_create_table: false,
        plans_go_stale: false,
        untyped_results: false,
    };
}
