//! The stored form of a block: five columns of bit-packed integers in an rkyv record.

use bitpacking::{BitPacker, BitPacker4x};

use super::{BLOCK_ROWS, Block, Row};
use crate::record::archive;
use crate::{Result, TermId};

/// Numbers are packed in frames of this many, each with its own width.
const FRAME: usize = BitPacker4x::BLOCK_LEN;

#[derive(rkyv::Archive, rkyv::Serialize)]
struct StoredBlock {
    /// The distinct keys.
    keys: Column,
    /// How many rows each key has.
    counts: Column,
    /// The first value of each key.
    firsts: Column,
    /// Each later value of a key, less the one before it.
    gaps: Column,
    graphs: Column,
}

/// Numbers as offsets from `base`, or as zigzag differences that start from it, whichever is smaller.
#[derive(rkyv::Archive, rkyv::Serialize)]
struct Column {
    base: u64,
    len: u16,
    differences: bool,
    /// Per frame, the low and then the high 32 bits: a width byte and the packed numbers. Empty if all are zero.
    frames: Vec<u8>,
}

impl Column {
    fn pack(numbers: &[u64]) -> Self {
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
    fn unpack(&self) -> Option<Vec<u64>> {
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

/// `rows` are sorted, and at most [`BLOCK_ROWS`].
pub(crate) fn encode(rows: &[Row]) -> Result<rkyv::util::AlignedVec> {
    let [mut keys, mut counts, mut firsts, mut gaps] = std::array::from_fn(|_| Vec::with_capacity(rows.len()));
    for group in rows.chunk_by(|a, b| a.key == b.key) {
        keys.push(group[0].key.bits());
        counts.push(group.len() as u64);
        firsts.push(group[0].value.bits());
        gaps.extend(group.windows(2).map(|pair| pair[1].value.bits() - pair[0].value.bits()));
    }
    let graphs: Vec<u64> = rows.iter().map(|row| row.graph.bits()).collect();
    let [keys, counts, firsts, gaps, graphs] = [keys, counts, firsts, gaps, graphs].map(|column| Column::pack(&column));
    archive(&StoredBlock { keys, counts, firsts, gaps, graphs })
}

/// `bytes` are aligned for rkyv. Returns `None` if they are not a block.
pub(crate) fn decode(bytes: &[u8]) -> Option<Block> {
    let stored = rkyv::access::<ArchivedStoredBlock, rkyv::rancor::Failure>(bytes).ok()?;
    let keys = stored.keys.unpack()?;
    let counts = stored.counts.unpack()?;
    let firsts = stored.firsts.unpack()?;
    let gaps = stored.gaps.unpack()?;
    let graphs = stored.graphs.unpack()?;
    let consistent = counts.len() == keys.len()
        && firsts.len() == keys.len()
        && graphs.len() == keys.len() + gaps.len()
        && graphs.len() <= BLOCK_ROWS
        && keys.is_sorted_by(|a, b| a < b);
    if !consistent {
        return None;
    }
    let mut starts = Vec::with_capacity(keys.len() + 1);
    let mut values = Vec::with_capacity(graphs.len());
    let mut gaps = &gaps[..];
    for (count, mut value) in counts.into_iter().zip(firsts) {
        starts.push(values.len() as u16);
        values.push(TermId::from_bits(value));
        values.extend(gaps.split_off(..usize::try_from(count.checked_sub(1)?).ok()?)?.iter().map(|gap| {
            value = value.wrapping_add(*gap);
            TermId::from_bits(value)
        }));
    }
    starts.push(values.len() as u16);
    let ids = |numbers: Vec<u64>| numbers.into_iter().map(TermId::from_bits).collect();
    gaps.is_empty().then(|| Block::new(ids(keys), starts, values, ids(graphs)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn damaged_bytes_decode_to_nothing_or_to_a_readable_block() {
        let id = TermId::from_bits;
        let rows: Vec<_> =
            (0..300).map(|n| Row { key: id(n / 3), value: id(n << (n % 3 * 20)), graph: id(n % 2) }).collect();
        let bytes = encode(&rows).unwrap();
        assert!(decode(&bytes).unwrap().rows().eq(rows));
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            if let Some(block) = decode(&crate::record::mutated(&bytes, &mut random)) {
                assert_eq!(
                    block.keys().iter().map(|key| block.rows_of(*key).len()).sum::<usize>(),
                    block.rows().count()
                );
            }
        }
    }
}
