use std::any::TypeId;

use diesel::sql_types;

/// A column's Diesel type, as far as the checks at build need it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    SmallInt,
    Integer,
    BigInt,
    Float,
    Double,
    Numeric,
    Bool,
    Text,
    Binary,
    Date,
    Time,
    Timestamp,
    Json,
    #[cfg(any(feature = "postgres", feature = "diesel-async", feature = "mariadb"))]
    Uuid,
    Other,
}

impl Kind {
    pub(crate) fn of<ST: 'static>() -> Self {
        macro_rules! same_names {
            ($($name:ident)+) => {$(
                if TypeId::of::<ST>() == TypeId::of::<sql_types::$name>() {
                    return Self::$name;
                }
            )+};
        }
        same_names!(SmallInt Integer BigInt Float Double Numeric Bool Text Binary Date Time);
        same_names!(Timestamp);
        #[cfg(any(feature = "postgres", feature = "diesel-async", feature = "mariadb"))]
        same_names!(Uuid);
        #[cfg(feature = "system-sqlite")]
        if TypeId::of::<ST>() == TypeId::of::<sql_types::TimestamptzSqlite>() {
            return Self::Timestamp;
        }
        if [TypeId::of::<sql_types::Json>(), TypeId::of::<sql_types::Jsonb>()]
            .contains(&TypeId::of::<ST>())
        {
            return Self::Json;
        }
        Self::Other
    }
}
