//! XSD's numbers. Integers and decimals have any size and are exact, but for the quotient of a division.

use std::cmp::Ordering;
use std::fmt;
use std::ops::RangeInclusive;

use bigdecimal::num_bigint::BigInt;
use bigdecimal::{BigDecimal, RoundingMode, ToPrimitive, Zero};
use oxrdf::vocab::xsd;
use tropism_storage::TermId;

use super::small_decimal::SmallDecimal;
use super::summand;

/// A quotient is cut off after this many fraction digits, or more if its operands have more.
const QUOTIENT_DIGITS: i64 = 18;
/// Arithmetic on more digits than this is an overflow, which keeps one operation short.
const MAX_DIGITS: u64 = 10_000;

#[derive(Clone, Debug)]
pub(crate) enum Number {
    Integer(i64),
    /// An integer beyond 64 bits.
    Huge(Box<BigDecimal>),
    Decimal(Box<BigDecimal>),
    /// The same, for the usual decimal.
    Small(SmallDecimal),
    Float(f32),
    Double(f64),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ArithmeticOp {
    Add,
    Subtract,
    Multiply,
    Divide,
}

/// In the order of XPath's type promotion.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum NumericType {
    Integer,
    Decimal,
    Float,
    Double,
}

impl ArithmeticOp {
    fn apply<T>(self, a: T, b: T) -> T
    where
        T: std::ops::Add<Output = T>
            + std::ops::Sub<Output = T>
            + std::ops::Mul<Output = T>
            + std::ops::Div<Output = T>,
    {
        match self {
            Self::Add => a + b,
            Self::Subtract => a - b,
            Self::Multiply => a * b,
            Self::Divide => a / b,
        }
    }
}

/// The values of `xsd:integer` or a type derived from it.
pub(crate) fn integer_range(datatype: &str) -> Option<RangeInclusive<i128>> {
    let (least, greatest) = match datatype {
        "integer" => (i128::MIN, i128::MAX),
        "long" => (i64::MIN.into(), i64::MAX.into()),
        "int" => (i32::MIN.into(), i32::MAX.into()),
        "short" => (i16::MIN.into(), i16::MAX.into()),
        "byte" => (i8::MIN.into(), i8::MAX.into()),
        "unsignedLong" => (0, u64::MAX.into()),
        "unsignedInt" => (0, u32::MAX.into()),
        "unsignedShort" => (0, u16::MAX.into()),
        "unsignedByte" => (0, u8::MAX.into()),
        "nonNegativeInteger" => (0, i128::MAX),
        "positiveInteger" => (1, i128::MAX),
        "nonPositiveInteger" => (i128::MIN, 0),
        "negativeInteger" => (i128::MIN, -1),
        _ => return None,
    };
    Some(least..=greatest)
}

fn parse_decimal(text: &str) -> Option<BigDecimal> {
    let digits = text.strip_prefix(['+', '-']).unwrap_or(text);
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    let digits = [whole, fraction].concat();
    if digits.len() as u64 > MAX_DIGITS || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let magnitude = BigDecimal::new(digits.parse().ok()?, fraction.len() as i64);
    Some(if text.starts_with('-') { -magnitude } else { magnitude })
}

/// Rust also reads `inf`, `infinity` and `nan`, which XSD does not.
fn parse_float<T: std::str::FromStr>(text: &str) -> Option<T> {
    let is_special = ["INF", "+INF", "-INF", "NaN"].contains(&text);
    let is_numeral = || text.bytes().all(|byte| byte.is_ascii_digit() || b"+-.eE".contains(&byte));
    if is_special || is_numeral() { text.parse().ok() } else { None }
}

impl Number {
    /// `datatype` is a local name in XML Schema's namespace.
    pub(crate) fn parse(text: &str, datatype: &str) -> Option<Self> {
        match datatype {
            "decimal" => SmallDecimal::parse(text).map(Self::Small).or_else(|| parse_decimal(text).map(Self::decimal)),
            "float" => parse_float(text).map(Self::Float),
            "double" => parse_float(text).map(Self::Double),
            _ => {
                // Anything else is an integer type, or no number.
                let range = integer_range(datatype)?;
                let (number, clamped) = match text.parse::<i64>() {
                    Ok(small) => (Self::Integer(small), small.into()),
                    Err(_) => {
                        if text.contains('.') {
                            return None;
                        }
                        let huge = parse_decimal(text)?;
                        // Beyond 128 bits only the sign matters, since no type has a bound out there.
                        let clamped =
                            huge.to_i128().unwrap_or(if text.starts_with('-') { i128::MIN } else { i128::MAX });
                        (Self::whole(huge), clamped)
                    }
                };
                range.contains(&clamped).then_some(number)
            }
        }
    }

