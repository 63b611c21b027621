//! Literals that fit in an id.
//!
//! A literal is inlined only if writing the id back gives the very same spelling, so inlining never merges two terms.

use std::fmt::Write;

use super::id::{PAYLOAD, TYPE_SHIFT, TermId};
use super::view::{TermView, tag};

const XSD: &str = "http://www.w3.org/2001/XMLSchema#";

pub(super) const INTEGER: u64 = 1;
pub(super) const DECIMAL: u64 = 2;
const BOOLEAN: u64 = 3;
pub(super) const DATE: u64 = 4;
pub(super) const DATE_TIME: u64 = 5;

/// Integers are stored with this offset, so that their ids sort as they do.
pub(super) const INTEGER_BIAS: i64 = 1 << 59;
/// A decimal is a biased 56-bit mantissa above four bits that count its fraction digits.
pub(super) const MANTISSA_BIAS: i64 = 1 << 55;
pub(super) const SCALE_BITS: u32 = 4;

/// `mantissa / 10^scale`, with as many fraction digits as it was spelled with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InlineDecimal {
    /// All of its digits.
    pub mantissa: i64,
    /// How many of them follow the point.
    pub scale: u32,
}

pub(super) struct CalendarField {
    /// What is written before it.
    separator: &'static str,
    digits: usize,
    pub bits: u32,
}

/// Year, month, day, hour, minute and second, from the highest bits down.
const CALENDAR: [CalendarField; 6] = [
    CalendarField { separator: "", digits: 4, bits: 14 },
    CalendarField { separator: "-", digits: 2, bits: 4 },
    CalendarField { separator: "-", digits: 2, bits: 5 },
    CalendarField { separator: "T", digits: 2, bits: 5 },
    CalendarField { separator: ":", digits: 2, bits: 6 },
    CalendarField { separator: ":", digits: 2, bits: 6 },
];
pub(super) const MILLISECOND_BITS: u32 = 10;
pub(super) const ZONE_BITS: u32 = 8;

impl TermId {
    /// The id of an encoded term, if it needs no dictionary.
    pub fn inline(term: &str) -> Option<Self> {
        let TermView::Typed { value, datatype } = TermView::of(term) else { return None };
        match datatype.strip_prefix(XSD)? {
            "integer" => Self::integer(plain_number(value, "")?),
            "decimal" => decimal(value),
            "boolean" => value.parse().ok().map(Self::boolean),
            "date" => calendar(value, DATE),
            "dateTime" => calendar(value, DATE_TIME),
            _ => None,
        }
    }

    /// The id of an `xsd:integer` in canonical spelling, if it fits in 60 bits.
    #[inline]
    pub fn integer(value: i64) -> Option<Self> {
        (-INTEGER_BIAS..INTEGER_BIAS).contains(&value).then(|| pack(INTEGER, (value + INTEGER_BIAS) as u64))
    }

    /// The id of `true` or `false`.
    #[inline]
    pub const fn boolean(value: bool) -> Self {
        pack(BOOLEAN, value as u64)
    }

    /// The value of an inline integer.
    #[inline]
    pub fn as_integer(self) -> Option<i64> {
        (self.bits() >> TYPE_SHIFT == INTEGER).then(|| (self.bits() & PAYLOAD) as i64 - INTEGER_BIAS)
    }

    /// The id of an `xsd:decimal` with just these digits, if it fits.
    #[inline]
    pub fn decimal(InlineDecimal { mantissa, scale }: InlineDecimal) -> Option<Self> {
        let fits = scale >> SCALE_BITS == 0 && (-MANTISSA_BIAS..MANTISSA_BIAS).contains(&mantissa);
        fits.then(|| pack(DECIMAL, ((mantissa + MANTISSA_BIAS) as u64) << SCALE_BITS | u64::from(scale)))
    }

    /// The digits of an inline decimal.
    #[inline]
    pub fn as_decimal(self) -> Option<InlineDecimal> {
        let payload = self.bits() & PAYLOAD;
        let mantissa = (payload >> SCALE_BITS) as i64 - MANTISSA_BIAS;
        let scale = (payload % (1 << SCALE_BITS)) as u32;
        (self.bits() >> TYPE_SHIFT == DECIMAL).then_some(InlineDecimal { mantissa, scale })
    }

    /// The value of an inline boolean.
    #[inline]
    pub fn as_boolean(self) -> Option<bool> {
        (self.bits() >> TYPE_SHIFT == BOOLEAN).then(|| self.bits() & 1 == 1)
    }

