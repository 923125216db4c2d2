//! What the names in a statement stand for.

use std::collections::BTreeMap;
use std::ops::Range;

use daytank_model::Result;

use crate::catalog::TableFacts;
use crate::parse::{Block, Name, Outline};
use crate::reads::Reads;
use crate::value::Spelling;

/// Each table that a statement names.
pub(super) struct Tables {
    named: BTreeMap<Name, Table>,
    case_blind_columns: bool,
}

struct Table {
    facts: TableFacts,
    spellings: Vec<Option<Spelling>>,
    /// Whether a `WITH` has the same name, and may be meant in its place.
    is_shadowed: bool,
}

/// A column of one of a block's sources.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Column<'a> {
    pub(super) source: usize,
    pub(super) name: &'a str,
    pub(super) spelling: Option<Spelling>,
}

impl Tables {
    pub(super) fn read<DB: Reads>(conn: &mut DB::Connection, outline: &Outline) -> Result<Self> {
        let mut named = BTreeMap::new();
        for name in &outline.tables {
            let quoted = Vec::from_iter(name.iter().map(|part| DB::quote(part))).join(".");
            if !named.contains_key(name)
                && let Some(facts) = DB::describe(conn, &quoted)?
            {
                let is_shadowed =
                    matches!(&name[..], [bare] if outline.own_names.contains(&bare.to_lowercase()));
                let spellings = DB::spellings(conn, &facts)?;
                named.insert(name.clone(), Table { facts, spellings, is_shadowed });
            }
        }
        Ok(Self { named, case_blind_columns: DB::SYNTAX.case_blind_columns })
    }

    /// The identity of the table that a name may stand for.
    pub(super) fn identity(&self, name: &Name) -> Option<&str> {
        self.named.get(name).map(|table| &*table.facts.identity)
    }

    /// The column that a name is sure to stand for, among some of a block's sources.
    pub(super) fn column(
        &self,
        block: &Block,
        scope: Range<usize>,
        name: &Name,
    ) -> Option<Column<'_>> {
        let (wanted, qualifier) = name.split_last()?;
        let mut found = Vec::new();
        for at in scope {
            let source = &block.sources[at];
            let is_meant = match (qualifier, &source.alias, &source.table) {
                ([], ..) => true,
                (_, Some(alias), _) => qualifier == std::slice::from_ref(alias),
                (_, None, table) => table.as_ref().is_some_and(|table| table.ends_with(qualifier)),
            };
            if is_meant {
                // A source whose columns are not known may have this one.
                let table = self.named.get(source.table.as_ref()?).filter(|it| !it.is_shadowed)?;
                let columns = table.facts.columns.iter().zip(&table.spellings);
                let mut columns =
                    columns.map(|(it, &spelling)| Column { source: at, name: &it.name, spelling });
                found.extend(columns.find(|column| {
                    column.name == wanted
                        || (self.case_blind_columns && column.name.eq_ignore_ascii_case(wanted))
                }));
            }
        }
        found.pop().filter(|_| found.is_empty())
    }
}
