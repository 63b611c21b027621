//! Decimals of up to 18 digits, such as prices and coordinates, in fixed point. They need no allocation.

use std::cmp::Ordering;
use std::fmt;

use bigdecimal::BigDecimal;
use tropism_storage::InlineDecimal;

/// So many digits always fit in 64 bits, and two such numbers at one scale fit in 128.
const MAX_DIGITS: u32 = 18;
/// Every integer up to this is a double.
const MAX_EXACT: u64 = 1 << f64::MANTISSA_DIGITS;
/// Ten to the power of each scale.
const UNITS: [i64; MAX_DIGITS as usize + 1] = {
    let mut units = [1; MAX_DIGITS as usize + 1];
    let mut scale = 1;
    while scale < units.len() {
        units[scale] = 10 * units[scale - 1];
        scale += 1;
    }
    units
};

/// `mantissa / 10^scale`. An operation whose result does not fit gives `None`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SmallDecimal {
    mantissa: i64,
    scale: u32,
}

impl From<i64> for SmallDecimal {
    fn from(mantissa: i64) -> Self {
        Self { mantissa, scale: 0 }
    }
}

impl From<InlineDecimal> for SmallDecimal {
    fn from(InlineDecimal { mantissa, scale }: InlineDecimal) -> Self {
        Self { mantissa, scale }
    }
}

impl From<SmallDecimal> for BigDecimal {
    fn from(SmallDecimal { mantissa, scale }: SmallDecimal) -> Self {
        Self::new(mantissa.into(), scale.into())
    }
}

impl SmallDecimal {
    /// `None` for a longer decimal, and for what is none.
    pub(super) fn parse(text: &str) -> Option<Self> {
        let digits = text.strip_prefix(['+', '-']).unwrap_or(text);
        let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
        if !(1..=MAX_DIGITS as usize).contains(&(whole.len() + fraction.len())) {
            return None;
        }
        let mut mantissa = 0;
        for digit in whole.bytes().chain(fraction.bytes()) {
            mantissa = mantissa * 10 + i64::from(char::from(digit).to_digit(10)?);
        }
        Some(Self { mantissa: if text.starts_with('-') { -mantissa } else { mantissa }, scale: fraction.len() as u32 })
    }

    /// Its mantissa at the greater of its own scale and the other's.
    #[inline]
    fn aligned(self, other: Self) -> i128 {
        i128::from(self.mantissa) * i128::from(UNITS[other.scale.saturating_sub(self.scale) as usize])
    }

    fn of(mantissa: i128, scale: u32) -> Option<Self> {
        (scale <= MAX_DIGITS).then_some(Self { mantissa: mantissa.try_into().ok()?, scale })
    }

    #[inline]
    pub(super) fn compare(self, other: Self) -> Ordering {
        self.aligned(other).cmp(&other.aligned(self))
    }

    #[inline]
    pub(super) fn checked_add(self, other: Self) -> Option<Self> {
        Self::of(self.aligned(other) + other.aligned(self), self.scale.max(other.scale))
    }

    #[inline]
    pub(super) fn checked_sub(self, other: Self) -> Option<Self> {
        Self::of(self.aligned(other) - other.aligned(self), self.scale.max(other.scale))
    }

    #[inline]
    pub(super) fn checked_mul(self, other: Self) -> Option<Self> {
        Self::of(i128::from(self.mantissa) * i128::from(other.mantissa), self.scale + other.scale)
    }

    /// `None` also for a quotient that is not exact.
    pub(super) fn checked_div(self, other: Self) -> Option<Self> {
        let divisor = other.aligned(self);
        let mut dividend = self.aligned(other);
        // Each further fraction digit may make the division come out even.
        for scale in 0..=MAX_DIGITS {
            if dividend.checked_rem(divisor)? == 0 {
                return Self::of(dividend / divisor, scale);
            }
            dividend = dividend.checked_mul(10)?;
        }
        None
    }

