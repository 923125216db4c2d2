//! Each place where a query reads a table, with the conditions on the rows that matter there.
//!
//! A row *matters* unless the answer would be the same without it, whatever else the tables held.

use std::ops::{ControlFlow, Range};

use sqlparser::ast::{
    Expr, JoinConstraint, JoinOperator, ObjectName, Query, Select, Statement, TableFactor,
    TableWithJoins, Visit, Visitor,
};

use super::grammar::Grammar;
use super::predicate::{Name, Predicate, name_part};

/// A parsed query.
#[derive(Debug, Default)]
pub(crate) struct Outline {
    /// Its `SELECT`s, at any depth.
    pub(crate) blocks: Vec<Block>,
    /// Every name that stands where a table can.
    pub(crate) tables: Vec<Name>,
    /// The names that it defines in `WITH`, in lower case.
    pub(crate) own_names: Vec<String>,
    /// How many values it binds, if it is sure which goes where.
    pub(crate) values: Option<usize>,
    /// Whether it ranks rows by a full-text search, which goes by all of the table.
    pub(crate) ranks_by_text: bool,
}

/// One `SELECT`.
#[derive(Debug, Default)]
pub(crate) struct Block {
    pub(crate) sources: Vec<Source>,
    /// Its `ON`s and its `WHERE`.
    pub(crate) conditions: Vec<Condition>,
}

/// One item of a `FROM`.
#[derive(Debug, Default)]
pub(crate) struct Source {
    /// `None` unless it is a plain table that goes by its own columns' names.
    pub(crate) table: Option<Name>,
    pub(crate) alias: Option<String>,
    /// Whether an outer join may put NULLs in its place.
    pub(crate) is_optional: bool,
    /// The conditions that a row which matters meets, along with some rows of the other sources.
    pub(crate) conditions: Vec<usize>,
}

#[derive(Debug)]
pub(crate) struct Condition {
    pub(crate) predicate: Predicate,
    /// The sources that its names can refer to.
    pub(crate) scope: Range<usize>,
    /// For `USING`, where the right side begins. The two columns of each `Equal` are one on each side.
    pub(crate) right_side: Option<usize>,
}

struct Reader<'g> {
    grammar: &'g Grammar,
    outline: Outline,
}

impl Outline {
    pub(super) fn of(
        parsed: &[Statement],
        grammar: &Grammar,
        values: Option<usize>,
    ) -> Option<Self> {
        let [Statement::Query(query)] = parsed else { return None };
        let mut reader = Reader { grammar, outline: Self { values, ..Self::default() } };
        query.visit(&mut reader).is_continue().then_some(reader.outline)
    }
}

impl Visitor for Reader<'_> {
    type Break = ();

    fn pre_visit_query(&mut self, query: &Query) -> ControlFlow<()> {
        let defined = query.with.iter().flat_map(|with| &with.cte_tables);
        self.outline.own_names.extend(defined.map(|it| it.alias.name.value.to_lowercase()));
        ControlFlow::Continue(())
    }

    fn pre_visit_select(&mut self, select: &Select) -> ControlFlow<()> {
        let mut block = Block::default();
        for item in &select.from {
            let first = block.sources.len();
            block.add_joins(item, self.grammar);
            // On SQLite a comma binds as tightly as a join, so a right join takes in all before it.
            if block.sources.get(first).is_some_and(|source| source.is_optional) {
                block.make_optional(0..first);
            }
        }
        let all = 0..block.sources.len();
        if let Some(condition) = &select.selection {
            let at = block.add_condition(Predicate::of(condition, self.grammar), all.clone(), None);
            block.apply(&[at], all);
        }
        self.outline.blocks.push(block);
        ControlFlow::Continue(())
    }

    fn pre_visit_relation(&mut self, relation: &ObjectName) -> ControlFlow<()> {
        let Some(name) = name(relation, self.grammar) else { return ControlFlow::Break(()) };
        self.outline.tables.push(name);
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &Expr) -> ControlFlow<()> {
        self.outline.ranks_by_text |= matches!(expr, Expr::MatchAgainst { .. });
        ControlFlow::Continue(())
    }

    /// There is a statement inside only if it writes.
    fn pre_visit_statement(&mut self, _: &Statement) -> ControlFlow<()> {
        ControlFlow::Break(())
    }
}

