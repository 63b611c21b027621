//! The rows of a join's build side, in a hash table.

use crate::algebra::{Var, VarSet};
use crate::context::Context;
use crate::error::Result;
use crate::memory::Reservation;
use crate::rows::batch::{BATCH_ROWS, Batch, Sink};
use crate::rows::flow::Flow;
use crate::rows::row_set::RowSet;

/// Ends a chain of rows with one key.
const END: u32 = u32::MAX;

/// Rows, indexed by variables that all of them bind.
pub(crate) struct JoinTable<'a> {
    context: &'a Context<'a>,
    rows: Batch,
    keys: Vec<Var>,
    distinct_keys: RowSet,
    /// The first row of each distinct key, and each row's next with the same key.
    firsts: Vec<u32>,
    nexts: Vec<u32>,
    memory: Reservation<'a>,
}

impl<'a> JoinTable<'a> {
    /// Fails if the table passes the budget.
    pub(crate) fn new(context: &'a Context<'a>, rows: Batch, keys: Vec<Var>) -> Result<Self> {
        Self::build(context, rows, keys, Reservation::require)
    }

    /// For rows whose caller has made room for [`Self::most_bytes`].
    pub(super) fn of_fitting(context: &'a Context<'a>, rows: Batch, keys: Vec<Var>) -> Result<Self> {
        Self::build(context, rows, keys, |_, _| Ok(()))
    }

    fn build(
        context: &'a Context<'a>,
        rows: Batch,
        keys: Vec<Var>,
        reserve: fn(&mut Reservation<'a>, usize) -> Result<()>,
    ) -> Result<Self> {
        let mut table = Self {
            context,
            distinct_keys: RowSet::new(keys.len()),
            firsts: Vec::new(),
            nexts: vec![END; rows.len()],
            rows,
            keys,
            memory: context.memory.reservation(),
        };
        let key_columns = table.keys.iter().copied().collect();
        // Backward, so that each chain keeps the rows' order.
        for start in (0..table.rows.len()).step_by(BATCH_ROWS).rev() {
            let positions = Vec::from_iter(start as u32..table.rows.len().min(start + BATCH_ROWS) as u32);
            let numbers = table.distinct_keys.number_rows(&table.rows.gather(&positions, &key_columns), &table.keys);
            table.firsts.resize(table.distinct_keys.len(), END);
            for (row, number) in positions.into_iter().zip(numbers).rev() {
                table.nexts[row as usize] = std::mem::replace(&mut table.firsts[number as usize], row);
            }
            context.check()?;
            let bytes = table.bytes();
            reserve(&mut table.memory, bytes)?;
        }
        Ok(table)
    }

    pub(super) fn bytes(&self) -> usize {
        self.rows.bytes() + self.distinct_keys.bytes() + (self.firsts.capacity() + self.nexts.len()) * size_of::<u32>()
    }

    /// What a table of these rows takes if no two have the same key.
    pub(super) fn most_bytes(rows: &Batch, keys: usize) -> usize {
        rows.bytes() + RowSet::bytes_for(rows.len(), keys, 2 * size_of::<u32>())
    }

    /// For each of some rows of `batch`, the number of its key.
    fn key_numbers(&self, batch: &Batch, positions: &[u32]) -> Vec<u32> {
        if positions.len() == batch.len() && positions.is_sorted() {
            return self.distinct_keys.find_rows(batch, &self.keys);
        }
        self.distinct_keys.find_rows(&batch.gather(positions, &self.keys.iter().copied().collect()), &self.keys)
    }

    /// The rows that agree with one row of `batch`, whose key has this number, wherever both bind one of `shared`.
    #[inline]
    fn compatible<'s>(
        &'s self,
        batch: &'s Batch,
        row: usize,
        key: u32,
        shared: &'s [Var],
    ) -> impl Iterator<Item = u32> + use<'s, 'a> {
        // With a whole key, the candidates are that key's chain. Without one, they are all the rows.
        let is_keyed = self.keys.iter().all(|var| !batch.get(*var, row).is_none());
        let first = if is_keyed { self.firsts.get(key as usize).copied().unwrap_or(END) } else { 0 };
        let next = move |at: &u32| if is_keyed { self.nexts.get(*at as usize).copied() } else { Some(at + 1) };
        // If the key has every shared variable, a candidate needs no further look.
        let exact = is_keyed && shared.len() == self.keys.len();
        std::iter::successors(Some(first), next).take_while(|at| (*at as usize) < self.rows.len()).filter(move |at| {
            exact
                || shared.iter().all(|var| {
                    let left = batch.get(*var, row);
                    let right = self.rows.get(*var, *at as usize);
                    left == right || left.is_none() || right.is_none()
                })
        })
    }

