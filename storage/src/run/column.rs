//! Compresses a column of integers: frame-of-reference or delta encoding, and then bit packing.

use bitpacking::{BitPacker, BitPacker4x};

/// Numbers are packed in frames of this many, each with its own width.
const FRAME_LEN: usize = BitPacker4x::BLOCK_LEN;

/// Numbers as offsets from `base`, or as zigzag differences that start from it, whichever is smaller.
#[derive(rkyv::Archive, rkyv::Serialize)]
pub(crate) struct PackedColumn {
    base: u64,
    len: u16,
    is_delta: bool,
    /// Per frame, the low and then the high 32 bits: a width byte and the packed numbers. Empty if all are zero.
    frames: Vec<u8>,
}

impl PackedColumn {
    /// There are at most `u16::MAX` numbers.
    pub(crate) fn pack(numbers: &[u64]) -> Self {
        let first = numbers.first().copied().unwrap_or(0);
        let least = numbers.iter().min().copied().unwrap_or(0);
        let offsets = pack_frames(numbers.iter().map(|number| number - least));
        let mut column = Self { base: least, len: numbers.len() as u16, is_delta: false, frames: offsets };
        // A constant column takes no frames, which nothing can improve on.
        if !column.frames.is_empty() {
            let deltas = pack_frames(numbers.iter().scan(first, |previous, &number| {
                let difference = number.wrapping_sub(std::mem::replace(previous, number)) as i64;
                // Zigzag encoding makes a small negative difference a small number.
                Some((difference << 1 ^ difference >> 63) as u64)
            }));
            if deltas.len() < column.frames.len() {
                column = Self { base: first, is_delta: true, frames: deltas, ..column };
            }
        }
        column
    }
}

fn pack_frames(numbers: impl Iterator<Item = u64>) -> Vec<u8> {
    let numbers: Vec<u64> = numbers.collect();
    let mut bytes = Vec::new();
    if numbers.iter().all(|number| *number == 0) {
        return bytes;
    }
    let packer = BitPacker4x::new();
    for frame in numbers.chunks(FRAME_LEN) {
        // The packer takes 32-bit numbers. The high halves are mostly zero, and then take only their width byte.
        for shift in [0, 32] {
            let mut half = [0_u32; FRAME_LEN];
            half.iter_mut().zip(frame).for_each(|(half, number)| *half = (number >> shift) as u32);
            let width = packer.num_bits(&half);
            let mut packed = [0; FRAME_LEN * 4];
            let size = packer.compress(&half, &mut packed, width);
            bytes.push(width);
            bytes.extend_from_slice(&packed[..size]);
        }
    }
    bytes
}

impl ArchivedPackedColumn {
    /// `None` if the frames are malformed.
    pub(crate) fn unpack(&self) -> Option<Vec<u64>> {
        let base = self.base.to_native();
        let len = usize::from(self.len.to_native());
        if self.frames.is_empty() {
            return Some(vec![base; len]);
        }
        let packer = BitPacker4x::new();
        let mut bytes = self.frames.as_slice();
        let mut numbers = Vec::with_capacity(len.next_multiple_of(FRAME_LEN));
        while numbers.len() < len {
            let mut halves = [[0_u32; FRAME_LEN]; 2];
            for half in &mut halves {
                let (&width, rest) = bytes.split_first().filter(|(width, _)| **width <= 32)?;
                let (packed, rest) = rest.split_at_checked(usize::from(width) * FRAME_LEN / 8)?;
                packer.decompress(packed, half, width);
                bytes = rest;
            }
            let [low, high] = halves;
            numbers.extend(low.iter().zip(high).map(|(&low, high)| u64::from(low) | u64::from(high) << 32));
        }
        // The last frame was padded.
        numbers.truncate(len);
        if self.is_delta {
            let mut previous = base;
            for number in &mut numbers {
                previous = previous.wrapping_add(*number >> 1 ^ (*number & 1).wrapping_neg());
                *number = previous;
            }
        } else {
            numbers.iter_mut().for_each(|number| *number = number.wrapping_add(base));
        }
        Some(numbers)
    }
}

#[cfg(test)]
mod tests {

    use proptest::prelude::*;

    use super::*;
    use crate::record::archive;
    use crate::testing::seeded;

    /// Constant, narrow, ascending and arbitrary numbers take different encodings.
    fn numbers() -> impl Strategy<Value = Vec<u64>> {
        let any_length = 0..300_usize;
        prop_oneof![
            (any::<u64>(), any_length.clone()).prop_map(|(number, count)| vec![number; count]),
            prop::collection::vec(0..99_u64, any_length.clone()),
            (any::<u64>(), any_length.clone())
                .prop_map(|(first, count)| (0..count as u64).map(|n| first.wrapping_add(n * 999)).collect()),
            prop::collection::vec(any::<u64>(), any_length),
        ]
    }

    proptest! {
        #![proptest_config(seeded(256))]

        #[test]
        fn any_column_unpacks_to_what_was_packed(numbers in numbers()) {
            let bytes = archive(&PackedColumn::pack(&numbers)).unwrap();
            let stored = rkyv::access::<ArchivedPackedColumn, rkyv::rancor::Failure>(&bytes).unwrap();
            prop_assert_eq!(stored.unpack(), Some(numbers));
        }
    }
}
