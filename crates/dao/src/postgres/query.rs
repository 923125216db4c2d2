//! Finds the tables that a query read, from the locks that it took.

use daytank_model::Result;
use diesel::pg::{Pg, PgMetadataLookup, PgTypeMetadata};
use diesel::query_builder::QueryFragment;
use diesel::{PgConnection as Conn, QueryResult};

use crate::sql::Sql;

/// Notes the names of custom types, where a connection would look up their ids.
struct TypeNames(String);

pub(super) fn sent_values(query: &dyn QueryFragment<Pg>) -> QueryResult<String> {
    let (mut values, mut types) = (Default::default(), TypeNames(String::new()));
    query.collect_binds(&mut values, &mut types, &Pg)?;
    Ok(format!("{values:?}{}", types.0))
}

/// Locks also show the tables behind views, functions and row security, which a plan does not.
pub(super) fn tables_locked(conn: &mut Conn) -> Result<Vec<String>> {
    let sql = Sql::<Pg>::new(
        "SELECT DISTINCT format('%I.%I', n.nspname, c.relname) FROM pg_locks l \
         JOIN pg_class c ON c.oid = coalesce(pg_partition_root(l.relation), l.relation) \
         JOIN pg_namespace n ON n.oid = c.relnamespace \
         WHERE l.pid = pg_backend_pid() AND l.locktype = 'relation' \
         AND c.relkind IN ('r', 'p', 'm', 'f') \
         AND n.nspname NOT IN ('pg_catalog', 'information_schema')",
    );
    Ok(sql.load(conn)?.into_iter().map(|(table,)| table).collect())
}

impl PgMetadataLookup for TypeNames {
    fn lookup_type(&mut self, type_name: &str, schema: Option<&str>) -> PgTypeMetadata {
        self.0 += &format!(" {schema:?} {type_name:?}");
        PgTypeMetadata::new(0, 0)
    }
}
