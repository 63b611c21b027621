//! An ordered index scan under a top-k, which stops once it has found enough solutions.
//!
//! Terms go through the pattern in ever larger batches. A batch ends only where the index's key changes, so every term
//! that is left sorts after all that have gone through. The sort that follows orders what comes out, and settles ties.

use std::ops::Range;
use std::sync::Arc;

use tropism_storage::{Block, KeyRange, TermId};

use crate::algebra::VarSet;
use crate::context::Context;
use crate::derived::OrderedTerms;
use crate::error::Result;
use crate::exec::operator::{Operator, RunPlan};
use crate::exec::pipeline::Pipeline;
use crate::memory::Reservation;
use crate::plan::OrderedWalk;
use crate::rows::batch::{BATCH_ROWS, Batch, Sink};
use crate::rows::flow::Flow;
use crate::rows::row_set::RowSet;

/// Reads the terms of an index from one end.
struct OrderCursor<'a> {
    terms: &'a OrderedTerms,
    is_descending: bool,
    /// The ranges that have not been begun, and the blocks of the current one.
    ranges: std::slice::Iter<'a, KeyRange>,
    range: Option<&'a KeyRange>,
    blocks: Range<usize>,
    /// The current block, and the indexes of its keys that are still to be read.
    block: Arc<Block>,
    keys: Range<usize>,
    last_key: Option<TermId>,
}

fn next_from<I: DoubleEndedIterator>(items: &mut I, is_descending: bool) -> Option<I::Item> {
    if is_descending { items.next_back() } else { items.next() }
}

impl<'a> OrderCursor<'a> {
    fn new(terms: &'a OrderedTerms, is_descending: bool) -> Self {
        let ranges = terms.keys.iter();
        Self {
            terms,
            is_descending,
            ranges,
            range: None,
            blocks: 0..0,
            block: Arc::default(),
            keys: 0..0,
            last_key: None,
        }
    }

    /// The next key, without passing it.
    fn peek(&mut self) -> Result<Option<TermId>> {
        loop {
            if let Some(index) = next_from(&mut self.keys.clone(), self.is_descending) {
                return Ok(Some(self.block.keys()[index]));
            } else if let (Some(range), Some(index)) = (self.range, next_from(&mut self.blocks, self.is_descending)) {
                self.block = self.terms.run.block(index)?;
                self.keys = self.block.keys_between(range);
            } else {
                self.range = next_from(&mut self.ranges, self.is_descending);
                let Some(range) = self.range else { return Ok(None) };
                self.blocks = self.terms.run.blocks_between(range);
            }
        }
    }

    /// The next `count` terms or a few more. There are none at the end.
    fn read(&mut self, count: usize) -> Result<Vec<TermId>> {
        let mut terms = Vec::new();
        while terms.len() < count
            && let Some(key) = self.peek()?
            && let Some(index) = next_from(&mut self.keys, self.is_descending)
        {
            terms.extend_from_slice(&self.block.values()[self.block.rows_at(index)]);
            self.last_key = Some(key);
        }
        Ok(terms)
    }

    /// Whether the next term has the key of the last, as it may where a block ends.
    fn is_within_key(&mut self) -> Result<bool> {
        Ok(self.peek()?.is_some_and(|key| Some(key) == self.last_key))
    }
}

/// The solutions of one walk.
struct WalkOutput<'a> {
    plan: &'a OrderedWalk<'a>,
    live: &'a VarSet,
    found: u64,
    seen: RowSet,
    /// Until there are enough, the ordinary plan may still take over, and would find these again.
    held: Vec<Batch>,
    held_bytes: usize,
    memory: Reservation<'a>,
}

impl WalkOutput<'_> {
    fn is_enough(&self) -> bool {
        self.found >= self.plan.solutions
    }

    fn push(&mut self, mut batch: Batch, out: Sink<'_>) -> Flow {
        if let Some(vars) = self.plan.distinct {
            let mut terms = Vec::new();
            for row in 0..batch.len() {
                if self.is_enough() {
                    break;
                }
                batch.read_row(vars, row, &mut terms);
                self.found += u64::from(self.seen.insert(&terms).is_new);
            }
        } else {
            self.found = self.found.saturating_add(batch.total_weight()?);
        }
        batch.retain(self.live);
        self.held_bytes += batch.bytes();
        self.held.push(batch);
        if self.is_enough() || self.plan.ignores_repeats {
            self.flush(out)?;
        }
        Ok(self.memory.resize(self.held_bytes + self.seen.bytes())?)
    }

    fn flush(&mut self, out: Sink<'_>) -> Flow {
        self.held_bytes = 0;
        self.held.drain(..).try_for_each(out)
    }
}

pub(crate) struct WalkExec<'a> {
    pub context: &'a Context<'a>,
    pub plan: &'a OrderedWalk<'a>,
    /// Takes rows that bind the key.
    pub per_term: Pipeline<'a>,
    pub run_plan: RunPlan,
    pub live: &'a VarSet,
}

impl Operator for WalkExec<'_> {
    /// Its input is just the seed row.
    fn push(&mut self, _: Batch, out: Sink<'_>) -> Flow {
        let Self { context, plan, live, .. } = *self;
        let [per_term, ordinary] = &plan.plans;
        // A subplan can be run many times, and its counts go on from one run to the next.
        let rows_before = per_term.actual_rows();
        let mut terms_read = 0;
        for &is_descending in &plan.directions {
            let mut cursor = OrderCursor::new(&plan.terms, is_descending);
            let seen = RowSet::new(plan.distinct.map_or(0, <[_]>::len));
            let memory = context.memory.reservation();
            let mut output = WalkOutput { plan, live, found: 0, seen, held: Vec::new(), held_bytes: 0, memory };
            let mut count = OrderedWalk::FIRST_TERMS;
            while !output.is_enough() || cursor.is_within_key()? {
                let terms = cursor.read(count)?;
                if terms.is_empty() {
                    break;
                }
                let spent = terms_read + per_term.actual_rows() - rows_before;
                if spent > plan.most_rows && !output.is_enough() {
                    drop(output);
                    return Ok((self.run_plan)(ordinary, context, &[], out)?);
                }
                terms_read += terms.len() as u64;
                let mut batch = Batch::with_len(terms.len());
                batch.set(plan.var, terms);
                self.per_term.run(batch, &mut |batch| output.push(batch, out))?;
                count = (2 * count).min(BATCH_ROWS);
            }
            output.flush(out)?;
        }
        Ok(())
    }
}
