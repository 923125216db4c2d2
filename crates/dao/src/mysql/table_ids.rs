//! InnoDB's ids of tables and partitions, which are the only sign of a `TRUNCATE`.

use daytank_model::{Error, Result};
use xxhash_rust::xxh3::xxh3_64;

use super::{Conn, Family};
use crate::errors::schema_error;
use crate::sql::Sql;

/// The id of each of some tables, or of each of their partitions, with what InnoDB calls it.
pub(super) struct TableIds(Vec<(String, i64)>);

impl TableIds {
    /// `tables` are named as in [`Table::file`](super::catalog::Table::file).
    pub(super) fn read<DB: Family>(
        conn: &mut Conn<DB>,
        tables: &[&str],
        is_mariadb: bool,
    ) -> Result<Self> {
        if tables.is_empty() {
            return Ok(Self(Vec::new()));
        }
        let found = if is_mariadb { on_mariadb(conn, tables) } else { on_mysql(conn, tables) };
        found.map(Self).map_err(|error| match error.to_string().contains("PROCESS") {
            true => without_process(),
            false => error,
        })
    }

    /// Those of one table.
    pub(super) fn of(&self, table: &str) -> Vec<&(String, i64)> {
        self.0.iter().filter(|(name, _)| is_part_of(name, table)).collect()
    }

    pub(super) fn hash_of(&self, table: &str) -> u32 {
        xxh3_64(format!("{:?}", self.of(table)).as_bytes()) as u32
    }
}

pub(super) fn without_process() -> Error {
    schema_error(
        "watching needs the PROCESS privilege, to notice changes that fire no trigger: \
         GRANT PROCESS ON *.* TO this user"
            .into(),
    )
}

fn on_mariadb<DB: Family>(conn: &mut Conn<DB>, tables: &[&str]) -> Result<Vec<(String, i64)>> {
    let sql = Sql::<DB>::new(
        "SELECT lower(name), CAST(table_id AS SIGNED) FROM information_schema.innodb_sys_tables \
         WHERE substring_index(name, '#', 1) IN (",
    );
    sql.list(", ", tables.iter().copied(), Sql::bind).text(") ORDER BY 2").load(conn)
}

/// MySQL's list of tables waits for a migration of any table on the server. So the id of a table's
/// own tablespace stands in, where it has one, as it does by default. That list takes no privilege,
/// so another is read as well: without `PROCESS`, [`super::replication`] would see no applier.
fn on_mysql<DB: Family>(conn: &mut Conn<DB>, tables: &[&str]) -> Result<Vec<(String, i64)>> {
    let sql = Sql::<DB>::new(
        "SELECT lower(name), CAST(space AS SIGNED) FROM information_schema.innodb_tablespaces_brief \
         WHERE (SELECT count(*) FROM information_schema.innodb_cmp) >= 0 \
           AND substring_index(lower(name), '#p#', 1) IN (",
    );
    let sql = sql.list(", ", tables.iter().copied(), Sql::bind).text(") ORDER BY 2");
    let mut found: Vec<(String, i64)> = sql.load(conn)?;
    for table in tables {
        if !found.iter().any(|(name, _)| is_part_of(name, table)) {
            let sql = Sql::<DB>::new(
                "SELECT CAST(table_id AS SIGNED) FROM information_schema.innodb_tables \
                 WHERE lower(replace(name, '@@@', '')) LIKE ",
            );
            let sql = sql.bind(pattern_of(table)).text(" ESCAPE '!' ORDER BY 1");
            let ids = sql.load::<(i64,)>(conn)?.into_iter();
            found.extend(ids.map(|(id,)| (format!("{table}#shared"), id)));
        }
    }
    Ok(found)
}

fn is_part_of(name: &str, table: &str) -> bool {
    name.strip_prefix(table).is_some_and(|rest| rest.is_empty() || rest.starts_with('#'))
}

/// Matches a name as it is spelt in a file's. One that matches other tables too only costs reloads.
fn pattern_of(table: &str) -> String {
    let spell = |c: char| match c {
        '_' => "!_".to_owned(),
        '/' => "%".to_owned(),
        _ if c.is_ascii_alphanumeric() => c.to_string(),
        _ => "@%".to_owned(),
    };
    match table.split_once('/') {
        Some((schema, name)) if !name.contains('/') => {
            [schema, name].map(|part| part.chars().map(spell).collect::<String>()).join("/")
        }
        _ => table.chars().map(spell).collect(),
    }
}
