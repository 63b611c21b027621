//! Garbage collection of terms: the sweep takes away those that no quad uses and that name no graph.

use std::sync::Arc;

use rayon::prelude::*;

use super::block::TermBlock;
use super::shard::{DictionaryShard, TermBlockEntry, TermBlockRef};
use super::term_dictionary::Dictionary;
use crate::bitmap::id_set::IdSet;
use crate::error::Result;
use crate::run::sorted_run::RunWriter;

/// A sweep rewrites about all of the dictionary, so it waits until it frees this share of it, and this many bytes.
const MIN_SHARE: f64 = 0.2;
const MIN_BYTES: f64 = 65_536.0;
/// About what a term takes in the index, and how well text is compressed.
const INDEX_BYTES: f64 = 6.0;
const COMPRESSION: f64 = 4.0;

impl Dictionary {
    /// Whether [`Self::sweep`] would free enough of the disk.
    pub(crate) fn is_worth_sweeping(&self, used: &IdSet) -> bool {
        let mut all = 0.0;
        let mut unused = 0.0;
        for (shard, kept) in self.shards.iter().zip(self.count_by_block(used)) {
            for (TermBlockEntry { count, place, .. }, kept) in shard.entries().zip(kept) {
                let text = match place {
                    TermBlockRef::Stored(extent) => extent.bytes() as f64,
                    TermBlockRef::Resident(block) => block.text_bytes() as f64 / COMPRESSION,
                };
                // The terms of a block are taken to be of one size, so that no block has to be read.
                let bytes = text + INDEX_BYTES * f64::from(count);
                all += bytes;
                unused += bytes * (1.0 - f64::from(kept) / f64::from(count));
            }
        }
        unused > MIN_BYTES.max(MIN_SHARE * all)
    }

    /// By shard and block, how many of the terms are among `used`.
    fn count_by_block(&self, used: &IdSet) -> Vec<Vec<u32>> {
        let mut counts: Vec<Vec<u32>> = self.shards.iter().map(|shard| vec![0; shard.blocks.len()]).collect();
        used.iter().filter_map(|id| self.locate(id)).for_each(|at| counts[at.shard][at.block] += 1);
        counts
    }

    /// Keeps only the terms among `used`. Every term must have been indexed.
    pub(crate) fn sweep(&mut self, used: &IdSet) -> Result<()> {
        let counts = self.count_by_block(used).into_par_iter().enumerate();
        self.shards = counts.map(|(number, kept)| self.sweep_shard(number, &kept, used)).collect::<Result<_>>()?;
        Ok(())
    }

    fn sweep_shard(&self, number: usize, kept: &[u32], used: &IdSet) -> Result<Arc<DictionaryShard>> {
        let old = &self.shards[number];
        let mut index = RunWriter::new(&self.pages);
        if old.counts == kept {
            return Ok(Arc::clone(old));
        }
        old.index.for_each(|row| if used.contains(row.value) { index.push(row) } else { Ok(()) })?;
        let mut shard = DictionaryShard::new(index.finish()?, old.next);
        for (TermBlockEntry { first, count, place }, &kept) in old.entries().zip(kept).filter(|(_, kept)| **kept > 0) {
            if kept == count {
                shard.append(first, count, place.clone());
                continue;
            }
            let block = place.block()?;
            let mut swept = TermBlock::default();
            let mut start = None;
            for (id, term) in block.terms(self.id(number, first), self.shards()).filter(|(id, _)| used.contains(*id)) {
                // The new block starts at its first kept term. Each later one keeps its id, so gaps get empty terms.
                let position = self.sequence_of(id) - *start.get_or_insert(self.sequence_of(id));
                (swept.len() as u64..position).for_each(|_| swept.push(""));
                swept.push(term);
            }
            shard.append(start.unwrap_or(first), kept, TermBlockRef::Stored(self.pages.write(&swept.encode()?)?));
        }
        Ok(Arc::new(shard))
    }
}
