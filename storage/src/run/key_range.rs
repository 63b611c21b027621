//! Range scans of a run, for one whose keys are ordered codes and not ids.

use std::ops::{Range, RangeInclusive};

use super::block::Block;
use super::sorted_run::Run;
use crate::error::Result;
use crate::term::id::TermId;

/// The keys from one to another, both included.
pub type KeyRange = RangeInclusive<TermId>;

impl Run {
    /// The blocks that may hold rows with a key in `keys`.
    pub fn blocks_between(&self, keys: &KeyRange) -> Range<usize> {
        let start = self.last_keys.partition_point(|last| last < keys.start());
        start..start + self.slots[start..].partition_point(|slot| slot.first.key <= *keys.end())
    }

    /// How many rows have a key in `keys`. It reads at most two blocks.
    pub fn count_between(&self, keys: &KeyRange) -> Result<u64> {
        let mut count = 0;
        for slot in &self.slots[self.blocks_between(keys)] {
            let is_whole = keys.contains(&slot.first.key) && keys.contains(&slot.last.key);
            count += if is_whole { slot.rows.into() } else { slot.block()?.rows_between(keys).len() as u64 };
        }
        Ok(count)
    }

    /// Visits each block that has rows with a key in `keys`, with those rows.
    pub fn scan_between(&self, keys: &KeyRange, mut visit: impl FnMut(&Block, Range<usize>)) -> Result<()> {
        for index in self.blocks_between(keys) {
            let block = self.block(index)?;
            visit(&block, block.rows_between(keys));
        }
        Ok(())
    }

    /// Appends the value of each row with a key in `keys`.
    pub fn values_between(&self, keys: &KeyRange, values: &mut Vec<TermId>) -> Result<()> {
        self.scan_between(keys, |block, rows| values.extend_from_slice(&block.values()[rows]))
    }
}

impl Block {
    /// The indexes in [`Self::keys`] of those that are in `keys`.
    pub fn keys_between(&self, keys: &KeyRange) -> Range<usize> {
        let start = self.keys().partition_point(|key| key < keys.start());
        start..start + self.keys()[start..].partition_point(|key| key <= keys.end())
    }

    fn rows_between(&self, keys: &KeyRange) -> Range<usize> {
        let indexes = self.keys_between(keys);
        if indexes.is_empty() { 0..0 } else { self.rows_at(indexes.start).start..self.rows_at(indexes.end - 1).end }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pages::page_store::tests::open;
    use crate::run::patch::RowChange;
    use crate::run::row::Row;
    use crate::run::sorted_run::RunWriter;

    #[test]
    fn a_range_has_the_rows_that_a_filter_would_keep_in_written_and_in_patched_blocks() {
        let folder = tempfile::tempdir().unwrap();
        let id = TermId::from_bits;
        // Some keys fill several blocks, and others are missing.
        let key_of = |number: u64| if (9000..20_000).contains(&number) { 9000 } else { number / 3 * 3 };
        let mut rows = Vec::from_iter((0..30_000).map(|number| Row::pair(id(key_of(number)), id(number))));
        let mut writer = RunWriter::new(&open(&folder));
        rows.iter().for_each(|row| writer.push(*row).unwrap());
        let removed = rows.extract_if(.., |row| row.value.bits() % 1024 == 0);
        let run = writer.finish().unwrap();
        let run = run.apply(&mut removed.map(|row| RowChange { row, present: false }).collect()).unwrap();
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let keys = id(random.u64(..31_000))..=id(random.u64(..31_000));
            let expected = Vec::from_iter(rows.iter().filter(|row| keys.contains(&row.key)).map(|row| row.value));
            let mut values = Vec::new();
            run.values_between(&keys, &mut values).unwrap();
            assert!(values == expected, "{keys:?}");
            assert_eq!(run.count_between(&keys).unwrap(), expected.len() as u64, "{keys:?}");
        }
    }
}
