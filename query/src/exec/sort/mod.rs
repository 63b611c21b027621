//! `ORDER BY`, and top-k.
//!
//! Comparing terms is dear, so each distinct term is decoded once and given its rank among the others. The rows are
//! then radix sorted: one stable counting sort by rank for each key, from the last key to the first.
//!
//! Under a `LIMIT`, only the best rows so far are kept, and a row whose first key is worse than all of theirs is
//! dropped as it arrives.

mod ranks;

use parking_lot::Mutex;
use rayon::prelude::*;
use tropism_storage::TermId;

use super::operator::Operator;
use crate::algebra::{OrderKey, Var, VarSet};
use crate::context::Context;
use crate::error::Result;
use crate::memory::Reservation;
use crate::plan::Order;
use crate::rows::batch::{BATCH_ROWS, Batch, Sink};
use crate::rows::chunked::ChunkedRows;
use crate::rows::flow::Flow;
use crate::rows::row_set::RowSet;
use crate::terms::TermDecoder;
use crate::value::sort_key::SortKey;
use ranks::CHUNK_LEN;

/// A top-k sort drops no rows until it holds more than this many.
const FEWEST_TO_PRUNE: u64 = 512;
/// With this many times the wanted rows, a pass over the first key alone pays.
const NARROWING: u64 = 3;

pub(crate) struct SortExec<'a> {
    context: &'a Context<'a>,
    order: &'a Order<'a>,
    live: &'a VarSet,
    /// The live variables and the keys.
    held: VarSet,
    rows: ChunkedRows,
    /// The first key of the last wanted row so far.
    cutoff: Option<SortKey<'static>>,
    reader: TermDecoder<'a>,
    memory: Reservation<'a>,
}

impl<'a> SortExec<'a> {
    pub(crate) fn new(context: &'a Context<'a>, order: &'a Order<'a>, live: &'a VarSet) -> Self {
        let held = live.iter().chain(order.keys.iter().map(|key| key.var)).collect();
        let reader = context.reader();
        let memory = context.memory.reservation();
        Self { context, order, live, held, rows: ChunkedRows::default(), cutoff: None, reader, memory }
    }

    /// For each row, how many smaller values the variable has.
    fn ranks(&self, var: Var) -> Result<Vec<u32>> {
        let rows = &self.rows;
        let context = self.context;
        let share = ranks::share_per_core(self.rows.len());
        let mut ranks = vec![0; rows.len()];
        let memory = Mutex::new(context.memory.reservation());
        // Each core numbers the terms of its share of the rows, and then the other cores' terms join the first one's.
        let number = |distinct: &mut RowSet, numbers: &mut [u32], term: &dyn Fn(usize) -> TermId| -> Result<()> {
            for (chunk, start) in numbers.chunks_mut(CHUNK_LEN).zip((0..).step_by(CHUNK_LEN)) {
                let before = distinct.bytes();
                let terms = Vec::from_iter((start..start + chunk.len()).map(term));
                distinct.number_all(&terms, chunk);
                context.check()?;
                memory.lock().grow(distinct.bytes() - before)?;
            }
            Ok(())
        };
        let own_terms = |(index, numbers): (usize, &mut [u32])| {
            let mut distinct = RowSet::new(1);
            number(&mut distinct, numbers, &|row| rows.get(var, index * share + row)).map(|()| distinct)
        };
        let mut sets = ranks.par_chunks_mut(share).enumerate().map(own_terms).collect::<Result<Vec<_>>>()?.into_iter();
        let mut distinct = sets.next().unwrap_or_else(|| RowSet::new(1));
        let mut renumberings = vec![Vec::from_iter(0..distinct.len() as u32)];
        for set in sets {
            let mut numbers = vec![0; set.len()];
            number(&mut distinct, &mut numbers, &|index| set.terms()[index])?;
            renumberings.push(numbers);
        }
        // Each distinct term is decoded once, and ranked.
        let keys = ranks::map_chunks(distinct.terms(), context, |terms| {
            let mut reader = context.reader();
            reader.fetch_terms(terms.iter().copied())?;
            let keys = terms.iter().map(|term| Ok(reader.sort_key(*term)?.into_owned())).collect::<Result<Vec<_>>>()?;
            memory.lock().grow(keys.iter().map(SortKey::bytes).sum()).map(|()| keys)
        })?;
        let by_number = ranks::dense_ranks(keys, context)?;
        // A row goes from its core's own number for the term, through the common number, to the rank.
        ranks.par_chunks_mut(share).zip(renumberings).for_each(|(numbers, mut own)| {
            own.iter_mut().for_each(|number| *number = by_number[*number as usize]);
            numbers.iter_mut().for_each(|number| *number = own[*number as usize]);
        });
        Ok(ranks)
    }