    /// Appends the encoded term of an inline id, and returns false for any other id.
    pub(crate) fn write_inline(self, out: &mut String) -> bool {
        let id_type = self.bits() >> TYPE_SHIFT;
        let payload = self.bits() & PAYLOAD;
        let datatype = match id_type {
            INTEGER => "integer\0",
            DECIMAL => "decimal\0",
            BOOLEAN => "boolean\0",
            DATE => "date\0",
            DATE_TIME => "dateTime\0",
            _ => return false,
        };
        out.push(tag::TYPED.into());
        out.push_str(XSD);
        out.push_str(datatype);
        match id_type {
            INTEGER => out.push_str(itoa::Buffer::new().format(payload as i64 - INTEGER_BIAS)),
            DECIMAL => write_decimal(payload, out),
            BOOLEAN => out.push_str(if payload == 1 { "true" } else { "false" }),
            _ => write_calendar(payload, id_type, out),
        }
        true
    }
}

pub(super) const fn pack(id_type: u64, payload: u64) -> TermId {
    TermId::from_bits(id_type << TYPE_SHIFT | payload)
}

/// The digits of `whole` and `fraction` as one number, if there is no plus sign, leading zero or negative zero.
fn plain_number(whole: &str, fraction: &str) -> Option<i64> {
    let digits = whole.strip_prefix('-').unwrap_or(whole);
    if digits.is_empty() || (digits.len() > 1 && digits.starts_with('0')) {
        return None;
    }
    let magnitude = digits
        .bytes()
        .chain(fraction.bytes())
        .try_fold(0_i64, |sum, byte| sum.checked_mul(10)?.checked_add(char::from(byte).to_digit(10)?.into()))?;
    if whole.starts_with('-') { (magnitude != 0).then_some(-magnitude) } else { Some(magnitude) }
}

fn decimal(value: &str) -> Option<TermId> {
    let (whole, fraction) = value.split_once('.').unwrap_or((value, ""));
    let digits = InlineDecimal { mantissa: plain_number(whole, fraction)?, scale: fraction.len().try_into().ok()? };
    if value.ends_with('.') { None } else { TermId::decimal(digits) }
}

fn write_decimal(payload: u64, out: &mut String) {
    let mantissa = (payload >> SCALE_BITS) as i64 - MANTISSA_BIAS;
    let scale = (payload % (1 << SCALE_BITS)) as usize;
    let sign = if mantissa < 0 { "-" } else { "" };
    // The padding leaves a digit before the point.
    let _ = write!(out, "{sign}{:01$}", mantissa.unsigned_abs(), scale + 1);
    if scale > 0 {
        out.insert(out.len() - scale, '.');
    }
}

pub(super) fn fields(id_type: u64) -> &'static [CalendarField] {
    if id_type == DATE { &CALENDAR[..3] } else { &CALENDAR }
}

fn take_digits(text: &mut &str, count: usize) -> Option<u64> {
    let (digits, rest) = text.split_at_checked(count)?;
    *text = rest;
    digits.chars().try_fold(0, |sum, digit| Some(sum * 10 + u64::from(digit.to_digit(10)?)))
}

/// Packs the digits without judging them: the 31st of February is ill-typed data, and comes back as it was.
fn calendar(mut text: &str, id_type: u64) -> Option<TermId> {
    let mut payload = 0;
    for &CalendarField { separator, digits, bits } in fields(id_type) {
        text = text.strip_prefix(separator)?;
        // A field that does not fit its bits leaves the literal to the dictionary.
        payload = payload << bits | take_digits(&mut text, digits).filter(|field| field >> bits == 0)?;
    }
    // Zero means no fraction, so that `.000` is a spelling of its own.
    let mut milliseconds = 0;
    if let Some(rest) = text.strip_prefix('.') {
        text = rest;
        milliseconds = take_digits(&mut text, 3)? + 1;
    }
    Some(pack(id_type, (payload << MILLISECOND_BITS | milliseconds) << ZONE_BITS | zone(text)?))
}

/// 0 for no zone, 1 for `Z`, otherwise 2 plus twice the quarter hours, plus 1 west of Greenwich.
fn zone(text: &str) -> Option<u64> {
    let (sign, mut text) = match text {
        "" => return Some(0),
        "Z" => return Some(1),
        _ => text.split_at_checked(1)?,
    };
    let west = ["+", "-"].iter().position(|known| *known == sign)? as u64;
    let hours = take_digits(&mut text, 2)?;
    text = text.strip_prefix(':')?;
    let minutes = take_digits(&mut text, 2)?;
    (text.is_empty() && hours < 24 && minutes < 60 && minutes % 15 == 0)
        .then_some(2 + (hours * 4 + minutes / 15) * 2 + west)
}

