//! Rows as columns of ids.

use std::borrow::Cow;

use tropism_storage::TermId;

use super::flow::Flow;
use crate::algebra::{Var, VarOrTerm, VarSet};
use crate::error::{Error, Result};

/// An operator passes its output on when it has about this many rows.
pub(crate) const BATCH_ROWS: usize = 2048;

/// Where an operator pushes its batches.
pub(crate) type Sink<'s> = &'s mut dyn FnMut(Batch) -> Flow;

/// Some solutions. A row stands for as many equal solutions as its weight says, which lets a pattern whose variable
/// is never read be counted instead of listed.
#[derive(Clone, Default)]
pub(crate) struct Batch {
    /// By variable. A missing or empty column is unbound in every row.
    columns: Vec<Vec<TermId>>,
    /// Empty if all are 1.
    weights: Vec<u64>,
    len: usize,
    /// Identifies the first row, once an expression has needed to tell rows apart.
    first_solution: Option<u64>,
}

fn multiply(a: u64, b: u64) -> Result<u64> {
    a.checked_mul(b).ok_or_else(too_many)
}

/// The error for a weight or a count that does not fit in 64 bits.
pub(crate) fn too_many() -> Error {
    Error::TooLarge { what: "solutions", limit: u64::MAX }
}

impl Batch {
    /// So many rows that bind nothing.
    pub(crate) fn with_len(len: usize) -> Self {
        Self { len, ..Self::default() }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// Empty if the variable is bound in no row.
    #[inline]
    pub(crate) fn column(&self, var: Var) -> &[TermId] {
        self.columns.get(var.0).map_or(&[], Vec::as_slice)
    }

    /// With a term for every row, even if the variable is bound in none.
    pub(crate) fn full_column(&self, var: Var) -> Cow<'_, [TermId]> {
        match self.column(var) {
            [] => vec![TermId::NONE; self.len].into(),
            column => column.into(),
        }
    }

    /// [`TermId::NONE`] if the row leaves the variable unbound.
    #[inline]
    pub(crate) fn get(&self, var: Var, row: usize) -> TermId {
        self.column(var).get(row).copied().unwrap_or_default()
    }

    /// The term that a position of a pattern has in one row.
    #[inline]
    pub(crate) fn resolve(&self, item: VarOrTerm, row: usize) -> TermId {
        match item {
            VarOrTerm::Var(var) => self.get(var, row),
            VarOrTerm::Term(term) => term,
        }
    }

    /// Replaces the content of `out` with one row's terms for `vars`.
    #[inline]
    pub(crate) fn read_row(&self, vars: &[Var], row: usize, out: &mut Vec<TermId>) {
        out.clear();
        out.extend(vars.iter().map(|var| self.get(*var, row)));
    }

    pub(crate) fn set(&mut self, var: Var, column: Vec<TermId>) {
        if self.columns.len() <= var.0 {
            self.columns.resize_with(var.0 + 1, Vec::new);
        }
        self.columns[var.0] = column;
    }

    #[inline]
    pub(crate) fn weight(&self, row: usize) -> u64 {
        self.weights.get(row).copied().unwrap_or(1)
    }

    pub(crate) fn is_weighted(&self) -> bool {
        !self.weights.is_empty()
    }

    /// How many solutions the rows stand for.
    pub(crate) fn total_weight(&self) -> Result<u64> {
        if self.weights.is_empty() {
            return Ok(self.len as u64);
        }
        self.weights.iter().try_fold(0_u64, |sum, weight| sum.checked_add(*weight)).ok_or_else(too_many)
    }

    /// One weight per row, or none for all ones.
    pub(crate) fn set_weights(&mut self, weights: Vec<u64>) {
        self.weights = weights;
    }

    /// Multiplies each row's weight by its factor.
    pub(crate) fn scale(&mut self, mut factors: Vec<u64>) -> Result<()> {
        for (factor, weight) in factors.iter_mut().zip(&self.weights) {
            *factor = multiply(*factor, *weight)?;
        }
        self.weights = factors;
        Ok(())
    }

    /// A number that tells the row from the query's others, after [`Self::expand_weights`].
    pub(crate) fn solution(&self, row: usize) -> u64 {
        self.first_solution.unwrap_or(0).wrapping_add(row as u64)
    }

    /// The selection vector of all rows.
    pub(crate) fn positions(&self) -> Vec<u32> {
        (0..self.len as u32).collect()
    }

    pub(crate) fn bytes(&self) -> usize {
        (self.columns.iter().map(Vec::capacity).sum::<usize>() + self.weights.capacity()) * 8
    }

    /// The `live` columns of the rows at `positions`, which may repeat and be in any order.
    pub(crate) fn gather(&self, positions: &[u32], live: &VarSet) -> Self {
        fn pick<T: Copy>(column: &[T], positions: &[u32]) -> Vec<T> {
            if column.is_empty() { Vec::new() } else { positions.iter().map(|at| column[*at as usize]).collect() }
        }
        let column = |(index, column): (usize, &Vec<TermId>)| match live.contains(Var(index)) {
            true => pick(column, positions),
            false => Vec::new(),
        };
        let columns = self.columns.iter().enumerate().map(column).collect();
        Self { columns, weights: pick(&self.weights, positions), len: positions.len(), first_solution: None }
    }

