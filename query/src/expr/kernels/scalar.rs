//! One entry of a kernel's column, and the operations on it.

use tropism_storage::{TermId, TermKind};

use crate::error::Result;
use crate::terms::TermDecoder;
use crate::value::Value;
use crate::value::compare::Comparison;
use crate::value::inline_instant::InlineInstant;
use crate::value::number::{ArithmeticOp, Number};

#[derive(Clone)]
pub(in crate::expr) enum Scalar {
    /// The expression's own error.
    Error,
    /// Only the row interpreter can tell.
    Undecided,
    Boolean(bool),
    Number(Number),
    /// A legal date, or date and time, that is inline in this id.
    Instant(TermId),
    /// An IRI, a blank node or a string. Each equals only itself, so its text is not needed.
    Opaque(TermId, TermKind),
    /// Any term, whose meaning nothing has asked for. It keeps its spelling.
    Term(TermId),
}

/// An operation on one scalar.
#[derive(Clone, Copy)]
pub(in crate::expr) enum UnaryOp {
    Not,
    /// It gives an error for anything but a number.
    Numeric(fn(&Number) -> Option<Number>),
    /// A cast of a number to another type of number.
    Convert(fn(&Number) -> Option<Number>),
    /// A field of a date, by its place in [`InlineInstant::field`].
    Field(usize),
    IsNumeric,
    Str,
}

impl Scalar {
    /// What a term means.
    #[inline]
    pub(super) fn of(id: TermId, reader: &mut TermDecoder<'_>) -> Result<Self> {
        match Number::of_id(id) {
            Some(number) => Ok(Self::Number(number)),
            None => Self::of_other(id, reader),
        }
    }

    fn of_other(id: TermId, reader: &mut TermDecoder<'_>) -> Result<Self> {
        if id.is_none() {
            return Ok(Self::Error);
        } else if let Some(boolean) = id.as_boolean() {
            return Ok(Self::Boolean(boolean));
        } else if InlineInstant::of(id).is_some() {
            return Ok(Self::Instant(id));
        }
        Ok(match reader.kind(id)? {
            TermKind::Typed => Value::of(reader.get(id)?).as_number().map_or(Self::Undecided, Self::Number),
            TermKind::Triple => Self::Undecided,
            kind => Self::Opaque(id, kind),
        })
    }

    pub(super) fn of_outcome(outcome: Option<bool>) -> Self {
        outcome.map_or(Self::Error, Self::Boolean)
    }

    fn of_number(number: Option<Number>) -> Self {
        number.map_or(Self::Error, Self::Number)
    }

    /// The effective boolean value: a boolean, an error, or undecided.
    #[inline]
    pub(in crate::expr) fn truth(&self) -> Self {
        match self {
            Self::Boolean(value) => Self::Boolean(*value),
            Self::Error | Self::Instant(_) => Self::Error,
            Self::Number(number) => Self::Boolean(number.truth()),
            Self::Undecided | Self::Opaque(..) | Self::Term(_) => Self::Undecided,
        }
    }

    /// Three-valued `||` when `decisive` is true, and `&&` when it is false. Both operands are truth values.
    #[inline]
    pub(super) fn connect(&self, other: &Self, decisive: bool) -> Self {
        match (self, other) {
            (Self::Boolean(value), _) | (_, Self::Boolean(value)) if *value == decisive => Self::Boolean(decisive),
            (Self::Undecided, _) | (_, Self::Undecided) => Self::Undecided,
            (Self::Error, _) | (_, Self::Error) => Self::Error,
            _ => Self::Boolean(!decisive),
        }
    }

    #[inline]
    pub(super) fn compare(&self, comparison: Comparison, other: &Self) -> Self {
        match (self, other) {
            // Every comparison with NaN is false, and none is an error.
            (Self::Number(a), Self::Number(b)) => {
                Self::Boolean(a.compare(b).is_some_and(|order| comparison.holds(order)))
            }
            _ => self.compare_other(comparison, other),
        }
    }

    fn compare_other(&self, comparison: Comparison, other: &Self) -> Self {
        let is_equality = comparison == Comparison::Equal;
        match (self, other) {
            (Self::Error, _) | (_, Self::Error) => Self::Error,
            (Self::Opaque(a, _), Self::Opaque(b, _)) if is_equality => Self::Boolean(a == b),
            (Self::Undecided | Self::Term(_), _) | (_, Self::Undecided | Self::Term(_)) => Self::Undecided,
            (Self::Opaque(..), Self::Opaque(..)) => Self::Undecided,
            (Self::Boolean(a), Self::Boolean(b)) => Self::Boolean(comparison.holds(a.cmp(b))),
            (Self::Instant(a), Self::Instant(b)) => {
                let order = InlineInstant::of(*a).zip(InlineInstant::of(*b)).and_then(|(a, b)| a.compare(b));
                order.map_or(Self::Undecided, |order| Self::Boolean(comparison.holds(order)))
            }
            // Values of two known types are unequal, and have no order.
            _ if is_equality => Self::Boolean(false),
            _ => Self::Error,
        }
    }

    #[inline]
    pub(super) fn calculate(&self, operator: ArithmeticOp, other: &Self) -> Self {
        match (self, other) {
            (Self::Number(a), Self::Number(b)) => Self::of_number(a.calculate(operator, b)),
            (Self::Error, _) | (_, Self::Error) => Self::Error,
            _ => Self::Undecided,
        }
    }

    #[inline]
    pub(super) fn apply(&self, operation: UnaryOp) -> Self {
        match (operation, self) {
            (_, Self::Error) => Self::Error,
            (_, Self::Undecided | Self::Term(_)) => Self::Undecided,
            (UnaryOp::Not, _) => match self.truth() {
                Self::Boolean(value) => Self::Boolean(!value),
                other => other,
            },
            (UnaryOp::Numeric(map) | UnaryOp::Convert(map), Self::Number(number)) => Self::of_number(map(number)),
            (UnaryOp::Numeric(_), _) => Self::Error,
            (UnaryOp::Field(index), Self::Instant(id)) => {
                let field = InlineInstant::of(*id).and_then(|instant| instant.field(index));
                Self::of_number(field.map(Number::Integer))
            }
            (UnaryOp::IsNumeric, _) => Self::Boolean(matches!(self, Self::Number(_))),
            (UnaryOp::Str, Self::Opaque(_, TermKind::String)) => self.clone(),
            (UnaryOp::Convert(_) | UnaryOp::Field(_) | UnaryOp::Str, _) => Self::Undecided,
        }
    }
}
