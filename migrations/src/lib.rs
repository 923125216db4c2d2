//! The SQL that creates the object store's tables, embedded from a folder for each database.
//!
//! Daytank runs it when an object store is first opened. It keeps its own history, in
//! [`HISTORY_TABLE`], and leaves Diesel's alone. Each script records itself there, so it can be run
//! by hand where the application may not create tables. `diesel print-schema` skips these tables,
//! since their names start with two underscores.

/// The table whose `version` column has a row for each script that has run.
pub const HISTORY_TABLE: &str = "__daytank_migrations";

/// The scripts for SQLite. The first has version 1.
pub const SQLITE: &[&str] = &[include_str!("../sqlite/0001_objects.sql")];

/// The scripts for PostgreSQL. The first has version 1.
pub const POSTGRES: &[&str] = &[include_str!("../postgres/0001_objects.sql")];

/// The scripts for MariaDB. The first has version 1.
pub const MARIADB: &[&str] = &[include_str!("../mariadb/0001_objects.sql")];

/// The scripts for MySQL. The first has version 1.
pub const MYSQL: &[&str] = &[include_str!("../mysql/0001_objects.sql")];