    /// Drops the columns of all other variables.
    pub(crate) fn retain(&mut self, vars: &VarSet) {
        for (index, column) in self.columns.iter_mut().enumerate() {
            if !vars.contains(Var(index)) {
                *column = Vec::new();
            }
        }
    }

    /// Passes the rows on, at most `most` at a time.
    pub(crate) fn split(self, most: usize, out: Sink<'_>) -> Flow {
        if self.len <= most {
            return out(self);
        }
        let all = (0..self.columns.len()).map(Var).collect();
        self.positions().chunks(most).try_for_each(|positions| out(self.gather(positions, &all)))
    }

    /// As [`Self::gather`] for increasing positions, with no copy if they are all there.
    pub(crate) fn select(self, positions: &[u32], live: &VarSet) -> Self {
        if positions.len() == self.len { self } else { self.gather(positions, live) }
    }

    /// Adds the rows of `other`, with its columns for `vars`.
    pub(crate) fn append(&mut self, other: &Self, vars: &VarSet) {
        let len = self.len + other.len;
        self.columns.resize_with(self.columns.len().max(other.columns.len()), Vec::new);
        for (index, column) in self.columns.iter_mut().enumerate().filter(|(index, _)| vars.contains(Var(*index))) {
            let more = other.column(Var(index));
            // A column that only one side has is unbound in the other side's rows.
            if !column.is_empty() || !more.is_empty() {
                column.resize(self.len, TermId::NONE);
                column.extend_from_slice(more);
                column.resize(len, TermId::NONE);
            }
        }
        if !self.weights.is_empty() || !other.weights.is_empty() {
            self.weights.resize(self.len, 1);
            self.weights.extend((0..other.len).map(|row| other.weight(row)));
        }
        self.len = len;
    }

    /// Passes the rows on with each solution in a row of its own, and able to be told from all others.
    pub(crate) fn expand_weights(mut self, out: Sink<'_>) -> Flow {
        if self.weights.is_empty() {
            self.first_solution.get_or_insert_with(|| fastrand::u64(..));
            return out(self);
        }
        // A weight can be huge, so the repeats are made a batch at a time.
        let weights = std::mem::take(&mut self.weights);
        let all = (0..self.columns.len()).map(Var).collect();
        let mut rows = (0..).zip(weights).flat_map(|(row, weight)| (0..weight).map(move |_| row)).peekable();
        while rows.peek().is_some() {
            self.gather(&rows.by_ref().take(BATCH_ROWS).collect::<Vec<u32>>(), &all).expand_weights(out)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{ModelRow, any_rows, batch_of, collected, expanded, first_vars, for_all, solutions_in};

    #[test]
    fn appending_keeps_each_row_whichever_columns_and_weights_its_batch_had() {
        for_all((any_rows(3, 4, 12), 1..4_usize), |(rows, batch_rows)| {
            let mut all = Batch::default();
            rows.chunks(batch_rows).for_each(|rows| all.append(&batch_of(rows), &first_vars(3)));
            assert_eq!(solutions_in(&all, 3), expanded(&rows));
            assert_eq!(all.total_weight().unwrap(), expanded(&rows).len() as u64);
        });
    }

    #[test]
    fn gathering_repeats_rows_and_drops_dead_columns() {
        let rows =
            [ModelRow { terms: vec![Some(1), Some(2)], weight: 1 }, ModelRow { terms: vec![Some(3), None], weight: 2 }];
        let gathered = batch_of(&rows).gather(&[1, 0, 0], &first_vars(1));
        assert_eq!(solutions_in(&gathered, 2), [3, 3, 1, 1].map(|term| vec![Some(term), None]));
    }

    #[test]
    fn splitting_and_expanding_weights_change_no_solution() {
        for_all((any_rows(2, 4, 20), 1..6_usize), |(rows, most)| {
            let split = collected(2, |out| {
                batch_of(&rows).split(most, &mut |batch| {
                    assert!(batch.len() <= most);
                    out(batch)
                })
            });
            let unweighted = collected(2, |out| {
                batch_of(&rows).expand_weights(&mut |batch| {
                    assert!(!batch.is_weighted());
                    out(batch)
                })
            });
            assert_eq!(split, expanded(&rows));
            assert_eq!(unweighted, expanded(&rows));
        });
    }

    #[test]
    fn a_weight_beyond_64_bits_is_an_error() {
        let mut batch = Batch::with_len(2);
        batch.set_weights(vec![u64::MAX, 1]);
        assert!(matches!(batch.total_weight(), Err(Error::TooLarge { .. })));
        assert!(matches!(batch.scale(vec![2, 1]), Err(Error::TooLarge { .. })));
    }
}
