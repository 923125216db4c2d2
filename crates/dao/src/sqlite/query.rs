//! Finds the tables that a query reads, in its compiled program, and the functions that it calls.

use daytank_model::{Error, ErrorKind, Result};
use diesel::backend::Backend;
use diesel::connection::LoadConnection;
use diesel::query_builder::{AstPass, MoveableBindCollector, Query, QueryFragment, QueryId};
use diesel::sql_types::Untyped;
use diesel::sqlite::Sqlite;
use diesel::{QueryResult, SqliteConnection as Conn};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{binds, catalog};
use crate::catalog::TableFacts;
use crate::connection::Link;
use crate::dialect::{Dialect, FromRow, Param};
use crate::errors::statement_failed;
use crate::parse::Grammar;
use crate::reads::{Inputs, Reads};
use crate::sql::{Sql, Words, copy_of};
use crate::value::{Spelling, Value};

/// The functions that take a time, and go by the clock when they are given none.
const OF_TIME: [&str; 7] =
    ["date", "time", "datetime", "julianday", "unixepoch", "strftime", "timediff"];

/// The virtual tables whose rows come from their arguments alone.
const OF_ARGUMENTS: [&str; 5] =
    ["json_each", "json_tree", "jsonb_each", "jsonb_tree", "generate_series"];

struct Explain<'q>(&'q dyn QueryFragment<Sqlite>);

impl Reads for Sqlite {
    const MOVING_TIMES: &'static [&'static str] = &["now", "subsec", "subsecond"];
    const GRAMMAR: Grammar = Grammar {
        dialect: &sqlparser::dialect::SQLiteDialect {},
        lowers_names: (true, true),
        placeholder: '?',
        pipes_may_be_or: false,
    };

    fn detach(query: &dyn QueryFragment<Self>, _link: &Link<Self>) -> Result<Param<Self>> {
        let mut values = <Self as Backend>::BindCollector::default();
        query.collect_binds(&mut values, &mut (), &Sqlite).map_err(statement_failed)?;
        copy_of(query, values.moveable())
    }

    fn read_values(sent: &str) -> Option<Vec<Value>> {
        binds::read(sent)
    }

    fn spellings(conn: &mut Conn, table: &TableFacts) -> Result<Vec<Option<Spelling>>> {
        catalog::spellings(conn, table)
    }

    /// A temporary table hides one with the same name.
    fn schema_mark(conn: &mut Conn) -> Result<i64> {
        let version = Sql::<Self>::new("PRAGMA schema_version").first::<(i64,)>(conn)?;
        let temporary =
            Sql::<Self>::new("SELECT name FROM sqlite_temp_master").load::<(String,)>(conn)?;
        let mark =
            |mark, (name,): &(String,)| xxh3_64_with_seed(name.as_bytes(), mark as u64) as i64;
        Ok(temporary.iter().fold(version.unwrap_or_default().0, mark))
    }

    /// The program opens every table and index that it may read, through views and subqueries too.
    fn before_query(
        conn: &mut Conn,
        query: &dyn QueryFragment<Sqlite>,
        words: &Words,
        inputs: &mut Inputs,
    ) -> Result<()> {
        // This read comes first, so that the program is compiled against the current schema.
        let catalog = Sql::<Sqlite>::new(
            "SELECT rootpage, tbl_name, type FROM sqlite_master WHERE type <> 'trigger' \
             UNION ALL SELECT -1, name, 'temporary' FROM sqlite_temp_master WHERE type = 'view'",
        );
        let objects: Vec<(i64, String, String)> = catalog.load(conn)?;
        let text = words.sql().to_ascii_lowercase();
        let is_named =
            |name: &str| match name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_') {
                true => words.iter().any(|word| word.among(&[name]).is_some()),
                false => name
                    .split(['"', '`', '\''])
                    .all(|part| text.contains(&part.to_ascii_lowercase())),
            };
        let mut names_virtual_table =
            text.contains("pragma_") || words.keyword(&OF_ARGUMENTS).is_none();
        for (_, name, kind) in objects.iter().filter(|(page, name, _)| *page <= 0 && is_named(name))
        {
            match &**kind {
                "temporary" => return Err(refusal(TEMPORARY)),
                "view" => inputs.add_indirect(Sqlite::quote(name)),
                _ => names_virtual_table = true,
            }
        }
        for step in conn.load(Explain(query)).map_err(statement_failed)? {
            let (_, opcode, _, page, database) =
                <(i64, String, i64, i64, i64)>::from_row(&step.map_err(statement_failed)?)?;
            match (&*opcode, database, objects.iter().find(|(root, ..)| *root == page)) {
                ("Transaction", ..) if page != 0 => return Err(refusal("it writes")),
                ("VOpen", ..) if names_virtual_table => {
                    inputs.add_opaque("reads a virtual table".into())
                }
                ("OpenRead" | "ReopenIdx", 0, Some((_, table, _))) => {
                    inputs.add_table(Sqlite::quote(table))
                }
                ("OpenRead" | "ReopenIdx", 1, _) => return Err(refusal(TEMPORARY)),
                ("OpenRead" | "ReopenIdx", ..) => {
                    inputs.add_opaque("reads the schema, or another database".to_owned());
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn find_blind_spots(conn: &mut Conn, words: &Words, inputs: &mut Inputs) -> Result<()> {
        let names_now = words.iter().any(|word| word.among(Self::MOVING_TIMES).is_some())
            || words.binds_any(Self::MOVING_TIMES);
        let reads_clock = words.iter().filter(|word| word.is_call()).any(|word| {
            let takes_format = usize::from(word.among(&["strftime"]).is_some());
            word.among(&OF_TIME).is_some() && (names_now || word.argument_count() <= takes_format)
        });
        if reads_clock
            || words.keyword(&["current_date", "current_time", "current_timestamp"]).is_some()
        {
            inputs.add_blind_spot("uses the time".to_owned());
        }
        // The flag is SQLITE_DETERMINISTIC. An application's function may stand behind an operator.
        let sql = Sql::<Sqlite>::new(
            "SELECT DISTINCT name, builtin FROM pragma_function_list \
             WHERE flags & 2048 = 0 AND (type = 's' OR NOT builtin)",
        );
        for (name, is_built_in) in sql.load::<(String, i64)>(conn)? {
            let is_operator = ["regexp", "like", "glob"].contains(&&*name);
            if words
                .iter()
                .any(|word| (word.is_call() || is_operator) && word.among(&[&name]).is_some())
            {
                let note =
                    if is_built_in == 1 { Inputs::add_blind_spot } else { Inputs::add_opaque };
                note(inputs, format!("calls {name}()"));
            }
        }
        Ok(())
    }
}

const TEMPORARY: &str = "it reads a temporary table or view, which only one connection has";

fn refusal(why: &str) -> Error {
    Error::new(ErrorKind::InvalidArgument, format!("the query cannot be cached: {why}"))
}

impl QueryFragment<Sqlite> for Explain<'_> {
    fn walk_ast<'b>(&'b self, mut out: AstPass<'_, 'b, Sqlite>) -> QueryResult<()> {
        out.unsafe_to_cache_prepared();
        out.push_sql("EXPLAIN ");
        self.0.walk_ast(out)
    }
}

impl Query for Explain<'_> {
    type SqlType = Untyped;
}

impl QueryId for Explain<'_> {
    type QueryId = ();
    const HAS_STATIC_QUERY_ID: bool = false;
}
