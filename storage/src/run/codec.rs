//! The stored form of a block: five columns of bit-packed integers in an rkyv record.

use super::block::Block;
use super::column::PackedColumn;
use super::row::{BLOCK_ROWS, Row};
use crate::error::Result;
use crate::record::archive;
use crate::term::id::TermId;

#[derive(rkyv::Archive, rkyv::Serialize)]
struct StoredBlock {
    /// The distinct keys.
    keys: PackedColumn,
    /// How many rows each key has.
    counts: PackedColumn,
    /// The first value of each key.
    firsts: PackedColumn,
    /// Each later value of a key, less the one before it.
    gaps: PackedColumn,
    graphs: PackedColumn,
}

/// `rows` are sorted, and at most [`BLOCK_ROWS`].
pub(crate) fn encode_block(rows: &[Row]) -> Result<rkyv::util::AlignedVec> {
    let mut keys = Vec::with_capacity(rows.len());
    let mut counts = Vec::with_capacity(rows.len());
    let mut firsts = Vec::with_capacity(rows.len());
    let mut gaps = Vec::with_capacity(rows.len());
    for group in rows.chunk_by(|a, b| a.key == b.key) {
        keys.push(group[0].key.bits());
        counts.push(group.len() as u64);
        firsts.push(group[0].value.bits());
        gaps.extend(group.windows(2).map(|pair| pair[1].value.bits() - pair[0].value.bits()));
    }
    let graphs: Vec<u64> = rows.iter().map(|row| row.graph.bits()).collect();
    archive(&StoredBlock {
        keys: PackedColumn::pack(&keys),
        counts: PackedColumn::pack(&counts),
        firsts: PackedColumn::pack(&firsts),
        gaps: PackedColumn::pack(&gaps),
        graphs: PackedColumn::pack(&graphs),
    })
}

/// `bytes` are aligned for rkyv. Returns `None` if they are not a block.
pub(crate) fn decode_block(bytes: &[u8]) -> Option<Block> {
    let stored = rkyv::access::<ArchivedStoredBlock, rkyv::rancor::Failure>(bytes).ok()?;
    let keys = stored.keys.unpack()?;
    let counts = stored.counts.unpack()?;
    let firsts = stored.firsts.unpack()?;
    let gaps = stored.gaps.unpack()?;
    let graphs = stored.graphs.unpack()?;
    // A block's methods index without further checks, so what they rely on is checked here.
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
        // Each value after a key's first is the one before it plus a gap.
        let own_gaps = gaps.split_off(..usize::try_from(count.checked_sub(1)?).ok()?)?;
        values.extend(own_gaps.iter().map(|gap| {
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

    use proptest::prelude::*;

    use super::*;
    use crate::testing::{mutated, seeded};

    #[test]
    fn damaged_bytes_decode_to_nothing_or_to_a_readable_block() {
        let id = TermId::from_bits;
        let rows: Vec<_> =
            (0..300).map(|n| Row { key: id(n / 3), value: id(n << (n % 3 * 20)), graph: id(n % 2) }).collect();
        let bytes = encode_block(&rows).unwrap();
        assert!(decode_block(&bytes).unwrap().rows().eq(rows));
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            if let Some(block) = decode_block(&mutated(&bytes, &mut random)) {
                assert_eq!(
                    block.keys().iter().map(|key| block.rows_of(*key).len()).sum::<usize>(),
                    block.rows().count()
                );
            }
        }
    }

    fn id() -> impl Strategy<Value = TermId> {
        prop_oneof![3 => 0..5_u64, 1 => 0..5000_u64, 1 => any::<u64>()].prop_map(TermId::from_bits)
    }

    fn row() -> impl Strategy<Value = Row> {
        (id(), id(), id()).prop_map(|(key, value, graph)| Row { key, value, graph })
    }

    proptest! {
        #![proptest_config(seeded(128))]

        #[test]
        fn a_decoded_block_has_the_rows_that_were_encoded_and_finds_each(
            rows in prop::collection::btree_set(row(), 1..300),
            probe in row(),
        ) {
            let block = decode_block(&encode_block(&Vec::from_iter(rows.iter().copied())).unwrap()).unwrap();
            prop_assert!(block.rows().eq(rows.iter().copied()));
            prop_assert!(rows.iter().all(|row| block.contains(*row)));
            prop_assert_eq!(block.contains(probe), rows.contains(&probe));
            prop_assert_eq!(block.rows_of(probe.key).len(), rows.iter().filter(|row| row.key == probe.key).count());
        }
    }
}
