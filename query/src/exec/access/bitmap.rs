//! The operators that read no table: bitmap scans, and filters by bitmap or by shard.

use std::sync::Arc;

use tropism_storage::{IdSet, Shards, TermId};

use crate::algebra::{Var, VarSet};
use crate::exec::operator::Operator;
use crate::plan::Constraint;
use crate::rows::batch::{BATCH_ROWS, Batch, Sink};
use crate::rows::flow::Flow;

/// The first batch is small, so that a query with a small `LIMIT` does little.
const FIRST_ROWS: usize = 64;

/// Binds a variable, in each row, to every term that is in all of some sets.
pub(crate) struct BitmapScanExec<'a> {
    var: Var,
    sets: &'a [Constraint],
    intersection: Option<Arc<IdSet>>,
    live: &'a VarSet,
}

impl<'a> BitmapScanExec<'a> {
    pub(crate) fn new(var: Var, sets: &'a [Constraint], live: &'a VarSet) -> Self {
        Self { var, sets, intersection: None, live }
    }

    /// The first terms of a large intersection that is still to be made, which may be all that is wanted of it.
    fn first_terms(&self) -> Vec<TermId> {
        if self.intersection.is_some() || self.sets.len() < 2 {
            return Vec::new();
        }
        let sets = || self.sets.iter().map(|constraint| &constraint.set);
        let Some(smallest) = sets().min_by_key(|set| set.len()).filter(|set| is_large(set)) else { return Vec::new() };
        let others = || sets().filter(|set| !Arc::ptr_eq(set, smallest));
        smallest.iter().take(FIRST_ROWS).filter(|term| others().all(|set| set.contains(*term))).collect()
    }
}

fn is_large(set: &IdSet) -> bool {
    set.len() > BATCH_ROWS as u64
}

impl Operator for BitmapScanExec<'_> {
    fn push(&mut self, batch: Batch, out: Sink<'_>) -> Flow {
        // A `LIMIT` may be met by a few terms, before the whole intersection is paid for.
        let first = if batch.len() == 1 { self.first_terms() } else { Vec::new() };
        let mut passed = first.len();
        if passed > 0 {
            let mut next = batch.gather(&vec![0; passed], self.live);
            next.set(self.var, first);
            out(next)?;
        }
        let terms = self.intersection.get_or_insert_with(|| match self.sets {
            [only] => Arc::clone(&only.set),
            sets => Arc::new(IdSet::intersection(sets.iter().map(|constraint| &*constraint.set))),
        });
        // The next batch is small too, unless those first terms have made a fair one.
        let mut size = if is_large(terms) && passed < FIRST_ROWS / 2 { FIRST_ROWS } else { BATCH_ROWS };
        let mut parents = Vec::<u32>::new();
        let mut column = Vec::<TermId>::new();
        let mut flush = |parents: &mut Vec<u32>, column: &mut Vec<TermId>| {
            let mut next = batch.gather(parents, self.live);
            next.set(self.var, std::mem::take(column));
            parents.clear();
            out(next)
        };
        for row in 0..batch.len() as u32 {
            let mut reader = terms.reader();
            // The terms that have been passed on already are skipped.
            while passed > 0 && reader.read(passed, &mut column) {
                passed -= std::mem::take(&mut column).len();
            }
            while reader.read(size - column.len(), &mut column) {
                parents.resize(column.len(), row);
                if column.len() == size {
                    flush(&mut parents, &mut column)?;
                    size = BATCH_ROWS;
                }
            }
        }
        flush(&mut parents, &mut column)
    }
}

/// Keeps the rows whose term is in all of some sets.
pub(crate) struct BitmapFilterExec<'a> {
    pub var: Var,
    pub sets: &'a [Constraint],
    pub live: &'a VarSet,
}

impl Operator for BitmapFilterExec<'_> {
    fn push(&mut self, batch: Batch, out: Sink<'_>) -> Flow {
        let mut positions: Vec<u32> = (0..batch.column(self.var).len() as u32).collect();
        self.sets.iter().for_each(|constraint| constraint.set.retain(batch.column(self.var), &mut positions));
        out(batch.select(&positions, self.live))
    }
}

/// Keeps the rows whose term belongs to one of some shards.
pub(crate) struct ShardFilterExec<'a> {
    pub var: Var,
    pub shards: Shards,
    pub live: &'a VarSet,
}

impl Operator for ShardFilterExec<'_> {
    fn push(&mut self, batch: Batch, out: Sink<'_>) -> Flow {
        let mut positions = batch.positions();
        positions.retain(|row| self.shards.owns(batch.get(self.var, *row as usize)));
        out(batch.select(&positions, self.live))
    }
}