    /// Passes on the join with the rows of `batch` at `positions`. `shared` includes the keys.
    pub(crate) fn join(&self, batch: &Batch, positions: &[u32], shared: &[Var], live: &VarSet, out: Sink<'_>) -> Flow {
        let mut lefts = Vec::new();
        let mut rights = Vec::new();
        let mut flush = |lefts: &mut Vec<u32>, rights: &mut Vec<u32>| {
            let mut joined = batch.gather(lefts, live);
            for var in live.iter().filter(|var| !self.rows.column(*var).is_empty()) {
                let column = self.rows.column(var);
                // The two sides agree or one is unbound, and unbound is the least id.
                let merged = rights.iter().enumerate().map(|(row, at)| column[*at as usize].max(joined.get(var, row)));
                joined.set(var, merged.collect());
            }
            // A joined row stands for every pair of the solutions that its two rows stand for.
            if rights.iter().any(|at| self.rows.weight(*at as usize) != 1) {
                joined.scale(rights.iter().map(|at| self.rows.weight(*at as usize)).collect())?;
            }
            lefts.clear();
            rights.clear();
            out(joined)
        };
        for (&row, key) in positions.iter().zip(self.key_numbers(batch, positions)) {
            self.check_if_scanning(shared)?;
            for right in self.compatible(batch, row as usize, key, shared) {
                lefts.push(row);
                rights.push(right);
                if lefts.len() == BATCH_ROWS {
                    flush(&mut lefts, &mut rights)?;
                }
            }
        }
        flush(&mut lefts, &mut rights)
    }

    /// Without a whole key, one row can be compared with very many and match none.
    fn check_if_scanning(&self, shared: &[Var]) -> Result<()> {
        if shared.len() > self.keys.len() && self.rows.len() > BATCH_ROWS { self.context.check() } else { Ok(()) }
    }

    /// Those of the `positions` in `batch` that `MINUS` keeps. It removes a row if some row here agrees with it, and
    /// shares one of `overlap` with it.
    pub(super) fn unmatched(
        &self,
        batch: &Batch,
        positions: &[u32],
        shared: &[Var],
        overlap: &[Var],
    ) -> Result<Vec<u32>> {
        let mut kept = Vec::new();
        for (&row, key) in positions.iter().zip(self.key_numbers(batch, positions)) {
            self.check_if_scanning(shared)?;
            // Rows with no variable in common are compatible, but `MINUS` does not count them.
            let bound = || overlap.iter().filter(|var| !batch.get(**var, row as usize).is_none());
            let overlaps = |at: u32| bound().any(|var| !self.rows.get(*var, at as usize).is_none());
            if bound().next().is_none() || !self.compatible(batch, row as usize, key, shared).any(overlaps) {
                kept.push(row);
            }
        }
        Ok(kept)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rows::flow::into_result;
    use crate::testing::{
        ModelRow, ModelSolution, TestStore, any_rows, batch_of, collected, expanded, first_vars, for_all, in_order,
    };

    const SHARED: [Var; 3] = [Var(0), Var(1), Var(2)];

    /// SPARQL's join of two solutions, if they are compatible.
    fn merged(left: &ModelSolution, right: &ModelSolution) -> Option<ModelSolution> {
        let merge = |(a, b): (&Option<i64>, &Option<i64>)| (a == b || a.is_none() || b.is_none()).then_some(a.or(*b));
        left.iter().zip(right).map(merge).collect()
    }

    /// A table that is keyed by the first `keys` variables, which it makes every row bind.
    fn table_of<'a>(context: &'a Context<'a>, rows: &mut [ModelRow], keys: usize) -> JoinTable<'a> {
        for term in rows.iter_mut().flat_map(|row| &mut row.terms[..keys]) {
            term.get_or_insert(0);
        }
        JoinTable::new(context, batch_of(rows), SHARED[..keys].to_vec()).unwrap()
    }

    #[test]
    fn a_join_gives_what_nested_loops_give_with_any_variable_unbound() {
        let store = TestStore::new();
        let context = store.context();
        for_all((any_rows(3, 3, 12), any_rows(3, 3, 12), 0..4_usize), |(probe, mut build, keys)| {
            let table = table_of(&context, &mut build, keys);
            let batch = batch_of(&probe);
            let joined = collected(3, |out| table.join(&batch, &batch.positions(), &SHARED, &first_vars(3), out));
            let mut expected = Vec::new();
            for left in expanded(&probe) {
                expected.extend(expanded(&build).iter().filter_map(|right| merged(&left, right)));
            }
            assert_eq!(in_order(joined), in_order(expected));
        });
    }

    #[test]
    fn minus_removes_a_row_only_for_a_compatible_one_with_a_variable_in_common() {
        let store = TestStore::new();
        let context = store.context();
        for_all((any_rows(2, 3, 20), any_rows(2, 3, 5), 0..3_usize), |(probe, mut build, keys)| {
            let table = table_of(&context, &mut build, keys);
            let batch = batch_of(&probe);
            let kept = table.unmatched(&batch, &batch.positions(), &SHARED[..2], &SHARED[..2]).unwrap();
            for (row, left) in (0..).zip(&probe) {
                let removes = |right: &ModelRow| {
                    let overlaps = left.terms.iter().zip(&right.terms).any(|(a, b)| a.is_some() && b.is_some());
                    overlaps && merged(&left.terms, &right.terms).is_some()
                };
                assert_eq!(!kept.contains(&row), build.iter().any(removes));
            }
        });
    }

    #[test]
    fn a_row_with_many_matches_is_passed_on_a_batch_at_a_time() {
        let store = TestStore::new();
        let context = store.context();
        let row = ModelRow { terms: vec![Some(1)], weight: 1 };
        let table = table_of(&context, &mut vec![row.clone(); 2 * BATCH_ROWS + 1], 1);
        let mut lengths = Vec::new();
        let flow = table.join(&batch_of(&[row]), &[0], &SHARED[..1], &first_vars(1), &mut |batch| {
            lengths.push(batch.len());
            Ok(())
        });
        into_result(flow).unwrap();
        assert_eq!(lengths, [BATCH_ROWS, BATCH_ROWS, 1]);
    }
}