    /// The value of an id that holds a number, however that was spelled.
    #[inline]
    pub(crate) fn of_id(id: TermId) -> Option<Self> {
        let decimal = || id.as_decimal().map(|digits| Self::Small(digits.into()));
        id.as_integer().map(Self::Integer).or_else(decimal).or_else(|| summand::value_of(id).map(Self::Double))
    }

    /// The order of two terms' values, if their ids tell it.
    #[inline]
    pub(crate) fn compare_ids(a: TermId, b: TermId) -> Option<Ordering> {
        match (a.as_integer(), b.as_integer()) {
            (Some(a), Some(b)) => Some(a.cmp(&b)),
            _ if a.is_in_dictionary() => None,
            _ => Self::of_id(a)?.compare(&Self::of_id(b)?),
        }
    }

    /// The cast of any number to one of the four primitive types of number.
    pub(crate) fn conversion(datatype: &str) -> Option<fn(&Self) -> Option<Self>> {
        Some(match datatype {
            "double" => |number| Some(Self::Double(number.to_f64())),
            "float" => |number| Some(Self::Float(number.to_f64() as f32)),
            "decimal" => |number| match *number {
                Self::Integer(value) => Some(Self::Small(value.into())),
                Self::Small(value) => Some(Self::Small(value)),
                _ => number.to_decimal().map(Self::decimal),
            },
            "integer" => |number| match *number {
                Self::Integer(value) => Some(Self::Integer(value)),
                Self::Small(value) => Some(Self::Integer(value.truncated())),
                _ => Some(Self::whole(number.to_decimal()?.with_scale_round(0, RoundingMode::Down))),
            },
            _ => return None,
        })
    }

    pub(crate) fn decimal(value: BigDecimal) -> Self {
        Self::Decimal(Box::new(value))
    }

    /// `value` has no fraction.
    pub(crate) fn whole(value: BigDecimal) -> Self {
        value.to_i64().map_or_else(|| Self::Huge(Box::new(value)), Self::Integer)
    }

    pub(crate) fn count(count: u64) -> Self {
        i64::try_from(count).map_or_else(|_| Self::whole(count.into()), Self::Integer)
    }

