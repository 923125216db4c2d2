//! What the derive's output refers to. Not part of the public API.

#[cfg(feature = "mariadb")]
pub use diesel::mariadb::Mariadb;
#[cfg(feature = "mysql")]
pub use diesel::mysql::Mysql;
#[cfg(any(feature = "postgres", feature = "diesel-async"))]
pub use diesel::pg::Pg;
#[cfg(feature = "system-sqlite")]
pub use diesel::sqlite::Sqlite;

pub use daytank_model::row_codec::*;
pub use daytank_model::{Either, HeapSize, Index, NoIndex, Result, Row};
pub use diesel;

pub use crate::__each_backend as each_backend;
pub use crate::dialect::{Dialect, Param};
pub use crate::table::Cached;
pub use crate::table::embedded::{Embedded, ReadEmbedded, WriteEmbedded};
pub use crate::table::field::{BindField, KeyPart, ReadField, Version, build, convert, key_part};
pub use crate::table::mapping::{IndexSearch, Mapping, Mappings, ReadRow, WriteRow};
pub use crate::table::probe::*;
pub use crate::table::shape::{Column, Role, Shape};

/// Runs `$body` once for each database that is compiled in, with `$db` as its Diesel backend.
#[doc(hidden)]
#[macro_export]
macro_rules! __each_backend {
    ($db:ident => $body:expr) => {
        $crate::__with_sqlite!($db => $body);
        $crate::__with_postgres!($db => $body);
        $crate::__with_mariadb!($db => $body);
        $crate::__with_mysql!($db => $body);
    };
}

#[cfg(feature = "system-sqlite")]
#[doc(hidden)]
#[macro_export]
macro_rules! __with_sqlite {
    ($db:ident => $body:expr) => {{
        type $db = $crate::__private::Sqlite;
        $body;
    }};
}

#[cfg(not(feature = "system-sqlite"))]
#[doc(hidden)]
#[macro_export]
macro_rules! __with_sqlite {
    ($db:ident => $body:expr) => {};
}

#[cfg(any(feature = "postgres", feature = "diesel-async"))]
#[doc(hidden)]
#[macro_export]
macro_rules! __with_postgres {
    ($db:ident => $body:expr) => {{
        type $db = $crate::__private::Pg;
        $body;
    }};
}

#[cfg(not(any(feature = "postgres", feature = "diesel-async")))]
#[doc(hidden)]
#[macro_export]
macro_rules! __with_postgres {
    ($db:ident => $body:expr) => {};
}

#[cfg(feature = "mariadb")]
#[doc(hidden)]
#[macro_export]
macro_rules! __with_mariadb {
    ($db:ident => $body:expr) => {{
        type $db = $crate::__private::Mariadb;
        $body;
    }};
}

#[cfg(not(feature = "mariadb"))]
#[doc(hidden)]
#[macro_export]
macro_rules! __with_mariadb {
    ($db:ident => $body:expr) => {};
}

#[cfg(feature = "mysql")]
#[doc(hidden)]
#[macro_export]
macro_rules! __with_mysql {
    ($db:ident => $body:expr) => {{
        type $db = $crate::__private::Mysql;
        $body;
    }};
}

#[cfg(not(feature = "mysql"))]
#[doc(hidden)]
#[macro_export]
macro_rules! __with_mysql {
    ($db:ident => $body:expr) => {};
}
