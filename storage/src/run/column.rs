//! Compresses a column of integers: frame-of-reference or delta encoding, and then bit packing.

use bitpacking::{BitPacker, BitPacker4x};

/// Numbers are packed in frames of this many, each with its own width.
const FRAME: usize = BitPacker4x::BLOCK_LEN;

/// Numbers as offsets from `base`, or as zigzag differences that start from it, whichever is smaller.
#[derive(rkyv::Archive, rkyv::Serialize)]
pub(super) struct Column {
    base: u64,
    len: u16,
    differences: bool,
    /// Per frame, the low and then the high 32 bits: a width byte and the packed numbers. Empty if all are zero.
    frames: Vec<u8>,
}

impl Column {
    /// There are at most `u16::MAX` numbers.
    pub(super) fn pack(numbers: &[u64]) -> Self {
        let first = numbers.first().copied().unwrap_or(0);
        let least = numbers.iter().min().copied().unwrap_or(0);
        let offsets = pack_frames(numbers.iter().map(|number| number - least));
        let mut column = Self { base: least, len: numbers.len() as u16, differences: false, frames: offsets };
        if !column.frames.is_empty() {
            let differences = pack_frames(numbers.iter().scan(first, |previous, &number| {
                let difference = number.wrapping_sub(std::mem::replace(previous, number)) as i64;
                Some((difference << 1 ^ difference >> 63) as u64)
            }));
            if differences.len() < column.frames.len() {
                column = Self { base: first, differences: true, frames: differences, ..column };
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
    for frame in numbers.chunks(FRAME) {
        for shift in [0, 32] {
            let mut half = [0_u32; FRAME];
            half.iter_mut().zip(frame).for_each(|(half, number)| *half = (number >> shift) as u32);
            let width = packer.num_bits(&half);
            let mut packed = [0; FRAME * 4];
            let size = packer.compress(&half, &mut packed, width);
            bytes.push(width);
            bytes.extend_from_slice(&packed[..size]);
        }
    }
    bytes
}

impl ArchivedColumn {
    /// `None` if the frames are malformed.
    pub(super) fn unpack(&self) -> Option<Vec<u64>> {
        let base = self.base.to_native();
        let len = usize::from(self.len.to_native());
        if self.frames.is_empty() {
            return Some(vec![base; len]);
        }
        let packer = BitPacker4x::new();
        let mut bytes = self.frames.as_slice();
        let mut numbers = Vec::with_capacity(len.next_multiple_of(FRAME));
        while numbers.len() < len {
            let mut halves = [[0_u32; FRAME]; 2];
            for half in &mut halves {
                let (&width, rest) = bytes.split_first().filter(|(width, _)| **width <= 32)?;
                let (packed, rest) = rest.split_at_checked(usize::from(width) * FRAME / 8)?;
                packer.decompress(packed, half, width);
                bytes = rest;
            }
            let [low, high] = halves;
            numbers.extend(low.iter().zip(high).map(|(&low, high)| u64::from(low) | u64::from(high) << 32));
        }
        numbers.truncate(len);
        if self.differences {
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
