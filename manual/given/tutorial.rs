use diesel_async::pooled_connection::{AsyncDieselConnectionManager, deadpool::Pool};
use diesel_async::{AsyncConnection, AsyncPgConnection, RunQueryDsl};
use moka::future::Cache;

const SECOND: Duration = Duration::from_secs(1);
let (id, name, old_team, new_team): (i32, String, String, String) = given();
