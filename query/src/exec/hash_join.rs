//! The hash join, and the anti-join of `MINUS`.
//!
//! The right side is the *build* side: it is computed whole, and indexed in a [`JoinTable`]. The rows that are pushed
//! in are the *probe* side. SPARQL joins two rows that agree wherever both are bound, so the table is keyed only by the
//! variables that every build row binds. The other shared variables are compared for each candidate, and a probe row
//! that leaves a key unbound is compared with every build row.

use tropism_storage::TermId;

use super::operator::{Operator, Parameter, RunPlan};
use crate::algebra::{Var, VarSet};
use crate::context::Context;
use crate::error::Result;
use crate::memory::Reservation;
use crate::plan::{BuildInput, HashJoin};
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
    _memory: Reservation<'a>,
}

impl<'a> JoinTable<'a> {
    pub(crate) fn new(context: &'a Context<'a>, rows: Batch, keys: Vec<Var>) -> Result<Self> {
        let mut distinct_keys = RowSet::new(keys.len());
        let mut key = Vec::new();
        let mut firsts = Vec::new();
        let mut nexts = vec![END; rows.len()];
        let mut memory = context.memory.reservation();
        // Backward, so that each chain keeps the rows' order.
        for row in (0..rows.len()).rev() {
            rows.read_row(&keys, row, &mut key);
            let number = distinct_keys.insert(&key).number;
            firsts.resize(distinct_keys.len(), END);
            nexts[row] = std::mem::replace(&mut firsts[number], row as u32);
            if row % BATCH_ROWS == 0 {
                context.check()?;
                memory.resize(rows.bytes() + distinct_keys.bytes() + 8 * rows.len())?;
            }
        }
        Ok(Self { context, rows, keys, distinct_keys, firsts, nexts, _memory: memory })
    }

    /// The rows that agree with one row of `batch` wherever both bind one of `shared`.
    fn compatible<'s>(
        &'s self,
        batch: &'s Batch,
        row: usize,
        shared: &'s [Var],
        key: &mut Vec<TermId>,
    ) -> impl Iterator<Item = u32> + use<'s, 'a> {
        batch.read_row(&self.keys, row, key);
        // With a whole key, the candidates are that key's chain. Without one, they are all the rows.
        let is_keyed = !key.contains(&TermId::NONE);
        let first = if is_keyed { self.distinct_keys.find(key).map_or(END, |number| self.firsts[number]) } else { 0 };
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
        let mut key = Vec::new();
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
        for &row in positions {
            self.check_if_scanning(shared)?;
            for right in self.compatible(batch, row as usize, shared, &mut key) {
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

    /// Whether `MINUS` removes a row: some row here agrees with it, and shares one of `overlap` with it.
    fn removes(
        &self,
        batch: &Batch,
        row: usize,
        shared: &[Var],
        overlap: &[Var],
        key: &mut Vec<TermId>,
    ) -> Result<bool> {
        self.check_if_scanning(shared)?;
        // Rows with no variable in common are compatible, but `MINUS` does not count them.
        let bound = || overlap.iter().filter(|var| !batch.get(**var, row).is_none());
        Ok(bound().next().is_some()
            && self
                .compatible(batch, row, shared, key)
                .any(|at| bound().any(|var| !self.rows.get(*var, at as usize).is_none())))
    }
}

/// Builds its table when the first row arrives, so a join with no input costs nothing.
pub(crate) struct HashJoinExec<'a> {
    context: &'a Context<'a>,
    plan: &'a HashJoin<'a>,
    run_plan: RunPlan,
    /// The latest build side, which is kept until a row has other parameters.
    built: Option<BuildSide<'a>>,
    live: &'a VarSet,
}

struct BuildSide<'a> {
    /// The terms of the parameters that it was computed for.
    arguments: Vec<TermId>,
    table: JoinTable<'a>,
}

impl<'a> HashJoinExec<'a> {
    pub(crate) fn new(context: &'a Context<'a>, plan: &'a HashJoin<'a>, run_plan: RunPlan, live: &'a VarSet) -> Self {
        Self { context, plan, run_plan, built: None, live }
    }

    fn build(&self, arguments: &[TermId]) -> Result<JoinTable<'a>> {
        let mut rows = Batch::default();
        match &self.plan.build {
            BuildInput::Values(values) => {
                rows = Batch::with_len(values.rows.len());
                for (index, var) in values.vars.iter().enumerate() {
                    rows.set(*var, values.rows.iter().map(|row| row[index]).collect());
                }
            }
            BuildInput::Plan(plan) => {
                let parameters: Vec<_> =
                    self.plan.parameters.iter().zip(arguments).map(|(&var, &term)| Parameter { var, term }).collect();
                let mut memory = self.context.memory.reservation();
                (self.run_plan)(plan, self.context, &parameters, &mut |batch| {
                    rows.append(&batch, &self.plan.vars);
                    Ok(memory.resize(rows.bytes() + 8 * rows.len())?)
                })?;
            }
        }
        JoinTable::new(self.context, rows, self.plan.keys.clone())
    }
}

impl Operator for HashJoinExec<'_> {
    fn push(&mut self, batch: Batch, out: Sink<'_>) -> Flow {
        let HashJoin { parameters, shared, minus, .. } = self.plan;
        let batch = &batch;
        let arguments_of = |row: u32| parameters.iter().map(move |var| batch.get(*var, row as usize));
        // Rows with the same parameters come together, so that they share one build side.
        let mut positions = batch.positions();
        positions.sort_by(|a, b| arguments_of(*a).cmp(arguments_of(*b)));
        for rows in positions.chunk_by(|a, b| arguments_of(*a).eq(arguments_of(*b))) {
            let arguments: Vec<TermId> = arguments_of(rows[0]).collect();
            // An outdated build side gives its memory back before the next is built.
            let reusable = self.built.take().filter(|built| built.arguments == arguments);
            let built = match reusable {
                Some(built) => built,
                None => BuildSide { table: self.build(&arguments)?, arguments },
            };
            let table = &self.built.insert(built).table;
            let Some(overlap) = minus else {
                table.join(batch, rows, shared, self.live, out)?;
                continue;
            };
            let mut kept = Vec::new();
            let mut key = Vec::new();
            for &row in rows {
                if !table.removes(batch, row as usize, shared, overlap, &mut key)? {
                    kept.push(row);
                }
            }
            out(batch.gather(&kept, self.live))?;
        }
        Ok(())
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
            for (row, left) in probe.iter().enumerate() {
                let removes = |right: &ModelRow| {
                    let overlaps = left.terms.iter().zip(&right.terms).any(|(a, b)| a.is_some() && b.is_some());
                    overlaps && merged(&left.terms, &right.terms).is_some()
                };
                let is_removed = table.removes(&batch, row, &SHARED[..2], &SHARED[..2], &mut Vec::new()).unwrap();
                assert_eq!(is_removed, build.iter().any(removes));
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
