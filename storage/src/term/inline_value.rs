//! What an inline date means, read from its id with no text in between, and the ids that a range of values
//! can have.

use std::ops::RangeInclusive;

use super::id::{PAYLOAD, TYPE_SHIFT, TermId};
use super::inline::{
    DATE, DATE_TIME, DECIMAL, INTEGER, INTEGER_BIAS, MANTISSA_BIAS, MILLISECOND_BITS, SCALE_BITS, ZONE_BITS, fields,
    pack,
};

/// More than the relative error of a few operations on doubles.
const ROUNDING: f64 = 1e-12;

/// The digits of an `xsd:date` or an `xsd:dateTime`. They need not make a legal one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InlineCalendar {
    /// Year, month, day, hour, minute and second. A date has zeros for the last three.
    pub fields: [u16; 6],
    /// `None` if the seconds have no fraction.
    pub milliseconds: Option<u16>,
    /// The minutes east of Greenwich, if it has a time zone.
    pub zone: Option<i16>,
    /// Whether it is an `xsd:dateTime`.
    pub has_time: bool,
}

/// Some inline ids: those between two that have one pattern in their lowest bits.
#[derive(Clone, Debug)]
pub struct InlineRange {
    /// The least and the greatest.
    pub ids: RangeInclusive<TermId>,
    /// The scale of decimals. Those of other scales lie between them.
    scale: Option<u64>,
}

impl TermId {
    /// The digits of an inline date, or date and time.
    #[inline]
    pub fn as_calendar(self) -> Option<InlineCalendar> {
        let id_type = self.bits() >> TYPE_SHIFT;
        if id_type != DATE && id_type != DATE_TIME {
            return None;
        }
        // The fields are taken from the lowest bits up.
        let mut rest = self.bits() & PAYLOAD;
        let mut take = |bits: u32| {
            let field = rest % (1 << bits);
            rest >>= bits;
            field as u16
        };
        let zone = match take(ZONE_BITS) as i16 {
            0 => None,
            1 => Some(0),
            code => Some((code - 2) / 2 * if code % 2 == 1 { -15 } else { 15 }),
        };
        let milliseconds = take(MILLISECOND_BITS).checked_sub(1);
        let mut digits = [0; 6];
        for (digits, field) in digits.iter_mut().zip(fields(id_type)).rev() {
            *digits = take(field.bits);
        }
        Some(InlineCalendar { fields: digits, milliseconds, zone, has_time: id_type == DATE_TIME })
    }
}

impl InlineRange {
    /// Whether an id that is within [`Self::ids`] is a member.
    #[inline]
    pub fn has(&self, id: TermId) -> bool {
        self.scale.is_none_or(|scale| id.bits() % (1 << SCALE_BITS) == scale)
    }

    fn between(low: TermId, high: TermId) -> Self {
        Self { ids: low..=high, scale: None }
    }

    /// Every inline literal.
    pub fn everything() -> Self {
        Self::between(pack(INTEGER, 0), pack(DATE_TIME, PAYLOAD))
    }

    /// `false` and `true`.
    pub fn of_booleans() -> Self {
        Self::between(TermId::boolean(false), TermId::boolean(true))
    }

    /// The integers and decimals whose nearest double is among `values`, and perhaps a few just outside.
    pub fn of_numbers(values: &RangeInclusive<f64>) -> Vec<Self> {
        // The biased mantissas that have these values at one scale, of those that an id has room for.
        let biased = |scale: u64, bias: i64| {
            let unit = 10_f64.powi(scale as i32);
            let widened = |bound: f64, outward: f64| bound * unit * (1.0 + bound.signum() * outward);
            // A cast from a double saturates.
            let low = (widened(*values.start(), -ROUNDING).ceil() as i64).max(-bias);
            let high = (widened(*values.end(), ROUNDING).floor() as i64).min(bias - 1);
            (low <= high).then(|| [(low + bias) as u64, (high + bias) as u64])
        };
        let integers =
            biased(0, INTEGER_BIAS).map(|[low, high]| Self::between(pack(INTEGER, low), pack(INTEGER, high)));
        let decimals = (0..1 << SCALE_BITS).filter_map(|scale| {
            let [low, high] =
                biased(scale, MANTISSA_BIAS)?.map(|mantissa| pack(DECIMAL, mantissa << SCALE_BITS | scale));
            Some(Self { ids: low..=high, scale: Some(scale) })
        });
        integers.into_iter().chain(decimals).collect()
    }

