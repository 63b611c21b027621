//! The stored form of a block: five columns of bit-packed integers in an rkyv record.

use super::column::Column;
use super::{BLOCK_ROWS, Block, Row};
use crate::record::archive;
use crate::{Result, TermId};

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
