//! Declares each table once for both databases, which spell its names differently.

/// Makes the modules `sqlite` and `postgres`, each with the models and a `compare_all`.
macro_rules! chinook {
    ($($tables:tt)*) => {
        pub(super) mod sqlite {
            $crate::chinook::declare::tables!(SqliteConnection, pascal_case, $($tables)*);
        }
        #[cfg(feature = "postgres")]
        pub(super) mod postgres {
            $crate::chinook::declare::tables!(PgConnection, snake_case, $($tables)*);
        }
    };
}

macro_rules! tables {
    ($connection:ident, $naming:ident, $(
        $model:ident in $table:ident $table_name:tt, key($($key:ident),+)
        $(, $constant:ident($index:ident))* {
            $($column:ident $column_name:tt: $sql:ident $(<$inner:ident>)? => $rust:ty,)+
        }
    )+) => {
        use diesel::prelude::*;
        use $crate::chinook::compare::{Expected, Lookup};

        $(
            $crate::chinook::declare::schema!(
                $naming, $table $table_name ($($key),+) $($column $column_name $sql $(<$inner>)?,)+
            );

            #[derive(Debug, PartialEq, Queryable, daytank::Cached)]
            #[diesel(table_name = $table, primary_key($($key),+))]
            $(#[daytank(index($index))])*
            struct $model {
                $($column: $rust,)+
            }
        )+

        /// Compares every table, and returns how many rows they hold together.
        #[allow(unused_mut, unused_parens, clippy::useless_conversion, reason = "tables differ in shape")]
        pub(crate) fn compare_all(url: &str) -> usize {
            let connection = &mut $connection::establish(url).unwrap();
            let cache = daytank::Daytank::open(url).unwrap();
            let mut row_count = 0;
            $(
                let rows: Vec<$model> = $table::table.load(connection).unwrap();
                let mut lookups = Vec::new();
                $(
                    let mut values: std::collections::BTreeSet<_> = rows.iter().map(|row| row.$index).collect();
                    // The gaps and both ends add values that no row has.
                    let highest = Option::<i32>::from(*values.last().unwrap()).unwrap();
                    for number in 0..=highest + 1 {
                        values.insert(number.into());
                    }
                    for value in values {
                        let column = <$table::$index as Column>::NAME;
                        let condition = match Option::<i32>::from(value) {
                            Some(number) => format!("{column} = {number}"),
                            None => format!("{column} IS NULL"),
                        };
                        let filter = diesel::dsl::sql::<diesel::sql_types::Bool>(&condition);
                        lookups.push(Lookup::<$model> {
                            rows: $table::table.filter(filter).load(connection).unwrap(),
                            condition,
                            get_by: Box::new(move |table| table.get_by($model::$constant, value).unwrap().to_vec()),
                        });
                    }
                )*
                row_count += rows.len();
                let absent_key = ($(-rows[0].$key),+);
                let rows = rows.into_iter().map(|row| (($(row.$key),+), row)).collect();
                Expected::<$model> { rows, absent_key, lookups }.compare(&cache);
            )+
            row_count
        }
    };
}

macro_rules! schema {
    (pascal_case, $table:ident $table_name:tt $key:tt
        $($column:ident $column_name:tt $sql:ident $(<$inner:ident>)?,)+
    ) => {
        diesel::table! {
            #[sql_name = $table_name]
            $table $key { $(#[sql_name = $column_name] $column -> $sql $(<$inner>)?,)+ }
        }
    };
    (snake_case, $table:ident $table_name:tt $key:tt
        $($column:ident $column_name:tt $sql:ident $(<$inner:ident>)?,)+
    ) => {
        diesel::table! { $table $key { $($column -> $sql $(<$inner>)?,)+ } }
    };
}

pub(super) use {chinook, schema, tables};