    /// The dates and the dates with times whose year, month and day are spelled from `first` to `last`.
    pub fn of_days(first: [i64; 3], last: [i64; 3]) -> [Self; 2] {
        [DATE, DATE_TIME].map(|id_type| {
            // The id with these leading fields, and with all later bits clear or set.
            let bound = |day: [i64; 3], filler: u64| {
                let mut payload = 0;
                let mut is_clamped = false;
                for (index, field) in fields(id_type).iter().enumerate() {
                    let most = (1 << field.bits) - 1;
                    let wanted = day.get(index).filter(|_| !is_clamped);
                    let digits = wanted.map_or(filler & most, |digits| (*digits).clamp(0, most as i64) as u64);
                    // After a year that no id can have, the month and the day bound nothing.
                    is_clamped |= wanted.is_some_and(|wanted| *wanted != digits as i64);
                    payload = payload << field.bits | digits;
                }
                let rest = MILLISECOND_BITS + ZONE_BITS;
                pack(id_type, payload << rest | (filler % (1 << rest)))
            };
            Self::between(bound(first, 0), bound(last, u64::MAX))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn id(value: &str, datatype: &str) -> TermId {
        TermId::inline(&format!("^http://www.w3.org/2001/XMLSchema#{datatype}\0{value}")).unwrap()
    }

    fn is_among(ranges: &[InlineRange], id: TermId) -> bool {
        ranges.iter().any(|range| range.ids.contains(&id) && range.has(id))
    }

    #[test]
    fn a_range_of_numbers_has_just_the_ids_of_its_values_at_every_scale() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let mut number = || {
                let fraction = String::from_iter((0..random.usize(..4)).map(|_| random.digit(10)));
                format!("{}.{fraction}", random.i32(1..12) * [-1, 1][random.usize(..2)])
                    .trim_end_matches('.')
                    .to_owned()
            };
            let value = number();
            let values = number().parse().unwrap()..=number().parse().unwrap();
            let ranges = InlineRange::of_numbers(&values);
            let expected = values.contains(&value.parse().unwrap());
            assert_eq!(is_among(&ranges, id(&value, "decimal")), expected, "{value} in {values:?}");
            assert!(value.contains('.') || is_among(&ranges, id(&value, "integer")) == expected);
        }
        let all = InlineRange::of_numbers(&(f64::NEG_INFINITY..=f64::INFINITY));
        assert!(is_among(&all, id("-576460752303423488", "integer")) && is_among(&all, id("0.000", "decimal")));
    }

    #[test]
    fn a_range_of_days_has_every_time_and_zone_of_its_first_and_last_day() {
        let ranges = InlineRange::of_days([1999, 12, 31], [2000, 2, 1]);
        assert!(is_among(&ranges, id("1999-12-31", "date")));
        assert!(is_among(&ranges, id("2000-02-01T23:59:59.999-14:00", "dateTime")));
        assert!(!is_among(&ranges, id("2000-02-02T00:00:00", "dateTime")));
        assert!(!is_among(&ranges, id("1999-12-30Z", "date")));
        assert!(is_among(&InlineRange::of_days([-5, 6, 6], [99_999, 1, 1]), id("0000-01-01", "date")));
    }

    #[test]
    fn the_digits_of_a_date_and_time_are_read_from_its_id() {
        let expected = InlineCalendar {
            fields: [2024, 2, 29, 13, 5, 59],
            milliseconds: Some(70),
            zone: Some(-330),
            has_time: true,
        };
        assert_eq!(id("2024-02-29T13:05:59.070-05:30", "dateTime").as_calendar(), Some(expected));
    }
}
