//! A shard's terms on their way to another store, where they get the same ids.

use std::sync::Arc;

use super::block::TermBlock;
use super::reader::TermReader;
use super::shard::{TermBlockEntry, TermBlockRef};
use super::term_dictionary::Dictionary;
use crate::error::{Error, Result};
use crate::record::aligned;
use crate::run::row::Row;
use crate::term::id::TermId;

const BATCH_BYTES: usize = 1 << 20;

impl Dictionary {
    /// Passes on each encoded block of a shard, with the id of its first term.
    pub(crate) fn export_blocks(
        &self,
        number: usize,
        mut emit: impl FnMut(TermId, Vec<u8>) -> Result<()>,
    ) -> Result<()> {
        for TermBlockEntry { first, place, .. } in self.shards[number].entries() {
            let bytes = match place {
                TermBlockRef::Stored(extent) => extent.read()?,
                TermBlockRef::Resident(block) => block.encode()?,
            };
            emit(self.id(number, first), bytes.into_vec())?;
        }
        Ok(())
    }

    /// The id that a shard gives out next.
    pub(crate) fn next_id(&self, number: usize) -> TermId {
        self.id(number, self.shards[number].next)
    }

    /// Passes on the terms that a shard has gained since `old`, in order and in batches.
    pub(crate) fn export_new_terms(
        &self,
        old: &Self,
        number: usize,
        mut emit: impl FnMut(Vec<String>) -> Result<()>,
    ) -> Result<()> {
        let new = &self.shards[number];
        let old = &old.shards[number];
        // Each side is the count of the numbers that have no term, which only a sweep changes.
        if new.next - new.terms != old.next - old.terms {
            return Err(Error::unavailable("terms were swept away while the shards were copied"));
        }
        let mut reader = TermReader::new(self);
        let mut terms = Vec::new();
        let mut bytes = 0;
        for sequence in old.next..new.next {
            let term = reader.get(self.id(number, sequence))?;
            bytes += term.len();
            terms.push(term.to_owned());
            if bytes > BATCH_BYTES || sequence + 1 == new.next {
                bytes = 0;
                emit(std::mem::take(&mut terms))?;
            }
        }
        Ok(())
    }

    /// Takes a block from [`Self::export_blocks`], and returns the rows to index it by.
    pub(crate) fn receive(&mut self, first: TermId, bytes: &[u8]) -> Result<Vec<Row>> {
        let block = TermBlock::decode(&aligned(bytes)).ok_or_else(|| Error::damaged("received terms are malformed"))?;
        self.skip_to(first)?;
        let rows: Vec<Row> =
            block.terms(first, self.shards()).map(|(id, term)| Row::pair(self.hash(term).key, id)).collect();
        let number = self.shard_of(first);
        let place = TermBlockRef::Stored(self.pages.write(bytes)?);
        let shard = Arc::make_mut(&mut self.shards[number]);
        shard.append(shard.next, rows.len() as u32, place);
        // The block's gaps use up numbers too.
        shard.next += block.len() as u64;
        Ok(rows)
    }

    /// Makes `id` the next that its shard gives out.
    pub(crate) fn skip_to(&mut self, id: TermId) -> Result<()> {
        let number = self.shard_of(id);
        let sequence = self.sequence_of(id);
        if !id.is_in_dictionary() || sequence < self.shards[number].next {
            return Err(Error::damaged("received terms are out of order"));
        }
        Arc::make_mut(&mut self.shards[number]).next = sequence;
        Ok(())
    }
}
