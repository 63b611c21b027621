//! The values that a term must lie between for a comparison to hold.
//!
//! A comparison gives an interval for its operand, and each arithmetic step is undone on that interval until a variable
//! is left. Floats round at every step, so the interval is always widened outward and never exact.

use oxrdf::vocab::xsd;
use spargebra::algebra::Function;

use super::demand::{TermDemand, TermTest};
use super::operand::Operand;
use crate::algebra::{Expr, Var};
use crate::value::Value;
use crate::value::compare::{Comparison, XsdValue};
use crate::value::number::{ArithmeticOp, Number, integer_range};
use crate::value::value_key::{ValueClass, ValueKey, ValueRange};

/// More than the relative error of an operation on floats, with the conversion of both of its operands.
const ROUNDING: f64 = 1e-6;
/// More than what a float loses by underflow, or a quotient of decimals by being cut off.
const UNDERFLOW: f64 = 1e-16;
/// With operands and results within this and its inverse, no float overflows.
const LARGEST: f64 = 1e15;
/// Each `ABS` can double the intervals.
const MAX_INTERVALS: usize = 8;

/// The numbers from `low` to `high`, both included. Either may be infinite.
#[derive(Clone, Copy)]
struct NumberInterval {
    low: f64,
    high: f64,
}

impl NumberInterval {
    fn mapped(self, map: impl Fn(f64) -> f64) -> Self {
        let [a, b] = [self.low, self.high].map(map);
        Self { low: a.min(b), high: a.max(b) }
    }

    /// Wider by `margin`, and by what rounding can have done to a result in this interval.
    fn widened(self, margin: f64) -> Self {
        // Beyond the largest, an overflow may have moved a result without bound.
        let lowered = |bound: f64| {
            let bound = if bound < -LARGEST { f64::NEG_INFINITY } else { bound.min(LARGEST) };
            bound - bound.abs() * ROUNDING - margin - UNDERFLOW
        };
        Self { low: lowered(self.low), high: -lowered(-self.high) }
    }

    fn to_range(self) -> ValueRange {
        let key = |bound| ValueKey::of_double(ValueClass::Number, bound);
        ValueRange { low: key(self.low), high: key(self.high) }
    }
}

/// Which sides of a constant a value may be on.
#[derive(Clone, Copy)]
struct AllowedSides {
    below: bool,
    above: bool,
}

/// For `operand comparison constant`, which has the truth value `outcome`. A false `=` is not asked about.
pub(super) fn range_test(
    operand: Operand<'_>,
    comparison: Comparison,
    constant: Value<'_>,
    outcome: bool,
) -> Option<TermTest> {
    let is_less = matches!(comparison, Comparison::Less | Comparison::LessOrEqual);
    let is_greater = matches!(comparison, Comparison::Greater | Comparison::GreaterOrEqual);
    let sides = match outcome {
        true => AllowedSides { below: is_less, above: is_greater },
        false => AllowedSides { below: is_greater, above: is_less },
    };
    let mut ranges = Vec::new();
    let var = match constant.as_number() {
        Some(number) => {
            // Every comparison with NaN is false. It sorts after all other numbers.
            if !outcome {
                let low = ValueKey::of_double(ValueClass::Number, f64::NAN);
                ranges.push(ValueRange { low, high: ValueKey::greatest(ValueClass::Number) });
            }
            number_ranges(operand, vec![around(&number, sides)?], &mut ranges)?
        }
        None => other_ranges(operand, constant, sides, &mut ranges)?,
    };
    Some(TermTest { var, demand: TermDemand::Ranges(ValueRange::union(ranges)) })
}

/// The numbers that compare with `constant` as equal, or as on one of `sides`.
fn around(constant: &Number, sides: AllowedSides) -> Option<NumberInterval> {
    let nearest = constant.to_f64();
    if nearest.is_nan() {
        return None;
    }
    let float = nearest as f32;
    let equal = match constant {
        // Beside a float, a decimal is rounded to one.
        Number::Float(_) => NumberInterval { low: float.next_down().into(), high: float.next_up().into() },
        // So is this constant, if the term is a float.
        _ => NumberInterval { low: nearest.min(float.into()), high: nearest.max(float.into()) },
    };
    Some(NumberInterval {
        low: if sides.below { f64::NEG_INFINITY } else { equal.low },
        high: if sides.above { f64::INFINITY } else { equal.high },
    })
}