    /// Drops the rows that cannot be among the best. A tie stays, since a later key may decide for it.
    fn within_cutoff(&mut self, batch: Batch) -> Result<Batch> {
        let Some(cutoff) = &self.cutoff else { return Ok(batch) };
        let OrderKey { var, descending } = self.order.keys[0];
        let mut kept = Vec::new();
        let mut previous = None;
        let mut is_within = false;
        for row in 0..batch.len() {
            // A join repeats terms down a column, and a run of them is decoded once.
            let term = batch.get(var, row);
            if previous != Some(term) {
                let key = self.reader.sort_key(term)?;
                is_within = if descending { key >= *cutoff } else { key <= *cutoff };
                previous = Some(term);
            }
            if is_within {
                kept.push(row as u32);
            }
        }
        Ok(batch.select(&kept, &self.held))
    }

    /// Keeps only the `wanted` best rows, and makes the last of them the cutoff.
    fn prune(&mut self, wanted: u64) -> Result<()> {
        let best = self.sorted()?;
        self.keep(&best);
        // Under `DISTINCT` there may be too few yet, and then any row can still be wanted.
        if best.len() as u64 == wanted
            && let Some(last) = best.len().checked_sub(1)
        {
            let term = self.rows.get(self.order.keys[0].var, last);
            self.cutoff = Some(self.reader.sort_key(term)?.into_owned());
        }
        Ok(())
    }

    fn keep(&mut self, positions: &[u32]) {
        let kept = std::mem::take(&mut self.rows).gather(positions, &self.held);
        self.rows.push(kept, &self.held);
    }

    /// Keeps the wanted ones of some `positions`, which are in order.
    fn truncate(&self, positions: &mut Vec<u32>) {
        let Some(wanted) = self.order.top.rows else { return };
        // A `DISTINCT` follows, so only the first of equal rows counts toward the limit.
        if let Some(vars) = self.order.top.distinct {
            let mut seen = RowSet::new(vars.len());
            let mut terms = Vec::<TermId>::new();
            positions.retain(|position| {
                let (batch, row) = self.rows.locate(*position as usize);
                batch.read_row(vars, row, &mut terms);
                seen.insert(&terms).is_new
            });
        }
        positions.truncate(usize::try_from(wanted).unwrap_or(usize::MAX));
    }

    /// Drops the rows of a top-k that its first key alone rules out, so that their later keys are never decoded.
    fn narrow_by_first_key(&mut self, wanted: u64) -> Result<()> {
        let OrderKey { var, descending } = self.order.keys[0];
        let ranks = self.ranks(var)?;
        let mut best = ranks::counting_sort(None, ranks.clone(), descending, self.context)?;
        self.truncate(&mut best);
        if best.len() as u64 == wanted
            && let Some(last) = best.last().map(|position| ranks[*position as usize])
        {
            // A tie stays, since a later key may decide for it.
            let is_within = |rank: u32| if descending { rank >= last } else { rank <= last };
            self.keep(&Vec::from_iter((0..).zip(ranks).filter(|(_, rank)| is_within(*rank)).map(|(row, _)| row)));
        }
        Ok(())
    }

