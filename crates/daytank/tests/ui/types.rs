use daytank::Cached;
use diesel::prelude::*;

diesel::table! { things (id) { id -> BigInt, note -> Nullable<Text> } }

#[derive(Queryable, Cached)]
#[diesel(table_name = things)]
struct NotOptional {
    id: i64,
    note: String,
}

#[derive(Cached)]
#[diesel(table_name = things)]
struct NotQueryable {
    id: i64,
}

fn main() {}