    pub(crate) fn datatype(&self) -> &'static str {
        match self {
            Self::Integer(_) | Self::Huge(_) => xsd::INTEGER,
            Self::Decimal(_) | Self::Small(_) => xsd::DECIMAL,
            Self::Float(_) => xsd::FLOAT,
            Self::Double(_) => xsd::DOUBLE,
        }
        .as_str()
    }

    /// The type that two operands are both converted to.
    fn common_type(&self, other: &Self) -> NumericType {
        self.numeric_type().max(other.numeric_type())
    }

    fn numeric_type(&self) -> NumericType {
        match self {
            Self::Integer(_) | Self::Huge(_) => NumericType::Integer,
            Self::Decimal(_) | Self::Small(_) => NumericType::Decimal,
            Self::Float(_) => NumericType::Float,
            Self::Double(_) => NumericType::Double,
        }
    }

    /// The nearest double.
    pub(crate) fn to_f64(&self) -> f64 {
        match self {
            Self::Integer(value) => *value as f64,
            Self::Huge(value) | Self::Decimal(value) => value.to_plain_string().parse().unwrap_or(f64::NAN),
            Self::Small(value) => value.to_f64(),
            Self::Float(value) => (*value).into(),
            Self::Double(value) => *value,
        }
    }

    /// `None` for an infinity or NaN. A float gives the shortest decimal that rounds to it.
    pub(crate) fn to_decimal(&self) -> Option<BigDecimal> {
        match self {
            Self::Integer(value) => Some((*value).into()),
            Self::Huge(value) | Self::Decimal(value) => Some((**value).clone()),
            Self::Small(value) => Some((*value).into()),
            Self::Float(value) => parse_decimal(&value.to_string()),
            Self::Double(value) => parse_decimal(&value.to_string()),
        }
    }

    /// Both in fixed point, if at least one is a decimal and neither is too long.
    #[inline]
    fn both_small(&self, other: &Self) -> Option<[SmallDecimal; 2]> {
        match (self, other) {
            (Self::Small(a), Self::Small(b)) => Some([*a, *b]),
            (Self::Small(a), Self::Integer(b)) => Some([*a, (*b).into()]),
            (Self::Integer(a), Self::Small(b)) => Some([(*a).into(), *b]),
            _ => None,
        }
    }

    /// Two integers as decimals, which their quotient is.
    fn both_integers(&self, other: &Self) -> Option<[SmallDecimal; 2]> {
        if let (Self::Integer(a), Self::Integer(b)) = (self, other) { Some([(*a).into(), (*b).into()]) } else { None }
    }

    /// False for zero and for NaN.
    pub(crate) fn truth(&self) -> bool {
        self.compare(&Self::Integer(0)).is_some_and(Ordering::is_ne)
    }

    /// `None` if either is NaN.
    #[inline]
    pub(crate) fn compare(&self, other: &Self) -> Option<Ordering> {
        if let (Self::Integer(a), Self::Integer(b)) = (self, other) {
            return Some(a.cmp(b));
        }
        self.both_small(other).map_or_else(|| self.compare_promoted(other), |[a, b]| Some(a.compare(b)))
    }

    fn compare_promoted(&self, other: &Self) -> Option<Ordering> {
        match self.common_type(other) {
            NumericType::Integer | NumericType::Decimal => Some(self.to_decimal()?.cmp(&other.to_decimal()?)),
            NumericType::Float => (self.to_f64() as f32).partial_cmp(&(other.to_f64() as f32)),
            NumericType::Double => self.to_f64().partial_cmp(&other.to_f64()),
        }
    }

    /// `None` for an overflow, and for an exact division by zero.
    #[inline]
    pub(crate) fn calculate(&self, operator: ArithmeticOp, other: &Self) -> Option<Self> {
        // The usual cases need no allocation. An overflow goes on to the exact arithmetic.
        if let (Self::Integer(a), Self::Integer(b)) = (self, other)
            && let Some(result) = match operator {
                ArithmeticOp::Add => a.checked_add(*b),
                ArithmeticOp::Subtract => a.checked_sub(*b),
                ArithmeticOp::Multiply => a.checked_mul(*b),
                ArithmeticOp::Divide => None,
            }
        {
            return Some(Self::Integer(result));
        }
        if let Some([a, b]) =
            self.both_small(other).or_else(|| self.both_integers(other).filter(|_| operator == ArithmeticOp::Divide))
            && let Some(result) = match operator {
                ArithmeticOp::Add => a.checked_add(b),
                ArithmeticOp::Subtract => a.checked_sub(b),
                ArithmeticOp::Multiply => a.checked_mul(b),
                ArithmeticOp::Divide => a.checked_div(b),
            }
        {
            return Some(Self::Small(result));
        }
        self.calculate_promoted(operator, other)
    }

    fn calculate_promoted(&self, operator: ArithmeticOp, other: &Self) -> Option<Self> {
        match self.common_type(other) {
            NumericType::Double => Some(Self::Double(operator.apply(self.to_f64(), other.to_f64()))),
            NumericType::Float => Some(Self::Float(operator.apply(self.to_f64() as f32, other.to_f64() as f32))),
            _ if operator == ArithmeticOp::Divide => divide(self.to_decimal()?, other.to_decimal()?).map(Self::decimal),
            exact => {
                let result = operator.apply(self.to_decimal()?, other.to_decimal()?);
                if result.digits().max(result.fractional_digit_count().unsigned_abs()) > MAX_DIGITS {
                    return None;
                }
                Some(if exact == NumericType::Integer { Self::whole(result) } else { Self::decimal(result) })
            }
        }
    }

    /// Applies one operation in the form that suits the number's type, and keeps that type.
    fn map(
        &self,
        small: fn(SmallDecimal) -> Option<SmallDecimal>,
        exact: impl FnOnce(BigDecimal) -> BigDecimal,
        inexact: fn(f64) -> f64,
    ) -> Option<Self> {
        // The usual cases need no allocation. An overflow goes on to the exact arithmetic.
        let usual = match *self {
            Self::Integer(value) => small(value.into()).map(|result| Self::Integer(result.truncated())),
            Self::Small(value) => small(value).map(Self::Small),
            _ => None,
        };
        if usual.is_some() {
            return usual;
        }
        Some(match self {
            Self::Integer(_) | Self::Huge(_) => Self::whole(exact(self.to_decimal()?)),
            Self::Decimal(_) | Self::Small(_) => Self::decimal(exact(self.to_decimal()?)),
            Self::Float(value) => Self::Float(inexact((*value).into()) as f32),
            Self::Double(value) => Self::Double(inexact(*value)),
        })
    }

    pub(crate) fn negate(&self) -> Option<Self> {
        self.map(SmallDecimal::checked_neg, |value| -value, |value| -value)
    }

    pub(crate) fn abs(&self) -> Option<Self> {
        self.map(SmallDecimal::checked_abs, |value| value.abs(), f64::abs)
    }

    pub(crate) fn ceil(&self) -> Option<Self> {
        self.map(SmallDecimal::ceil, |value| value.with_scale_round(0, RoundingMode::Ceiling), f64::ceil)
    }

    pub(crate) fn floor(&self) -> Option<Self> {
        self.map(SmallDecimal::floor, |value| value.with_scale_round(0, RoundingMode::Floor), f64::floor)
    }

    /// A half goes toward positive infinity.
    pub(crate) fn round(&self) -> Option<Self> {
        self.map(
            SmallDecimal::round,
            |value| (value + BigDecimal::new(5.into(), 1)).with_scale_round(0, RoundingMode::Floor),
            |value| if value - value.floor() >= 0.5 { value.ceil() } else { value.floor() },
        )
    }
}

