//! What a model says of its table.

use std::any::{TypeId, type_name};

use diesel::sql_types::{self, IntoNotNullable};

/// A model's columns, in the order of its fields.
#[derive(Debug)]
pub struct Shape {
    /// The model's name.
    pub model: &'static str,
    /// Every column.
    pub columns: Vec<Column>,
    /// The positions of the key's columns.
    pub key: &'static [usize],
    /// The positions of each index's columns.
    pub indexes: &'static [&'static [usize]],
}

/// One column of a model.
#[derive(Debug)]
pub struct Column {
    pub(crate) name: &'static str,
    pub(crate) kind: Kind,
    pub(crate) sql_type: &'static str,
    pub(crate) role: Role,
    /// The column is nullable and its field is no `Option`, so any value might be sent as NULL.
    pub(crate) hides_null: bool,
}

/// Who gives a column its value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// The application.
    Plain,
    /// The database on insert, and the application afterwards.
    Default,
    /// The application on insert, and nobody afterwards.
    Fixed,
    /// The database, always.
    Generated,
    /// The cache, which raises it with each write.
    Version,
}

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
    #[cfg(any(feature = "postgres", feature = "mariadb"))]
    Uuid,
    Other,
}

impl Column {
    /// Describes the Diesel column `C`.
    pub fn of<C>(role: Role, optional: bool) -> Self
    where
        C: diesel::Column<SqlType: IntoNotNullable<NotNullable: 'static> + 'static>,
    {
        let kind = Kind::of::<<C::SqlType as IntoNotNullable>::NotNullable>();
        let path = type_name::<<C::SqlType as IntoNotNullable>::NotNullable>();
        let sql_type = path.split('<').next().and_then(|head| head.rsplit("::").next());
        let plain = TypeId::of::<<C::SqlType as IntoNotNullable>::NotNullable>();
        let hides_null = !optional && plain != TypeId::of::<C::SqlType>();
        Self { hides_null, name: C::NAME, kind, sql_type: sql_type.unwrap_or(path), role }
    }
}

impl Kind {
    fn of<ST: 'static>() -> Self {
        macro_rules! same_names {
            ($($name:ident)+) => {$(
                if TypeId::of::<ST>() == TypeId::of::<sql_types::$name>() {
                    return Self::$name;
                }
            )+};
        }
        same_names!(SmallInt Integer BigInt Float Double Numeric Bool Text Binary Date Time);
        same_names!(Timestamp);
        #[cfg(any(feature = "postgres", feature = "mariadb"))]
        same_names!(Uuid);
        #[cfg(feature = "sqlite")]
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

impl Shape {
    /// The positions of the columns that an outline holds: the key's, then each index's.
    pub(crate) fn compared(&self) -> impl Iterator<Item = usize> {
        self.key.iter().chain(self.indexes.iter().copied().flatten()).copied()
    }

    pub(crate) fn version(&self) -> Option<usize> {
        self.columns.iter().position(|column| column.role == Role::Version)
    }
}
