//! The schema and models, as they were before the cache but for two lines.

use diesel::deserialize::{self, FromSql, FromSqlRow};
use diesel::expression::AsExpression;
use diesel::pg::{Pg, PgValue};
use diesel::prelude::*;
use diesel::serialize::{self, Output, ToSql};
use diesel::sql_types::Integer;
use serde::{Deserialize, Serialize};

diesel::table! {
    users (id) { id -> Integer, team -> Text, karma -> Integer }
}

#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    Hash,
    PartialOrd,
    Ord,
    AsExpression,
    FromSqlRow,
    Serialize,
    Deserialize,
)]
#[diesel(sql_type = Integer)]
pub(crate) struct UserId(i32);

#[derive(Queryable, Selectable, Serialize, daytank::Cached)] // added
pub(crate) struct User {
    id: UserId,
    #[daytank(index)] // added
    team: String,
    karma: i32,
}

#[derive(Insertable, Deserialize)]
#[diesel(table_name = users)]
pub(crate) struct NewUser {
    team: String,
}

impl FromSql<Integer, Pg> for UserId {
    fn from_sql(value: PgValue<'_>) -> deserialize::Result<Self> {
        FromSql::<Integer, Pg>::from_sql(value).map(Self)
    }
}

impl ToSql<Integer, Pg> for UserId {
    fn to_sql<'b>(&'b self, out: &mut Output<'b, '_, Pg>) -> serialize::Result {
        ToSql::<Integer, Pg>::to_sql(&self.0, out)
    }
}