fn divide(dividend: BigDecimal, divisor: BigDecimal) -> Option<BigDecimal> {
    let (dividend, above) = dividend.into_bigint_and_scale();
    let (divisor, below) = divisor.into_bigint_and_scale();
    // The dividend is shifted so that a division of integers leaves `scale` fraction digits.
    let scale = QUOTIENT_DIGITS.max(above);
    let shift = BigInt::from(10).pow(u32::try_from(scale - above + below).ok()?);
    (!divisor.is_zero()).then(|| BigDecimal::new(dividend * shift / divisor, scale))
}

/// The spelling that XPath's cast to a string gives.
impl fmt::Display for Number {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fn float<T: fmt::Display + fmt::UpperExp + Into<f64> + Copy>(
            value: T,
            f: &mut fmt::Formatter<'_>,
        ) -> fmt::Result {
            match value.into() {
                f64::INFINITY => f.write_str("INF"),
                f64::NEG_INFINITY => f.write_str("-INF"),
                plain if plain.is_nan() || plain == 0.0 || (1e-6..1e6).contains(&plain.abs()) => write!(f, "{value}"),
                _ => {
                    // XPath wants a fraction in the mantissa, as in `1.0E7`.
                    let text = format!("{value:E}");
                    f.write_str(&if text.contains('.') { text } else { text.replace('E', ".0E") })
                }
            }
        }
        match self {
            Self::Integer(value) => value.fmt(f),
            Self::Huge(value) | Self::Decimal(value) => f.write_str(&value.normalized().to_plain_string()),
            Self::Small(value) => value.fmt(f),
            Self::Float(value) => float(*value, f),
            Self::Double(value) => float(*value, f),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::for_all;

    #[test]
    fn integer_arithmetic_is_exact_beyond_64_bits() {
        for_all([proptest::num::i64::ANY; 2], |[a, b]| {
            let calculate = |operator| Number::Integer(a).calculate(operator, &Number::Integer(b)).unwrap().to_string();
            for operator in [ArithmeticOp::Add, ArithmeticOp::Subtract, ArithmeticOp::Multiply] {
                assert_eq!(calculate(operator), operator.apply(i128::from(a), i128::from(b)).to_string());
            }
        });
    }

    #[test]
    fn a_quotient_of_integers_is_a_decimal_and_only_a_float_can_be_divided_by_zero() {
        let quotient =
            |a: Number, b| a.calculate(ArithmeticOp::Divide, &Number::Integer(b)).map(|number| number.to_string());
        assert_eq!(quotient(Number::Integer(1), 3).unwrap(), "0.333333333333333333");
        assert_eq!(quotient(Number::Integer(1), 0), None);
        assert_eq!(quotient(Number::Double(-1.0), 0).unwrap(), "-INF");
    }

    #[test]
    fn a_spelling_that_its_type_does_not_allow_is_no_number() {
        assert!(Number::parse("127", "byte").is_some() && Number::parse("128", "byte").is_none());
        assert!(Number::parse("1.0", "decimal").is_some() && Number::parse("1.0", "integer").is_none());
        assert!(Number::parse("INF", "double").is_some() && Number::parse("inf", "double").is_none());
    }
}
