//! What a model says of its table.

use std::any::{TypeId, type_name};

use diesel::query_source::QueryRelationField;
use diesel::sql_types::IntoNotNullable;

use crate::dialect::Kind;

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
    /// Diesel's own code decodes it. A user's may ask a value for its type, which a bulk read lacks.
    pub(crate) is_standard: bool,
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

impl Column {
    /// Describes the Diesel column `C`, which is read as a `T`.
    pub fn of<C, T>(role: Role, optional: bool) -> Self
    where
        C: QueryRelationField<SqlType: IntoNotNullable<NotNullable: 'static> + 'static>,
    {
        let kind = Kind::of::<<C::SqlType as IntoNotNullable>::NotNullable>();
        let path = type_name::<<C::SqlType as IntoNotNullable>::NotNullable>();
        let sql_type = path.split('<').next().and_then(|head| head.rsplit("::").next());
        let plain = TypeId::of::<<C::SqlType as IntoNotNullable>::NotNullable>();
        let hides_null = !optional && plain != TypeId::of::<C::SqlType>();
        let (sql_type, is_standard) =
            (sql_type.unwrap_or(path), is_standard(path) && is_standard(type_name::<T>()));
        Self { hides_null, is_standard, name: C::NAME, kind, sql_type, role }
    }
}

/// Whether a type's name has only parts from the crates whose types Diesel itself decodes.
fn is_standard(type_name: &str) -> bool {
    const CRATES: &str =
        "core alloc std diesel chrono time uuid bigdecimal serde_json ipnet ipnetwork";
    let paths = type_name.split(|c: char| !c.is_alphanumeric() && !"_:".contains(c));
    let mut crates = paths.filter_map(|path| Some(path.split_once("::")?.0));
    crates.all(|name| CRATES.split(' ').any(|known| known == name))
}

impl Shape {
    /// The positions of the columns that an outline holds: the key's, then each index's.
    pub(crate) fn compared(&self) -> impl Iterator<Item = usize> {
        self.key.iter().chain(self.indexes.iter().copied().flatten()).copied()
    }

    /// The positions of the indexed columns whose equal values are spelt alike in the log.
    pub(crate) fn narrowing(&self) -> Vec<usize> {
        use Kind::{Binary, Double, Float, Json, Numeric, Time, Timestamp};
        let has_one_spelling = |&at: &usize| {
            !matches!(
                self.columns[at].kind,
                Float | Double | Numeric | Binary | Time | Timestamp | Json
            )
        };
        self.indexes.iter().copied().flatten().copied().filter(has_one_spelling).collect()
    }

    pub(crate) fn version(&self) -> Option<usize> {
        self.columns.iter().position(|column| column.role == Role::Version)
    }
}