    pub(super) fn checked_abs(self) -> Option<Self> {
        Some(Self { mantissa: self.mantissa.checked_abs()?, ..self })
    }

    pub(super) fn checked_neg(self) -> Option<Self> {
        Some(Self { mantissa: self.mantissa.checked_neg()?, ..self })
    }

    pub(super) fn floor(self) -> Option<Self> {
        Some(self.mantissa.div_euclid(UNITS[self.scale as usize]).into())
    }

    pub(super) fn ceil(self) -> Option<Self> {
        self.checked_neg()?.floor()?.checked_neg()
    }

    /// A half goes toward positive infinity.
    pub(super) fn round(self) -> Option<Self> {
        self.checked_add(Self { mantissa: 5, scale: 1 })?.floor()
    }

    /// Without its fraction.
    pub(super) fn truncated(self) -> i64 {
        self.mantissa / UNITS[self.scale as usize]
    }

    /// Its digits, with no zero at the end of the fraction.
    #[inline]
    pub(super) fn shortest(self) -> InlineDecimal {
        let Self { mut mantissa, mut scale } = self;
        while scale > 0 && mantissa % 10 == 0 {
            mantissa /= 10;
            scale -= 1;
        }
        InlineDecimal { mantissa, scale }
    }

    /// The nearest double.
    pub(super) fn to_f64(self) -> f64 {
        // Both operands are exact then, so the division rounds just once.
        if self.mantissa.unsigned_abs() <= MAX_EXACT {
            return self.mantissa as f64 / UNITS[self.scale as usize] as f64;
        }
        self.to_string().parse().unwrap_or(f64::NAN)
    }
}

/// With no zero at the end of its fraction, and no point if it has none.
impl fmt::Display for SmallDecimal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let InlineDecimal { mantissa, scale } = self.shortest();
        if scale == 0 {
            return write!(f, "{mantissa}");
        }
        let sign = if mantissa < 0 { "-" } else { "" };
        let unit = 10_u64.pow(scale);
        let magnitude = mantissa.unsigned_abs();
        write!(f, "{sign}{}.{:02$}", magnitude / unit, magnitude % unit, scale as usize)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::for_all;

    fn any_decimal() -> impl Strategy<Value = SmallDecimal> {
        let parts = (any::<i64>(), 0..64_u32, 0..=MAX_DIGITS);
        parts.prop_map(|(bits, shift, scale)| SmallDecimal { mantissa: bits >> shift, scale })
    }

    #[test]
    fn it_agrees_with_decimals_of_any_size() {
        for_all(proptest::collection::vec((any_decimal(), any_decimal()), 40), |pairs| {
            for (a, b) in pairs {
                let [x, y] = [a, b].map(BigDecimal::from);
                let text = x.normalized().to_plain_string();
                assert_eq!(a.to_string(), text);
                assert_eq!(a.to_f64(), text.parse::<f64>().unwrap());
                assert!(SmallDecimal::parse(&text).is_none_or(|parsed| parsed.compare(a).is_eq()));
                assert_eq!(a.compare(b), x.cmp(&y));
                for (small, exact) in
                    [(a.checked_add(b), &x + &y), (a.checked_sub(b), &x - &y), (a.checked_mul(b), &x * &y)]
                {
                    assert!(small.is_none_or(|small| BigDecimal::from(small) == exact), "{a} {b}");
                }
            }
        });
    }

    #[test]
    fn it_parses_what_xml_schema_calls_a_decimal() {
        let parsed = |text| SmallDecimal::parse(text).map(|decimal| decimal.to_string());
        assert_eq!(
            ["+07.50", "-.5", "3.", "-0.0"].map(parsed),
            ["7.5", "-0.5", "3", "0"].map(|text| Some(text.into()))
        );
        assert_eq!(["", ".", "-", "1e3", "1.2.3", "+-1", " 1"].map(parsed), [const { None }; 7]);
    }
}
