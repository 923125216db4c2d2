//! MySQL and MariaDB.
//!
//! Diesel has a backend for each, and either may lead to either server. So the code here is written
//! once for both backends, and [`flavor`] tells the servers apart.

mod binds;
mod catalog;
mod connect;
mod coverage;
mod definitions;
mod flavor;
mod inserts;
mod log;
mod logged;
mod names;
mod objects;
mod position;
mod query;
mod replication;
mod scripts;
mod state;
mod table_ids;
mod transaction;
mod triggers;
mod two_phase;
mod writes;

use diesel::QueryResult;
use diesel::connection::{CacheSize, Connection};
use diesel::mysql_like::{MysqlLikeBackend, MysqlLikeConnection as Conn};
use diesel::query_builder::QueryFragment;

use crate::dialect::{Dialect, Syntax, scalar_methods};

/// Diesel's backend for MySQL, or for MariaDB.
pub trait Family: MysqlLikeBackend + Clone + std::fmt::Debug + Send + Sync {
    /// Its name in messages.
    const PRODUCT: &'static str;
}

#[cfg(feature = "mariadb")]
impl Family for diesel::mariadb::Mariadb {
    const PRODUCT: &'static str = "MariaDB";
}

#[cfg(feature = "mysql")]
impl Family for diesel::mysql::Mysql {
    const PRODUCT: &'static str = "MySQL";
}

impl<DB: Family> Dialect for DB {
    type Connection = Conn<DB>;

    const NAME: &'static str = DB::PRODUCT;
    const SYNTAX: Syntax = Syntax {
        bigint: "SIGNED",
        bytes: "LONGBLOB",
        null_safe_equals: "<=>",
        default_values: "() VALUES ()",
        for_update: " FOR UPDATE",
        integer_booleans: true,
        case_blind_columns: true,
        searches_tuples: false,
        lists_tuples_in_subquery: false,
        update_returns: false,
        transactional_ddl: false,
        indexes_in_create_table: true,
        ..Syntax::USUAL
    };

    scalar_methods!();

    fn quote(name: &str) -> String {
        names::quote(name)
    }

    /// libmariadb hangs when it runs a prepared statement again that once failed amid its rows.
    fn recover(conn: &mut Conn<DB>) {
        conn.set_prepared_statement_cache_size(CacheSize::Disabled);
        conn.set_prepared_statement_cache_size(CacheSize::Unbounded);
    }

    fn sent_values(query: &dyn QueryFragment<Self>) -> QueryResult<String> {
        let mut values = Default::default();
        query.collect_binds(&mut values, &mut (), &DB::default())?;
        Ok(format!("{values:?}"))
    }
}
