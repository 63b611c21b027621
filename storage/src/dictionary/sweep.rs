//! Takes away the terms that no quad uses and that name no graph.

use std::sync::Arc;

use rayon::prelude::*;

use super::block::TermBlock;
use super::{Dictionary, Place, Shard};
use crate::run::RunWriter;
use crate::{IdSet, Result, Shards, Side, Snapshot};

/// A sweep rewrites about all of the dictionary, so it waits until it frees this share of it, and this many bytes.
const LEAST_SHARE: f64 = 0.2;
const LEAST_BYTES: f64 = 65_536.0;
/// About what a term takes in the index, and how well text is compressed.
const INDEX_BYTES: f64 = 6.0;
const COMPRESSION: f64 = 4.0;

impl Snapshot {
    /// The terms that this node's quads and graphs use.
    pub fn own_used_terms(&self) -> Result<IdSet> {
        let mut used =
            IdSet::from_iter(self.tables().map(|(predicate, _)| predicate).chain(self.graph_names()?)).bitmap().clone();
        for (_, table) in self.tables() {
            Side::BOTH.iter().try_for_each(|side| table.terms(*side).map(|terms| used |= terms.bitmap()))?;
        }
        Ok(IdSet::new(used))
    }

    /// The terms that any node's quads and graphs use.
    pub fn used_terms(&self) -> Result<IdSet> {
        let foreign = match Shards::ALL - self.held() {
            missing if missing.is_empty() => Vec::new(),
            missing => self.dictionary.foreign()?.used(missing)?,
        };
        Ok(IdSet::union(foreign.iter().chain([&self.own_used_terms()?])))
    }

    /// Whether [`crate::Operation::Sweep`] would free enough of this node's disk.
    pub fn is_worth_sweeping(&self, used: &IdSet) -> bool {
        let mut all = 0.0;
        let mut unused = 0.0;
        for (shard, kept) in self.dictionary.shards.iter().zip(self.dictionary.count_by_block(used)) {
            for ((_, count, place), kept) in shard.places().zip(kept) {
                let text = match place {
                    Place::Stored(extent) => extent.bytes() as f64,
                    Place::Resident(block) => block.text_bytes() as f64 / COMPRESSION,
                };
                let bytes = text + INDEX_BYTES * f64::from(count);
                all += bytes;
                unused += bytes * (1.0 - f64::from(kept) / f64::from(count));
            }
        }
        unused > LEAST_BYTES.max(LEAST_SHARE * all)
    }
}

impl Dictionary {
    /// By shard and block, how many of the terms are among `used`.
    fn count_by_block(&self, used: &IdSet) -> Vec<Vec<u32>> {
        let mut counts: Vec<Vec<u32>> = self.shards.iter().map(|shard| vec![0; shard.blocks.len()]).collect();
        used.iter().filter_map(|id| self.locate(id)).for_each(|(shard, block, _)| counts[shard][block] += 1);
        counts
    }

    /// Keeps only the terms among `used`. Every term must have been indexed.
    pub(crate) fn sweep(&mut self, used: &IdSet) -> Result<()> {
        let counts = self.count_by_block(used).into_par_iter().enumerate();
        self.shards = counts.map(|(number, kept)| self.sweep_shard(number, &kept, used)).collect::<Result<_>>()?;
        Ok(())
    }

    fn sweep_shard(&self, number: usize, kept: &[u32], used: &IdSet) -> Result<Arc<Shard>> {
        let old = &self.shards[number];
        let mut index = RunWriter::new(&self.pages);
        if old.counts == kept {
            return Ok(Arc::clone(old));
        }
        old.index.for_each(|row| if used.contains(row.value) { index.push(row) } else { Ok(()) })?;
        let mut shard = Shard::new(index.finish()?, old.next);
        for ((first, count, place), &kept) in old.places().zip(kept).filter(|(_, kept)| **kept > 0) {
            if kept == count {
                shard.append(first, count, place.clone());
                continue;
            }
            let block = place.block()?;
            let mut swept = TermBlock::default();
            let mut start = None;
            for (id, term) in block.terms(self.id(number, first), self.shards()).filter(|(id, _)| used.contains(*id)) {
                let position = self.sequence_of(id) - *start.get_or_insert(self.sequence_of(id));
                (swept.len() as u64..position).for_each(|_| swept.push(""));
                swept.push(term);
            }
            shard.append(start.unwrap_or(first), kept, Place::Stored(self.pages.write(&swept.encode()?)?));
        }
        Ok(Arc::new(shard))
    }
}
