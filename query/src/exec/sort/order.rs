//! Puts some rows in order, in memory.

use rayon::prelude::*;
use tropism_storage::TermId;

use super::ranks::{self, CHUNK_LEN};
use crate::algebra::OrderKey;
use crate::context::Context;
use crate::decoded_terms::{DecodedTerms, sort_key};
use crate::error::Result;
use crate::memory::WorkingMemory;
use crate::plan::Order;
use crate::rows::chunked::ChunkedRows;
use crate::rows::row_set::RowSet;
use crate::value::sort_key::SortKey;

/// With this many times the wanted rows, a pass over the first key alone pays.
const NARROWING: u64 = 3;
/// A counting sort has two positions and a rank for each row, and as many counts at most.
const BYTES_PER_ROW: usize = 20;
/// A distinct term's key with its number, and its places and rank on the way.
const BYTES_PER_TERM: usize = size_of::<(SortKey<'static>, u32)>() + 16;

pub(super) struct OrderedRows {
    /// Those of the wanted rows, in order.
    pub positions: Vec<u32>,
    /// Has the terms of their keys.
    pub terms: DecodedTerms,
}

pub(super) struct RowSorter<'s> {
    pub context: &'s Context<'s>,
    pub order: &'s Order<'s>,
    pub rows: &'s ChunkedRows,
}

impl RowSorter<'_> {
    /// Sorts the rows at `positions`. Equal ones keep their order.
    pub(super) fn sort(&self, mut positions: Vec<u32>, memory: &WorkingMemory<'_>) -> Result<OrderedRows> {
        let keys = self.order.keys;
        memory.take(positions.len() * (BYTES_PER_ROW + keys.len() * size_of::<u32>()))?;
        if let Some(wanted) = self.order.top.rows
            && keys.len() > 1
            && positions.len() as u64 > wanted.saturating_mul(NARROWING)
        {
            self.narrow_by_first_key(&mut positions, wanted, memory)?;
        }
        let (ranks, terms) = self.ranks(keys, &positions, memory)?;
        let mut sorted = None;
        // Stable passes from the last key to the first.
        for (key, ranks) in keys.iter().zip(ranks.chunks(positions.len().max(1))).rev() {
            sorted = Some(ranks::counting_sort(sorted.as_deref(), ranks, key.descending, self.context)?);
        }
        let mut sorted = sorted.unwrap_or_default();
        self.truncate(&mut sorted, &positions);
        sorted.iter_mut().for_each(|index| *index = positions[*index as usize]);
        Ok(OrderedRows { positions: sorted, terms })
    }

    /// For each key, and in that for each row, how many of the keys' distinct values are smaller than the row's.
    fn ranks(
        &self,
        keys: &[OrderKey],
        positions: &[u32],
        memory: &WorkingMemory<'_>,
    ) -> Result<(Vec<u32>, DecodedTerms)> {
        let context = self.context;
        let mut ranks = vec![0; keys.len() * positions.len()];
        let share = ranks::share_per_core(ranks.len());
        // Each core numbers the terms of its share of the cells.
        let number = |(index, numbers): (usize, &mut [u32])| {
            let mut distinct = RowSet::new(1);
            for (chunk, start) in numbers.chunks_mut(CHUNK_LEN).zip((index * share..).step_by(CHUNK_LEN)) {
                let bytes_before = distinct.bytes();
                let terms_before = distinct.len();
                chunk.copy_from_slice(&distinct.number_terms(&self.cells(keys, positions, start, chunk.len())));
                context.check()?;
                memory.take(distinct.bytes() - bytes_before + (distinct.len() - terms_before) * BYTES_PER_TERM)?;
            }
            Ok(distinct)
        };
        let sets = ranks.par_chunks_mut(share).enumerate().map(number).collect::<Result<Vec<_>>>()?;
        // Each distinct term is decoded once, and ranked.
        let terms = DecodedTerms::read(context, sets.iter().flat_map(RowSet::terms).copied().collect(), memory)?;
        let ids = terms.ids().terms();
        let sort_keys = ranks::map_chunks(ids.len(), context, |number| sort_key(ids[number], terms.text(number)))?;
        let by_number = ranks::dense_ranks(sort_keys, context)?;
        // A cell goes from its core's own number for the term, through the common number, to the rank.
        ranks.par_chunks_mut(share).zip(sets).for_each(|(numbers, set)| {
            let mut own = terms.ids().find_terms(set.terms());
            own.iter_mut().for_each(|number| *number = by_number[*number as usize]);
            numbers.iter_mut().for_each(|number| *number = own[*number as usize]);
        });
        Ok((ranks, terms))
    }

    /// Some of the keys' terms, with the keys' columns taken end to end.
    fn cells(&self, keys: &[OrderKey], positions: &[u32], start: usize, len: usize) -> Vec<TermId> {
        let mut cells = Vec::with_capacity(len);
        let mut skipped = start % positions.len();
        for key in &keys[start / positions.len()..] {
            let rows = positions[std::mem::take(&mut skipped)..].iter().take(len - cells.len());
            cells.extend(rows.map(|position| self.rows.get(key.var, *position as usize)));
        }
        cells
    }

    /// Keeps the wanted ones of some indexes into `positions`, which are in order.
    fn truncate(&self, sorted: &mut Vec<u32>, positions: &[u32]) {
        let Some(wanted) = self.order.top.rows else { return };
        let wanted = usize::try_from(wanted).unwrap_or(usize::MAX);
        // A `DISTINCT` follows, so only the first of equal rows counts toward the limit.
        if let Some(vars) = self.order.top.distinct {
            let mut seen = RowSet::new(vars.len());
            let mut terms = Vec::new();
            sorted.retain(|index| {
                let (batch, row) = self.rows.locate(positions[*index as usize] as usize);
                batch.read_row(vars, row, &mut terms);
                seen.len() < wanted && seen.insert(&terms).is_new
            });
        }
        sorted.truncate(wanted);
    }

    /// Drops the rows of a top-k that its first key alone rules out, so that their later keys are never decoded.
    fn narrow_by_first_key(&self, positions: &mut Vec<u32>, wanted: u64, memory: &WorkingMemory<'_>) -> Result<()> {
        let descending = self.order.keys[0].descending;
        let (ranks, _) = self.ranks(&self.order.keys[..1], positions, memory)?;
        let mut best = ranks::counting_sort(None, &ranks, descending, self.context)?;
        self.truncate(&mut best, positions);
        if best.len() as u64 == wanted
            && let Some(last) = best.last().map(|index| ranks[*index as usize])
        {
            // A tie stays, since a later key may decide for it.
            let is_within = |rank: u32| if descending { rank >= last } else { rank <= last };
            *positions =
                positions.iter().zip(ranks).filter(|(_, rank)| is_within(*rank)).map(|(row, _)| *row).collect();
        }
        Ok(())
    }
}
