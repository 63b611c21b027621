//! Index nested-loop joins: the operators that look each row up in a table.

use tropism_storage::TermId;

use super::lookup::Lookup;
use crate::algebra::{Var, VarOrTerm, VarSet};
use crate::exec::operator::Operator;
use crate::plan::{Constraint, Probe};
use crate::rows::batch::{BATCH_ROWS, Batch, Sink};
use crate::rows::flow::Flow;

/// A list this many times longer than the candidates is searched for each of them, and not read through.
const SEARCH_RATIO: u64 = 16;

/// Binds a variable to the values that each row's lookups find. With several it intersects their lists, starting from
/// the one that is shortest for that row. That keeps the work on a cycle near the size of its result.
pub(crate) struct ExpandExec<'a> {
    lookups: Vec<Lookup<'a>>,
    output: ExpandOutput<'a>,
}

struct ExpandOutput<'a> {
    var: Var,
    sets: &'a [Constraint],
    live: &'a VarSet,
    parents: Vec<u32>,
    values: Vec<TermId>,
}

impl<'a> ExpandExec<'a> {
    pub(crate) fn new(var: Var, probes: &'a [Probe], sets: &'a [Constraint], live: &'a VarSet) -> Self {
        let output = ExpandOutput { var, sets, live, parents: Vec::new(), values: Vec::new() };
        Self { lookups: probes.iter().map(Lookup::new).collect(), output }
    }

    fn intersect(&mut self, batch: &Batch, out: Sink<'_>) -> Flow {
        let mut sizes = Vec::new();
        let mut candidates = Vec::new();
        let mut kept = Vec::new();
        let mut work = 0;
        for row in 0..batch.len() {
            sizes.clear();
            for lookup in &mut self.lookups {
                sizes.push(lookup.bound(batch.resolve(lookup.key, row))?);
            }
            let shortest = (0..sizes.len()).min_by_key(|index| sizes[*index]).unwrap_or(0);
            let (before, rest) = self.lookups.split_at_mut(shortest);
            let Some((first, after)) = rest.split_first_mut() else { continue };
            // What is left of `sizes` is in the order of the other lookups.
            if sizes.remove(shortest) == 0 {
                continue;
            }
            first.values(batch.resolve(first.key, row), |values| {
                values.clone_into(&mut candidates);
                for (other, size) in before.iter_mut().chain(after.iter_mut()).zip(&sizes) {
                    keep_common(other, batch.resolve(other.key, row), *size, &candidates, &mut kept)?;
                    std::mem::swap(&mut candidates, &mut kept);
                }
                self.output.push(batch, row, &candidates, out)?;
                // Flushing is also what lets a deadline be noticed.
                work += values.len();
                if work > 64 * BATCH_ROWS {
                    work = 0;
                    self.output.flush(batch, out)?;
                }
                Ok(())
            })?;
        }
        Ok(())
    }
}

/// Puts in `kept` the sorted `candidates` that are among the `size` or fewer values of `key`.
fn keep_common(
    lookup: &mut Lookup<'_>,
    key: TermId,
    size: u64,
    mut candidates: &[TermId],
    kept: &mut Vec<TermId>,
) -> Flow {
    kept.clear();
    if size > SEARCH_RATIO * candidates.len() as u64 {
        for &candidate in candidates {
            if lookup.contains(key, candidate)? {
                kept.push(candidate);
            }
        }
        return Ok(());
    }
    lookup.values(key, |values| {
        // A merge of two sorted lists, which goes on in the next block where it stopped in this one.
        let mut mine = 0;
        let mut theirs = 0;
        while let (Some(a), Some(b)) = (candidates.get(mine), values.get(theirs)) {
            if a == b {
                kept.push(*a);
            }
            mine += usize::from(a <= b);
            theirs += usize::from(b <= a);
        }
        candidates = &candidates[mine..];
        Ok(())
    })
}

impl Operator for ExpandExec<'_> {
    fn push(&mut self, batch: Batch, out: Sink<'_>) -> Flow {
        // A halt can leave rows of an earlier batch behind.
        self.output.parents.clear();
        self.output.values.clear();
        if let [lookup] = &mut self.lookups[..] {
            for row in 0..batch.len() {
                lookup.values(batch.resolve(lookup.key, row), |values| self.output.push(&batch, row, values, out))?;
            }
        } else {
            self.intersect(&batch, out)?;
        }
        self.output.flush(&batch, out)
    }
}

impl ExpandOutput<'_> {
    #[inline]
    fn push(&mut self, input: &Batch, row: usize, values: &[TermId], out: Sink<'_>) -> Flow {
        // One value is the usual case, and a push is quicker than a copy of a slice.
        if let [value] = values {
            self.values.push(*value);
            self.parents.push(row as u32);
        } else {
            self.values.extend_from_slice(values);
            self.parents.resize(self.values.len(), row as u32);
        }
        if self.values.len() > BATCH_ROWS { self.flush(input, out) } else { Ok(()) }
    }

    fn flush(&mut self, input: &Batch, out: Sink<'_>) -> Flow {
        // The bitmaps filter the values before any other column is copied for them.
        if !self.sets.is_empty() {
            let mut kept: Vec<u32> = (0..self.values.len() as u32).collect();
            self.sets.iter().for_each(|constraint| constraint.set.retain(&self.values, &mut kept));
            if kept.len() < self.values.len() {
                for (to, from) in kept.iter().enumerate() {
                    self.parents[to] = self.parents[*from as usize];
                    self.values[to] = self.values[*from as usize];
                }
                self.parents.truncate(kept.len());
                self.values.truncate(kept.len());
            }
        }
        let mut batch = input.gather(&self.parents, self.live);
        batch.set(self.var, self.values.clone());
        self.parents.clear();
        self.values.clear();
        out(batch)
    }
}

/// A semi-join for a pattern with both ends bound: keeps the rows whose triple is in the table.
pub(crate) struct CheckExec<'a> {
    pub lookup: Lookup<'a>,
    pub value: VarOrTerm,
    pub live: &'a VarSet,
}

impl Operator for CheckExec<'_> {
    fn push(&mut self, batch: Batch, out: Sink<'_>) -> Flow {
        let mut kept = Vec::with_capacity(batch.len());
        for row in 0..batch.len() {
            if self.lookup.contains(batch.resolve(self.lookup.key, row), batch.resolve(self.value, row))? {
                kept.push(row as u32);
            }
        }
        out(batch.select(&kept, self.live))
    }
}

/// Multiplies each row's weight by the number of values that it finds, for a variable that nothing reads.
pub(crate) struct CountExec<'a> {
    pub lookup: Lookup<'a>,
    pub live: &'a VarSet,
}

impl Operator for CountExec<'_> {
    fn push(&mut self, batch: Batch, out: Sink<'_>) -> Flow {
        let mut kept = Vec::with_capacity(batch.len());
        let mut counts = Vec::with_capacity(batch.len());
        let mut last_key = TermId::NONE;
        let mut count = 0;
        for row in 0..batch.len() {
            let key = batch.resolve(self.lookup.key, row);
            // A join repeats terms down a column, and a run of them is looked up once.
            if key != last_key {
                last_key = key;
                count = self.lookup.count(key)?;
            }
            if count > 0 {
                kept.push(row as u32);
                counts.push(count);
            }
        }
        let mut batch = batch.select(&kept, self.live);
        batch.scale(counts)?;
        out(batch)
    }
}