impl Block {
    /// Adds a chain of joins, and returns the conditions that each of its rows meets.
    fn add_joins(&mut self, chain: &TableWithJoins, grammar: &Grammar) -> Vec<usize> {
        use JoinOperator::*;
        let first = self.sources.len();
        let mut of_left = self.add_source(&chain.relation, grammar);
        for join in &chain.joins {
            let middle = self.sources.len();
            let of_right = self.add_source(&join.relation, grammar);
            let (left, right) = (first..middle, middle..self.sources.len());
            // Whether each side's rows are kept when they have no match.
            let (constraint, keeps_left, keeps_right) = match &join.join_operator {
                Join(on) | Inner(on) | CrossJoin(on) | StraightJoin(on) => (on, false, false),
                Left(on) | LeftOuter(on) => (on, true, false),
                Right(on) | RightOuter(on) => (on, false, true),
                _ => (&JoinConstraint::None, true, true),
            };
            let on = self.add_constraint(constraint, first..right.end, middle, grammar);
            let matched = [&of_left[..], &of_right, on.as_slice()].concat();
            for (keeps, side, other) in [(keeps_left, &left, &right), (keeps_right, &right, &left)]
            {
                match keeps {
                    true => self.make_optional(other.clone()),
                    false => self.apply(&matched, side.clone()),
                }
            }
            of_left = match (keeps_left, keeps_right) {
                (false, false) => matched,
                (true, false) => of_left,
                (false, true) => of_right,
                (true, true) => Vec::new(),
            };
        }
        of_left
    }

    fn add_source(&mut self, factor: &TableFactor, grammar: &Grammar) -> Vec<usize> {
        let source = match factor {
            TableFactor::NestedJoin { table_with_joins, alias: None } => {
                return self.add_joins(table_with_joins, grammar);
            }
            TableFactor::Table {
                name: table,
                alias,
                args: None,
                sample: None,
                version: None,
                ..
            } if alias.as_ref().is_none_or(|alias| alias.columns.is_empty()) => {
                let alias = alias.as_ref().map(|alias| name_part(&alias.name, grammar));
                Source { table: name(table, grammar), alias, ..Source::default() }
            }
            _ => Source::default(),
        };
        self.sources.push(source);
        Vec::new()
    }

    fn add_constraint(
        &mut self,
        constraint: &JoinConstraint,
        scope: Range<usize>,
        middle: usize,
        grammar: &Grammar,
    ) -> Option<usize> {
        let (predicate, scope, right_side) = match constraint {
            JoinConstraint::On(condition) => (Predicate::of(condition, grammar), scope, None),
            JoinConstraint::Using(columns) => {
                let names = columns.iter().filter_map(|column| name(column, grammar));
                let equal = names.map(|column| Predicate::Equal(column.clone(), column));
                // SQLite also looks for the column in the tables before a comma.
                (Predicate::And(equal.collect()), 0..scope.end, Some(middle))
            }
            _ => return None,
        };
        Some(self.add_condition(predicate, scope, right_side))
    }

    fn add_condition(
        &mut self,
        predicate: Predicate,
        scope: Range<usize>,
        right_side: Option<usize>,
    ) -> usize {
        self.conditions.push(Condition { predicate, scope, right_side });
        self.conditions.len() - 1
    }

    fn apply(&mut self, conditions: &[usize], sources: Range<usize>) {
        for source in &mut self.sources[sources] {
            source.conditions.extend(conditions);
            source.conditions.sort_unstable();
            source.conditions.dedup();
        }
    }

    fn make_optional(&mut self, sources: Range<usize>) {
        self.sources[sources].iter_mut().for_each(|source| source.is_optional = true);
    }
}

fn name(name: &ObjectName, grammar: &Grammar) -> Option<Name> {
    name.0.iter().map(|part| Some(name_part(part.as_ident()?, grammar))).collect()
}
