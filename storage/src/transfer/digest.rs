//! A hash of each shard, by which the copies on different nodes are compared.

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::cancel::CancelToken;
use crate::error::Result;
use crate::mvcc::snapshot::Snapshot;
use crate::table::side::Side;
use crate::term::id::TermId;

fn hash(ids: &[TermId]) -> u64 {
    xxh3_64(Vec::from_iter(ids.iter().map(|id| id.bits().to_le_bytes())).as_flattened())
}

impl Snapshot {
    /// By shard, a hash of its quads, its terms and the names of the graphs. It is the same for any layout of blocks.
    pub fn digests(&self, cancel: &CancelToken) -> Result<Vec<u64>> {
        // Every holder knows every graph, so their names count toward each shard.
        let mut sums = vec![hash(&self.graph_names()?); self.shards()];
        for number in self.held().numbers(self.shards()) {
            cancel.check()?;
            self.dictionary.each_term(number, |id, term| {
                sums[number] = sums[number].wrapping_add(xxh3_64_with_seed(term.as_bytes(), id.bits()));
            })?;
        }
        // Hashes are added up, so the order in which terms and quads are met does not matter.
        for (predicate, table) in self.tables() {
            cancel.check()?;
            table.by(Side::Subject).for_each(|row| {
                let words = [row.key, predicate, row.value, row.graph].map(|id| id.bits().to_le_bytes());
                let sum = &mut sums[self.dictionary.shard_of(row.key)];
                *sum = sum.wrapping_add(xxh3_64(words.as_flattened()));
                Ok(())
            })?;
        }
        Ok(sums)
    }
}
