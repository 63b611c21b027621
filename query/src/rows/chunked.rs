//! Many rows, kept in the batches that they came in. One thread takes them all, so it must not have to copy them.

use std::ops::Range;

use tropism_storage::TermId;

use super::batch::Batch;
use crate::algebra::{Var, VarSet};

/// Every batch but the last has at least this many rows.
const STRIDE: usize = 512;

#[derive(Default)]
pub(crate) struct ChunkedRows {
    batches: Vec<Batch>,
    /// The positions of each batch's rows.
    bounds: Vec<Range<usize>>,
    /// The batch that holds each multiple of [`STRIDE`].
    index: Vec<usize>,
    bytes: usize,
    /// The variables that some batch has a column for.
    vars: VarSet,
    is_weighted: bool,
}

impl ChunkedRows {
    pub(crate) fn len(&self) -> usize {
        self.bounds.last().map_or(0, |last| last.end)
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(crate) fn into_batches(self) -> Vec<Batch> {
        self.batches
    }

    /// Adds the rows, with their columns for `vars`.
    pub(crate) fn push(&mut self, mut batch: Batch, vars: &VarSet) {
        let end = self.len() + batch.len();
        batch.retain(vars);
        self.vars.extend(vars.iter().filter(|var| !batch.column(*var).is_empty()));
        // A short last batch takes in the new rows, which keeps the invariant of `STRIDE`.
        if let Some(mut last) = self.batches.pop_if(|last| last.len() < STRIDE) {
            self.bounds.pop();
            self.bytes -= last.bytes();
            last.append(&batch, vars);
            batch = last;
        }
        self.is_weighted |= batch.is_weighted();
        self.bytes += batch.bytes();
        self.index.resize(end.div_ceil(STRIDE), self.batches.len());
        self.bounds.push(end - batch.len()..end);
        self.batches.push(batch);
    }

    /// The batch that holds a position, and the row in it.
    #[inline]
    pub(crate) fn locate(&self, position: usize) -> (&Batch, usize) {
        // No batch is shorter than a stride, so the row is in the indexed batch or in the next.
        let near = self.index[position / STRIDE];
        let number = near + usize::from(position >= self.bounds[near].end);
        (&self.batches[number], position - self.bounds[number].start)
    }

    #[inline]
    pub(crate) fn get(&self, var: Var, position: usize) -> TermId {
        let (batch, row) = self.locate(position);
        batch.get(var, row)
    }

    /// The `live` columns of the rows at `positions`.
    pub(crate) fn gather(&self, positions: &[u32], live: &VarSet) -> Batch {
        let located: Vec<_> = positions.iter().map(|position| self.locate(*position as usize)).collect();
        let mut rows = Batch::with_len(located.len());
        for var in (live & &self.vars).iter() {
            rows.set(var, located.iter().map(|(batch, row)| batch.get(var, *row)).collect());
        }
        if self.is_weighted {
            rows.set_weights(located.iter().map(|(batch, row)| batch.weight(*row)).collect());
        }
        rows
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_are_found_whatever_the_sizes_of_their_batches() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut chunked = ChunkedRows::default();
        let vars = VarSet::from_iter([Var(1)]);
        for _ in 0..200 {
            let len = random.choice([0, 1, 7, STRIDE - 1, STRIDE, STRIDE + 1, 3 * STRIDE + 5]).unwrap();
            let mut batch = Batch::with_len(len);
            let positions = chunked.len()..chunked.len() + len;
            batch.set(Var(1), positions.clone().map(TermId::local).collect());
            batch.set_weights(positions.map(|position| position as u64).collect());
            chunked.push(batch, &vars);
        }
        let rows = chunked.gather(&Vec::from_iter(0..chunked.len() as u32), &vars);
        assert!(rows.len() > 100 * STRIDE);
        for row in 0..rows.len() {
            assert_eq!((rows.get(Var(1), row), rows.weight(row)), (TermId::local(row), row as u64));
        }
    }
}