/// Adds the ranges that a variable is in if `operand` is in one of `intervals`, and returns that variable.
fn number_ranges(
    mut operand: Operand<'_>,
    mut intervals: Vec<NumberInterval>,
    ranges: &mut Vec<ValueRange>,
) -> Option<Var> {
    loop {
        let can_double = intervals.len() < MAX_INTERVALS;
        let mut each = |map: &dyn Fn(NumberInterval) -> NumberInterval| {
            intervals.iter_mut().for_each(|interval| *interval = map(*interval));
        };
        operand = match operand.expr {
            Expr::Arithmetic(operation, pair) => {
                let step = ArithmeticStep::of(*operation, pair.each_ref().map(|part| operand.part(part)))?;
                each(&|interval| step.undo(interval));
                step.operand
            }
            Expr::Sign { negative, operand: inner } => {
                each(&|interval| interval.mapped(|bound| if *negative { -bound } else { bound }));
                operand.part(inner)
            }
            Expr::Cast(cast, inner) => {
                let is_whole = integer_range(cast.name()).is_some();
                if !is_whole && !["decimal", "float", "double"].contains(&cast.name()) {
                    return None;
                }
                each(&|interval| interval.widened(if is_whole { 1.0 } else { 0.0 }));
                // A string or a boolean can be cast to a number too, and its place in the order says nothing of that.
                ranges.push(ValueRange::of_classes(ValueClass::Boolean, ValueClass::Text));
                let inner = operand.part(inner);
                inner.variable()?;
                inner
            }
            Expr::Call(Function::Round | Function::Ceil | Function::Floor, arguments) => {
                each(&|interval| interval.widened(1.0));
                operand.part(arguments.first()?)
            }
            Expr::Call(Function::Abs, arguments) if can_double => {
                // No absolute value is below zero, and the mirror image of that part would cover too much.
                each(&|interval| NumberInterval { low: interval.low.max(0.0).min(interval.high), ..interval });
                intervals.extend(intervals.clone().into_iter().map(|interval| interval.mapped(|bound| -bound)));
                operand.part(arguments.first()?)
            }
            Expr::Call(Function::Year, arguments) => {
                ranges.extend(intervals.into_iter().map(year_range));
                return operand.part(arguments.first()?).variable();
            }
            _ => {
                ranges.extend(intervals.into_iter().map(NumberInterval::to_range));
                return operand.variable();
            }
        };
    }
}

/// An operation on a constant and one other operand.
struct ArithmeticStep<'t> {
    operation: ArithmeticOp,
    operand: Operand<'t>,
    constant: f64,
    is_constant_first: bool,
}

impl<'t> ArithmeticStep<'t> {
    fn of(operation: ArithmeticOp, [left, right]: [Operand<'t>; 2]) -> Option<Self> {
        let (operand, constant, is_constant_first) = match right.constant() {
            Some(constant) => (left, constant, false),
            None => (right, left.constant()?, true),
        };
        let constant = constant.as_number()?.to_f64();
        let is_invertible = match operation {
            ArithmeticOp::Add | ArithmeticOp::Subtract => constant.abs() <= LARGEST,
            ArithmeticOp::Divide if is_constant_first => false,
            ArithmeticOp::Multiply | ArithmeticOp::Divide => (1.0 / LARGEST..=LARGEST).contains(&constant.abs()),
        };
        is_invertible.then_some(Self { operation, operand, constant, is_constant_first })
    }

    /// Where the operand is, if the result is in `result`.
    fn undo(&self, result: NumberInterval) -> NumberInterval {
        let constant = self.constant;
        // A sum's error grows with its operands, and a product's only with itself.
        let sum = result.widened(constant.abs() * ROUNDING);
        let product = result.widened(0.0);
        let operand = match self.operation {
            ArithmeticOp::Add => sum.mapped(|bound| bound - constant),
            ArithmeticOp::Subtract if self.is_constant_first => sum.mapped(|bound| constant - bound),
            ArithmeticOp::Subtract => sum.mapped(|bound| bound + constant),
            ArithmeticOp::Multiply => product.mapped(|bound| bound / constant),
            ArithmeticOp::Divide => product.mapped(|bound| bound * constant),
        };
        // The operand itself may have been converted to a float.
        operand.widened(0.0)
    }
}

/// The dates whose year is in `years`, with a margin for their time zones.
fn year_range(years: NumberInterval) -> ValueRange {
    let key = |year: f64, day: &str| {
        let date = Value::typed(format!("{:04}-{day}", year as i64), xsd::DATE);
        (1.0..=9999.0).contains(&year).then(|| ValueKey::of(date))
    };
    // A bound that rounding has moved off a whole year still means that year.
    ValueRange {
        low: key(years.low.ceil() - 1.0, "12-29").unwrap_or(ValueKey::least(ValueClass::Instant)),
        high: key(years.high.floor() + 1.0, "01-03").unwrap_or(ValueKey::greatest(ValueClass::Instant)),
    }
}

/// As [`number_ranges`], for a comparison with a string, a date or a boolean.
fn other_ranges(
    mut operand: Operand<'_>,
    constant: Value<'_>,
    sides: AllowedSides,
    ranges: &mut Vec<ValueRange>,
) -> Option<Var> {
    // Durations are only partly ordered by `<`.
    if matches!(XsdValue::of(&constant), Some(XsdValue::Duration(_))) {
        return None;
    }
    let key = ValueKey::of(constant);
    let within = |class| {
        let bound = ValueKey { class, bytes: key.bytes.clone() };
        ValueRange {
            low: if sides.below { ValueKey::least(class) } else { bound.clone() },
            high: if sides.above { ValueKey::greatest(class) } else { bound },
        }
    };
    ranges.push(within(key.class));
    if let Expr::Call(Function::Str, arguments) = operand.expr
        && key.class == ValueClass::Text
    {
        // IRIs are in the order of their text too. Any other term may be spelled in any way.
        ranges.push(within(ValueClass::Iri));
        ranges.push(ValueRange::of_classes(ValueClass::Number, ValueClass::Instant));
        ranges.push(ValueRange::of_classes(ValueClass::Other, ValueClass::Other));
        operand = operand.part(arguments.first()?);
    }
    operand.variable()
}
