//! A term's place in the order of `ORDER BY`, in 64 bits.

use tropism_query::{ValueClass, ValueKey, ValueRange};
use tropism_storage::{KeyRange, TermId};

/// The class takes the top four bits.
const CLASS_BITS: u32 = 4;
/// A shorter prefix frees too few bits to be worth the risk that later terms lack it.
const SHORTEST_PREFIX: usize = 4;

/// Packs [`ValueKey`]s so that their order is kept, though keys that differ may become equal. It is saved.
///
/// Only the first seven bytes and a half fit, and the IRIs or strings of one predicate often start alike. So the bytes
/// that they share are left out.
#[derive(Clone, Default, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct KeyCodec {
    /// The number of the class that the prefix is for.
    class: u8,
    prefix: Vec<u8>,
}

impl KeyCodec {
    /// The codec that tells the most of `sample` apart. Any codec is right for any terms.
    pub(crate) fn fitted_to(mut sample: Vec<ValueKey>) -> Self {
        sample.sort_unstable();
        let classes = sample.chunk_by(|a, b| a.class == b.class);
        // Numbers and instants fit as they are.
        let spelled = classes.filter(|keys| !matches!(keys[0].class, ValueClass::Number | ValueClass::Instant));
        let Some([first, .., last]) = spelled.max_by_key(|keys| keys.len()) else { return Self::default() };
        let shared = first.bytes.iter().zip(&last.bytes).take_while(|(a, b)| a == b).count();
        if shared < SHORTEST_PREFIX {
            return Self::default();
        }
        Self { class: first.class as u8, prefix: first.bytes[..shared].to_vec() }
    }

    pub(crate) fn pack(&self, key: &ValueKey) -> u64 {
        let prefix = if key.class as u8 == self.class { &self.prefix[..] } else { &[] };
        let place = match key.bytes.strip_prefix(prefix) {
            Some(rest) => u64::from_be_bytes(std::array::from_fn(|index| rest.get(index).copied().unwrap_or(0))),
            // A key without the prefix is before all that have it, or after them all.
            None if key.bytes[..] < *prefix => 0,
            None => u64::MAX,
        };
        (key.class as u64) << (u64::BITS - CLASS_BITS) | place >> CLASS_BITS
    }

    /// The packed keys of `ranges`, less so many of their low bits. They stay in order and apart from each other.
    pub(crate) fn pack_ranges(&self, ranges: &[ValueRange], dropped_bits: u32) -> Vec<KeyRange> {
        let mut packed: Vec<KeyRange> = Vec::new();
        for range in ranges {
            let [low, high] = [&range.low, &range.high].map(|key| TermId::from_bits(self.pack(key) >> dropped_bits));
            match packed.last_mut() {
                Some(last) if low <= *last.end() => *last = *last.start()..=high,
                _ => packed.push(low..=high),
            }
        }
        packed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn packing_keeps_the_order_of_keys_with_the_prefix_and_without() {
        let key = |term: &str| ValueKey::of_term(term);
        let codec = KeyCodec::fitted_to(["<http://a.org/x1", "<http://a.org/y", "\"http"].map(key).into());
        let terms =
            ["_b", "<a", "<http://a.org", "<http://a.org/x1", "<http://a.org/x2", "<http://b", "<z", "\"", "\"http://"];
        let packed = terms.map(|term| codec.pack(&key(term)));
        assert!(packed.is_sorted(), "{packed:x?}");
        // These differ only in their fifteenth byte.
        assert!(packed[3] < packed[4]);
    }
}