    /// The positions of the wanted rows, in order. It may drop other rows.
    fn sorted(&mut self) -> Result<Vec<u32>> {
        if let Some(wanted) = self.order.top.rows
            && self.order.keys.len() > 1
            && self.rows.len() as u64 > wanted.saturating_mul(NARROWING)
        {
            self.narrow_by_first_key(wanted)?;
        }
        let mut positions = None;
        // Stable passes from the last key to the first.
        for OrderKey { var, descending } in self.order.keys.iter().rev() {
            positions = Some(ranks::counting_sort(positions.as_deref(), self.ranks(*var)?, *descending, self.context)?);
        }
        let mut positions = positions.unwrap_or_default();
        self.truncate(&mut positions);
        Ok(positions)
    }
}

impl Operator for SortExec<'_> {
    fn push(&mut self, batch: Batch, _: Sink<'_>) -> Flow {
        self.reader.fetch(&batch, self.order.keys.iter().map(|key| key.var))?;
        let batch = self.within_cutoff(batch)?;
        self.rows.push(batch, &self.held);
        // Sorting adds two positions and a rank for each row, and as many counts at most.
        self.memory.resize(self.rows.bytes() + 20 * self.rows.len())?;
        // Waiting for twice the wanted rows keeps the cost of each sort in proportion to the rows that it drops.
        if let Some(wanted) = self.order.top.rows
            && self.rows.len() as u64 > wanted.saturating_mul(2).max(FEWEST_TO_PRUNE)
        {
            self.prune(wanted)?;
        }
        Ok(())
    }

    fn finish(&mut self, out: Sink<'_>) -> Flow {
        self.sorted()?.chunks(BATCH_ROWS).try_for_each(|positions| out(self.rows.gather(positions, self.live)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::Top;
    use crate::testing::{
        ModelRow, ModelSolution, TestStore, any_rows, deduplicated, expanded, first_vars, for_all, output_of,
    };

    /// Sorts rows of three variables by the first two.
    fn sorted_by_operator(
        store: &TestStore,
        rows: &[ModelRow],
        descending: [bool; 2],
        top: Top<'_>,
    ) -> Vec<ModelSolution> {
        let keys = [0, 1].map(|index| OrderKey { var: Var(index), descending: descending[index] });
        output_of(SortExec::new(&store.context(), &Order { keys: &keys, top }, &first_vars(3)), rows, 100, 3)
    }

    fn sorted_by_model(mut rows: Vec<ModelRow>, descending: [bool; 2]) -> Vec<ModelRow> {
        for index in [1, 0] {
            rows.sort_by(|a, b| {
                let order = a.terms[index].cmp(&b.terms[index]);
                if descending[index] { order.reverse() } else { order }
            });
        }
        rows
    }

    #[test]
    fn a_sort_is_stable_and_has_unbound_as_the_least() {
        let store = TestStore::new();
        for_all((any_rows(3, 4, 30), [proptest::bool::ANY; 2]), |(rows, descending)| {
            let sorted = sorted_by_operator(&store, &rows, descending, Top::default());
            assert_eq!(sorted, expanded(&sorted_by_model(rows, descending)));
        });
    }

    #[test]
    fn top_k_gives_the_start_of_the_whole_order_though_it_drops_rows_on_the_way() {
        let store = TestStore::new();
        let vars = [Var(0), Var(1), Var(2)];
        let cases = (any_rows(3, 6, 3 * FEWEST_TO_PRUNE as usize), [proptest::bool::ANY; 2], 0..40_usize);
        for_all(cases, |(rows, descending, wanted)| {
            let top =
                |distinct| sorted_by_operator(&store, &rows, descending, Top { rows: Some(wanted as u64), distinct });
            let all = sorted_by_model(rows.clone(), descending);
            assert_eq!(top(None), expanded(&all[..wanted.min(all.len())]));
            let distinct = deduplicated(expanded(&all));
            assert_eq!(deduplicated(top(Some(&vars))), distinct[..wanted.min(distinct.len())]);
        });
    }
}
