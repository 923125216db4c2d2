//! A condition, as far as it ties columns to values and to each other.

use sqlparser::ast::{self, BinaryOperator, Expr, Ident, InTarget, UnaryOperator};
use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::Token;

use super::grammar::Grammar;
use crate::value::Value;

/// The parts of a table's or a column's name.
pub(crate) type Name = Vec<String>;

/// It holds for every row that the condition is true of, and perhaps for others.
#[derive(Debug)]
pub(crate) enum Predicate {
    /// With no parts, it says nothing.
    And(Vec<Predicate>),
    Or(Vec<Predicate>),
    /// Two columns are equal, so neither is NULL.
    Equal(Name, Name),
    /// A column equals one of these, so it is not NULL.
    Among(Name, Vec<Operand>),
    /// A column equals this, or both are NULL.
    Is(Name, Operand),
}

#[derive(Clone, Debug)]
pub(crate) enum Operand {
    Literal(Value),
    /// The value that is bound at this position.
    Bound(usize),
    /// Each in the array that is bound at this position.
    BoundList(usize),
}

impl Predicate {
    const UNKNOWN: Self = Self::And(Vec::new());

    pub(super) fn of(condition: &Expr, grammar: &Grammar) -> Self {
        let (mut terms, mut pending) = (Vec::new(), vec![condition]);
        let connective = match condition {
            Expr::Nested(inner) => return Self::of(inner, grammar),
            Expr::BinaryOp { op: op @ (BinaryOperator::And | BinaryOperator::Or), .. } => op,
            comparison => return Self::comparison(comparison, grammar).unwrap_or(Self::UNKNOWN),
        };
        while let Some(next) = pending.pop() {
            match next {
                Expr::BinaryOp { left, op, right } if op == connective => {
                    pending.extend([&**right, &**left])
                }
                term => terms.push(term),
            }
        }
        let parts = terms.iter().map(|term| Self::of(term, grammar));
        match connective {
            BinaryOperator::Or => Self::Or(parts.collect()),
            _ if terms.iter().any(|term| may_bind_loosely(term, grammar)) => Self::UNKNOWN,
            _ => Self::And(parts.collect()),
        }
    }

    fn comparison(condition: &Expr, grammar: &Grammar) -> Option<Self> {
        let column = |expr: &Expr| column(expr, grammar);
        let sides = |left: &Expr, right: &Expr| {
            column(left).zip(operand(right)).or_else(|| column(right).zip(operand(left)))
        };
        let listed = |name, list: &[Expr]| {
            Some(Self::Among(name, list.iter().map(operand).collect::<Option<_>>()?))
        };
        match condition {
            Expr::BinaryOp { left, op: BinaryOperator::Eq, right } => {
                // Diesel writes an empty `IN` as `1=0`.
                if let [
                    Some(Operand::Literal(Value::Integer(1))),
                    Some(Operand::Literal(Value::Integer(0))),
                ] = [left, right].map(|side| operand(side))
                {
                    return Some(Self::Or(Vec::new()));
                }
                let among = sides(left, right).map(|(name, value)| Self::Among(name, vec![value]));
                among.or_else(|| Some(Self::Equal(column(left)?, column(right)?)))
            }
            Expr::IsNull(inner) => Some(Self::Is(column(inner)?, Operand::Literal(Value::Null))),
            Expr::IsNotDistinctFrom(left, right)
            | Expr::BinaryOp { left, op: BinaryOperator::Is | BinaryOperator::Spaceship, right } => {
                // On SQLite, `IS TRUE` takes any number but zero.
                let is_value = |it: &(_, _)| !matches!(it.1, Operand::Literal(Value::Boolean(_)));
                sides(left, right).filter(is_value).map(|(name, value)| Self::Is(name, value))
            }
            Expr::In { expr, target: InTarget::List(list), negated: false, .. } => {
                listed(column(expr)?, list)
            }
            Expr::AnyOp { left, compare_op: BinaryOperator::Eq, right, .. } => {
                match (bare(right), operand(right)) {
                    (Expr::Array(array), _) => listed(column(left)?, &array.elem),
                    (_, Some(Operand::Bound(at))) => {
                        Some(Self::Among(column(left)?, vec![Operand::BoundList(at)]))
                    }
                    _ => None,
                }
            }
            _ => None,
        }
    }
}

pub(super) fn name_part(part: &Ident, grammar: &Grammar) -> String {
    let (unquoted, quoted) = grammar.lowers_names;
    let lowers = if part.quote_style.is_some() { quoted } else { unquoted };
    if lowers { part.value.to_ascii_lowercase() } else { part.value.clone() }
}

/// Whether a term of an `AND` has an operator that the database may rank below it, as the parser did not.
fn may_bind_loosely(term: &Expr, grammar: &Grammar) -> bool {
    if matches!(term, Expr::Nested(_)) {
        return false;
    }
    let mut depth = 0;
    let is_loose = |token: Token| {
        depth += i32::from(token == Token::LParen) - i32::from(token == Token::RParen);
        depth == 0
            && match token {
                Token::Word(word) => matches!(word.keyword, Keyword::OR | Keyword::XOR),
                Token::StringConcat => grammar.pipes_may_be_or,
                token => token == Token::Assignment,
            }
    };
    grammar.tokens(&term.to_string()).is_none_or(|tokens| tokens.into_iter().any(is_loose))
}

fn bare(mut expr: &Expr) -> &Expr {
    while let Expr::Nested(inner) = expr {
        expr = inner;
    }
    expr
}

fn column(expr: &Expr, grammar: &Grammar) -> Option<Name> {
    let parts = match bare(expr) {
        // `current_role` and its like are calls, whatever columns there are.
        Expr::Identifier(part)
            if part.quote_style.is_some() || !is_session_word(&part.value.to_ascii_lowercase()) =>
        {
            std::slice::from_ref(part)
        }
        Expr::CompoundIdentifier(parts) => parts,
        _ => return None,
    };
    Some(parts.iter().map(|part| name_part(part, grammar)).collect())
}

fn is_session_word(word: &str) -> bool {
    ["current_role", "current_schema", "current_user", "system_user"].contains(&word)
}

/// A written NULL is none, since PostgreSQL can be set to read `= NULL` as `IS NULL`.
fn operand(expr: &Expr) -> Option<Operand> {
    let value = match bare(expr) {
        Expr::UnaryOp { op: UnaryOperator::Minus, expr } => match operand(expr)? {
            Operand::Literal(Value::Integer(number)) => Value::Integer(-number),
            _ => return None,
        },
        Expr::Value(value) => match &value.value {
            ast::Value::Placeholder(text) => {
                return text
                    .strip_prefix('$')?
                    .parse::<usize>()
                    .ok()?
                    .checked_sub(1)
                    .map(Operand::Bound);
            }
            ast::Value::Boolean(flag) => Value::Boolean(*flag),
            // Another crate may have the parser keep numbers in another type.
            number @ ast::Value::Number(..) => Value::Integer(number.to_string().parse().ok()?),
            ast::Value::SingleQuotedString(text) => Value::Text(text.clone()),
            _ => return None,
        },
        _ => return None,
    };
    Some(Operand::Literal(value))
}
