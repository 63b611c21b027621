//! A shard's terms on their way to another store, where they get the same ids.

use std::sync::Arc;

use super::block::TermBlock;
use super::{Dictionary, Place, TermReader};
use crate::record::aligned;
use crate::run::Row;
use crate::{Error, Operation, Result, TermId};

const TERM_BYTES_AT_ONCE: usize = 1 << 20;

impl Dictionary {
    /// Passes on the operations that copy a whole shard.
    pub(crate) fn copy_out(&self, number: usize, emit: &mut dyn FnMut(Operation) -> Result<()>) -> Result<()> {
        for (first, _, place) in self.shards[number].places() {
            let bytes = match place {
                Place::Stored(extent) => extent.read()?,
                Place::Resident(block) => block.encode()?,
            };
            emit(Operation::TermBlock(self.id(number, first), bytes.into_vec()))?;
        }
        emit(Operation::ShardEnd(self.id(number, self.shards[number].next)))
    }

    /// Passes on the operations that bring a copy of a shard from `old` to this version.
    pub(crate) fn catch_up(
        &self,
        old: &Self,
        number: usize,
        emit: &mut dyn FnMut(Operation) -> Result<()>,
    ) -> Result<()> {
        let new = &self.shards[number];
        let old = &old.shards[number];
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
            if bytes > TERM_BYTES_AT_ONCE || sequence + 1 == new.next {
                bytes = 0;
                emit(Operation::Intern(std::mem::take(&mut terms)))?;
            }
        }
        Ok(())
    }

    /// Takes an [`Operation::TermBlock`], and returns the rows to index it by.
    pub(crate) fn receive(&mut self, first: TermId, bytes: &[u8]) -> Result<Vec<Row>> {
        let block = TermBlock::decode(&aligned(bytes)).ok_or_else(|| Error::damaged("received terms are malformed"))?;
        self.skip_to(first)?;
        let rows: Vec<Row> =
            block.terms(first, self.shards()).map(|(id, term)| Row::pair(self.hash(term).1, id)).collect();
        let number = self.shard_of(first);
        let place = Place::Stored(self.pages.write(bytes)?);
        let shard = Arc::make_mut(&mut self.shards[number]);
        shard.append(shard.next, rows.len() as u32, place);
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