fn write_calendar(payload: u64, id_type: u64, out: &mut String) {
    let field = |shift: u32, bits: u32| payload >> shift & ((1 << bits) - 1);
    let mut shift = fields(id_type).iter().map(|field| field.bits).sum::<u32>() + MILLISECOND_BITS + ZONE_BITS;
    for &CalendarField { separator, digits, bits } in fields(id_type) {
        shift -= bits;
        let _ = write!(out, "{separator}{:0digits$}", field(shift, bits));
    }
    if let Some(milliseconds) = field(ZONE_BITS, MILLISECOND_BITS).checked_sub(1) {
        let _ = write!(out, ".{milliseconds:03}");
    }
    match field(0, ZONE_BITS) {
        0 => {}
        1 => out.push('Z'),
        zone => {
            let sign = if zone % 2 == 1 { '-' } else { '+' };
            let quarters = (zone - 2) / 2;
            let _ = write!(out, "{sign}{:02}:{:02}", quarters / 4, quarters % 4 * 15);
        }
    }
}

#[cfg(test)]
mod tests {

    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    fn round_trip(value: &str, datatype: &str) -> Option<bool> {
        let term = format!("^{XSD}{datatype}\0{value}");
        let mut back = String::new();
        Some(TermId::inline(&term)?.write_inline(&mut back) && back == term)
    }

    const INLINED: [(&str, &str); 11] = [
        ("0", "integer"),
        ("-576460752303423488", "integer"),
        ("1.50", "decimal"),
        ("-0.001", "decimal"),
        ("12", "decimal"),
        ("false", "boolean"),
        ("2024-02-29", "date"),
        ("2024-02-29-00:00", "date"),
        ("9999-12-31T23:59:59Z", "dateTime"),
        ("2024-02-29T01:02:03.000+05:45", "dateTime"),
        ("0001-01-01T00:00:00.999", "dateTime"),
    ];

    #[test]
    fn usual_spellings_are_inlined() {
        for (value, datatype) in INLINED {
            assert_eq!(round_trip(value, datatype), Some(true), "{value}");
        }
    }

    #[test]
    fn a_mutated_spelling_comes_back_exactly_or_is_not_inlined() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..50_000 {
            let (value, datatype) = random.choice(INLINED).unwrap();
            let mut value: Vec<char> = value.chars().collect();
            let at = random.usize(..value.len());
            let other = random.choice("0019+-.:TZ é".chars().collect::<Vec<_>>()).unwrap();
            match random.u8(..3) {
                0 => value[at] = other,
                1 => value.insert(at + random.usize(..2), other),
                _ => drop(value.remove(at)),
            }
            let value = String::from_iter(value);
            assert_ne!(round_trip(&value, datatype), Some(false), "{value}");
        }
    }

    const DATE_PATTERN: &str = "[0-9]{4}-(0[1-9]|1[0-2])-([0-2][0-9]|3[01])";
    const TIME_PATTERN: &str = r"T([01][0-9]|2[0-3]):[0-5][0-9]:[0-5][0-9](\.[0-9]{3})?";
    const ZONE_PATTERN: &str = "(Z|[+-](0[0-9]|1[0-4]):(00|15|30|45))?";

    proptest! {
        #![proptest_config(seeded(256))]

        #[test]
        fn integers_are_inlined_and_their_ids_sort_as_they_do(
            a in -INTEGER_BIAS..INTEGER_BIAS,
            b in -INTEGER_BIAS..INTEGER_BIAS,
        ) {
            prop_assert_eq!(round_trip(&a.to_string(), "integer"), Some(true));
            prop_assert_eq!(TermId::integer(a).unwrap().as_integer(), Some(a));
            prop_assert_eq!(TermId::integer(a).cmp(&TermId::integer(b)), a.cmp(&b));
        }

        #[test]
        fn plain_decimals_are_inlined(value in r"-?[1-9][0-9]{0,7}(\.[0-9]{1,8})?") {
            prop_assert_eq!(round_trip(&value, "decimal"), Some(true));
        }

        #[test]
        fn dates_and_times_are_inlined(date in DATE_PATTERN, time in TIME_PATTERN, zone in ZONE_PATTERN) {
            prop_assert_eq!(round_trip(&format!("{date}{zone}"), "date"), Some(true));
            prop_assert_eq!(round_trip(&format!("{date}{time}{zone}"), "dateTime"), Some(true));
        }
    }
}
