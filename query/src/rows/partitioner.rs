//! Hash partitioning: deals rows out so that those with equal keys meet, on one core or in one part of a file.

use tropism_storage::TermId;

use super::batch::Batch;
use crate::algebra::Var;

/// An odd number whose bits have no pattern.
const MULTIPLIER: u64 = 0x9e37_79b9_7f4a_7c15;
/// Ids that differ only in this many low bits have their terms in a few blocks of the dictionary.
const NEIGHBOURHOOD_BITS: u32 = 14;

#[derive(Clone, Copy)]
pub(crate) struct Partitioner<'a> {
    pub keys: &'a [Var],
    pub partitions: usize,
    /// Rows that share a partition under one seed are spread out under another.
    pub seed: u64,
    /// Whether terms that are stored side by side share a partition, which can then be decoded from few blocks.
    pub keeps_neighbours: bool,
}

fn mix(bits: u64) -> u64 {
    let product = u128::from(bits) * u128::from(MULTIPLIER);
    product as u64 ^ (product >> 64) as u64
}

impl Partitioner<'_> {
    /// The hash of each row's keys, computed a column at a time.
    pub(crate) fn hashes(&self, batch: &Batch) -> Vec<u64> {
        let mut hashes = vec![mix(!self.seed); batch.len()];
        let shift =
            |term: TermId| if self.keeps_neighbours && term.is_in_dictionary() { NEIGHBOURHOOD_BITS } else { 0 };
        for key in self.keys {
            for (hash, term) in hashes.iter_mut().zip(&*batch.full_column(*key)) {
                *hash = mix(*hash ^ term.bits() >> shift(*term));
            }
        }
        hashes
    }

    /// The selection vector of each partition.
    pub(crate) fn select(&self, batch: &Batch) -> Vec<Vec<u32>> {
        let usual = batch.len() / self.partitions * 3 / 2;
        let mut selections = Vec::from_iter((0..self.partitions).map(|_| Vec::with_capacity(usual)));
        for (row, hash) in (0..).zip(self.hashes(batch)) {
            let fraction = hash.wrapping_mul(MULTIPLIER) >> 32;
            selections[((fraction * self.partitions as u64) >> 32) as usize].push(row);
        }
        selections
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn consecutive_ids_are_spread_evenly_and_so_is_one_partition_under_the_next_seed() {
        let keys = [Var(0)];
        let vars = keys.into_iter().collect();
        let mut batch = Batch::with_len(1 << 16);
        batch.set(Var(0), (1..=1 << 16).map(TermId::from_bits).collect());
        for seed in 0..3 {
            let selections = Partitioner { keys: &keys, partitions: 8, seed, keeps_neighbours: false }.select(&batch);
            assert!(selections.iter().all(|rows| rows.len().abs_diff(batch.len() / 8) < batch.len() / 24));
            batch = batch.gather(&selections[0], &vars);
        }
    }
}
