//! Works out from a statement's conditions which rows of each table can affect its answer.

use std::sync::Arc;

use daytank_model::Filter;

use super::tables::{Column, Tables};
use crate::parse::{Block, Name, Operand, Predicate};
use crate::value::{Spelling, Value};

const NO_CONDITION: &str = "no condition ties a column of it to a value";
const ODD_COLUMN: &str =
    "has a type or collation under which equal values may be logged differently";
const ODD_VALUE: &str = "is compared with a value of another type";

/// A [`Filter`] that has yet to be given its query's values.
#[derive(Debug)]
pub(super) enum Rule {
    Whole(Option<Arc<str>>, &'static str),
    Among(Arc<str>, Spelling, Vec<Operand>),
    Any(Vec<Rule>),
    All(Vec<Rule>),
}

/// Derives the rule of one source of a block.
pub(super) struct Narrowing<'a> {
    pub(super) tables: &'a Tables,
    pub(super) block: &'a Block,
    pub(super) source: usize,
}

/// A predicate, and the number of the condition that it is part of.
type Term<'a> = (&'a Predicate, usize);

impl Rule {
    pub(super) fn filter(&self, values: &[Value]) -> Filter {
        let each = |rules: &[Rule]| rules.iter().map(|rule| rule.filter(values)).collect();
        match self {
            Self::Whole(column, why) => Filter::Whole(column.clone(), why),
            Self::Among(column, spelling, operands) => {
                match tags(column, *spelling, operands, values) {
                    Some(tags) if tags.is_empty() => Filter::Any(Vec::new()),
                    Some(tags) => Filter::Among(column.clone(), tags),
                    None => Filter::Whole(Some(column.clone()), ODD_VALUE),
                }
            }
            Self::Any(rules) => Filter::Any(each(rules)),
            Self::All(rules) => Filter::All(each(rules)),
        }
    }

    pub(super) fn size(&self) -> usize {
        let of_operand = |operand: &Operand| match operand {
            Operand::Literal(Value::Text(text)) => size_of::<Operand>() + 16 + text.len(),
            _ => size_of::<Operand>(),
        };
        size_of::<Self>()
            + match self {
                Self::Whole(..) => 32,
                Self::Among(_, _, operands) => 64 + operands.iter().map(of_operand).sum::<usize>(),
                Self::Any(rules) | Self::All(rules) => rules.iter().map(Self::size).sum(),
            }
    }
}

impl<'a> Narrowing<'a> {
    pub(super) fn rule(&self) -> Rule {
        let conditions = self.block.sources[self.source].conditions.iter();
        self.all(conditions.map(|&at| (&self.block.conditions[at].predicate, at)).collect(), &[])
    }

    /// The rule for rows that meet all these terms, in which these columns are equal.
    fn all(&self, mut pending: Vec<Term<'a>>, known: &[[Column<'a>; 2]]) -> Rule {
        let (mut terms, mut equal) = (Vec::new(), known.to_vec());
        while let Some((predicate, at)) = pending.pop() {
            match predicate {
                Predicate::And(parts) => pending.extend(parts.iter().map(|part| (part, at))),
                Predicate::Equal(left, right) => equal.extend(self.pair(left, right, at)),
                _ => terms.push((predicate, at)),
            }
        }
        let mut rules = Vec::new();
        for (predicate, at) in terms.into_iter().rev() {
            let column = |name| {
                self.tables.column(self.block, self.block.conditions[at].scope.clone(), name)
            };
            let (column, operands) = match predicate {
                Predicate::Or(parts) => {
                    let branch = |part| self.all(vec![(part, at)], &equal);
                    rules.push(Rule::Any(parts.iter().map(branch).collect()));
                    continue;
                }
                Predicate::Among(name, operands) => (column(name), &operands[..]),
                // The NULL of an outer join says that no row matched, which any row can change.
                Predicate::Is(name, operand) => (
                    column(name).filter(|column| !self.block.sources[column.source].is_optional),
                    std::slice::from_ref(operand),
                ),
                Predicate::And(_) | Predicate::Equal(..) => continue,
            };
            let tied = column.map(|column| equal_to(column, &equal)).unwrap_or_default();
            rules.extend(tied.iter().filter(|it| it.source == self.source).map(|it| {
                match it.spelling {
                    Some(spelling) => Rule::Among(it.name.into(), spelling, operands.to_vec()),
                    None => Rule::Whole(Some(it.name.into()), ODD_COLUMN),
                }
            }));
        }
        match rules.len() {
            0 => Rule::Whole(None, NO_CONDITION),
            1 => rules.remove(0),
            _ => Rule::All(rules),
        }
    }

    /// Two columns that are compared, if the database converts neither.
    fn pair(&self, left: &Name, right: &Name, at: usize) -> Option<[Column<'a>; 2]> {
        let condition = &self.block.conditions[at];
        let (scope, middle) = (&condition.scope, condition.right_side);
        let left =
            self.tables.column(self.block, scope.start..middle.unwrap_or(scope.end), left)?;
        let right =
            self.tables.column(self.block, middle.unwrap_or(scope.start)..scope.end, right)?;
        (left.spelling == right.spelling).then_some([left, right])
    }
}

/// A column, and each that a chain of pairs makes equal to it.
fn equal_to<'a>(column: Column<'a>, pairs: &[[Column<'a>; 2]]) -> Vec<Column<'a>> {
    let (mut found, mut next) = (vec![column], 0);
    while let Some(&column) = found.get(next) {
        for &other in pairs.iter().filter(|pair| pair.contains(&column)).flatten() {
            if !found.contains(&other) {
                found.push(other);
            }
        }
        next += 1;
    }
    found
}

fn tags(
    column: &str,
    spelling: Spelling,
    operands: &[Operand],
    bound: &[Value],
) -> Option<Vec<u64>> {
    let mut tags = Vec::with_capacity(operands.len());
    for operand in operands {
        let values = match operand {
            Operand::Literal(value) => std::slice::from_ref(value),
            Operand::Bound(at) => std::slice::from_ref(bound.get(*at)?),
            Operand::BoundList(at) => match bound.get(*at)? {
                Value::List(values) => values,
                _ => return None,
            },
        };
        for value in values {
            tags.push(value.tag(column, spelling)?);
        }
    }
    Some(tags)
}
