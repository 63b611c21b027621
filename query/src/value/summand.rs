//! Ids for computed doubles that are only added up.
//!
//! Equal terms must have equal ids, so a computed double is normally spelled out and looked up in the dictionary. One
//! that goes nowhere but into a `SUM` or an `AVG` is never compared by id, and travels there in an id of its own type.

use tropism_storage::TermId;

/// The four highest bits, which no id of the store has.
const TYPE: u64 = 13 << 60;
const FRACTION_BITS: u32 = f64::MANTISSA_DIGITS - 1;
/// The type leaves seven bits for the exponent. They count from this one, and reach from about 1e-19 to 1e19.
const LEAST_EXPONENT: u64 = 1023 - 63;
const MAGNITUDE_BITS: u32 = FRACTION_BITS + 7;

/// `None` for a double whose exponent does not fit, as that of zero does not.
#[inline]
pub(crate) fn id_of(value: f64) -> Option<TermId> {
    let magnitude = value.abs().to_bits().checked_sub(LEAST_EXPONENT << FRACTION_BITS)?;
    let sign = u64::from(value.is_sign_negative()) << MAGNITUDE_BITS;
    (magnitude >> MAGNITUDE_BITS == 0).then(|| TermId::from_bits(TYPE | sign | magnitude))
}

#[inline]
pub(super) fn value_of(id: TermId) -> Option<f64> {
    let payload = id.bits().checked_sub(TYPE).filter(|payload| payload >> 60 == 0)?;
    let magnitude = f64::from_bits(payload % (1 << MAGNITUDE_BITS) + (LEAST_EXPONENT << FRACTION_BITS));
    Some(if payload >> MAGNITUDE_BITS == 1 { -magnitude } else { magnitude })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_double_comes_back_exactly_or_gets_no_id() {
        for value in [1.0, -0.1, 52.52437, 1e19, -2e-19] {
            assert_eq!(id_of(value).and_then(value_of), Some(value));
        }
        for value in [0.0, -0.0, 1e20, 1e-20, f64::INFINITY, f64::NAN] {
            assert_eq!(id_of(value), None);
        }
        assert_eq!(value_of(TermId::local(1)), None);
    }
}
