//! The hash join, and the anti-join of `MINUS`.
//!
//! The right side is the *build* side: it is computed whole, and indexed in a [`JoinTable`]. The rows that are pushed
//! in are the *probe* side. SPARQL joins two rows that agree wherever both are bound, so the table is keyed only by the
//! variables that every build row binds. The other shared variables are compared for each candidate, and a probe row
//! that leaves a key unbound is compared with every build row.
//!
//! A build side that has no room in memory is `spilled`, and gives a small table for each portion of the probe rows.

mod spilled;
mod table;

use std::ops::Range;

use tropism_storage::TermId;

use super::operator::{Operator, Parameter, RunPlan};
use crate::algebra::VarSet;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::memory::{Portions, Reservation, WorkingMemory};
use crate::plan::{BuildInput, HashJoin};
use crate::rows::batch::{BATCH_ROWS, Batch, Sink};
use crate::rows::chunked::ChunkedRows;
use crate::rows::flow::Flow;
use spilled::{BuildSorter, Candidates, SpilledBuild};
pub(crate) use table::JoinTable;

/// Builds its table when the first row arrives, so a join with no input costs nothing.
pub(crate) struct HashJoinExec<'a> {
    context: &'a Context<'a>,
    plan: &'a HashJoin<'a>,
    run_plan: RunPlan,
    /// The latest build side, which is kept until a row has other parameters.
    built: Option<BuildSide<'a>>,
    /// The terms of the parameters that it was computed for.
    arguments: Vec<TermId>,
    live: &'a VarSet,
    /// For the table, or for the probe rows that wait.
    memory: Reservation<'a>,
}

enum BuildSide<'a> {
    Table(JoinTable<'a>),
    Spilled(SpilledJoin<'a>),
}

struct SpilledJoin<'a> {
    build: SpilledBuild<'a>,
    /// The probe rows that have not been joined yet. The more there are, the fewer times a page is read.
    waiting: ChunkedRows,
    /// Their columns.
    held: VarSet,
    portions: Portions,
}

/// Some probe rows, and the first of the build rows that they select.
struct ProbePortion<'s> {
    probe: Batch,
    piece: Batch,
    rest: Candidates<'s>,
}

impl<'a> HashJoinExec<'a> {
    pub(crate) fn new(context: &'a Context<'a>, plan: &'a HashJoin<'a>, run_plan: RunPlan, live: &'a VarSet) -> Self {
        Self { context, plan, run_plan, built: None, arguments: Vec::new(), live, memory: context.memory.reservation() }
    }

    fn build(&mut self) -> Result<BuildSide<'a>> {
        let Self { context, plan, .. } = *self;
        let HashJoin { keys, vars, .. } = plan;
        let build_plan = match &plan.build {
            BuildInput::Plan(build_plan) => build_plan,
            BuildInput::Values(values) => {
                let mut rows = Batch::with_len(values.rows.len());
                for (index, var) in values.vars.iter().enumerate() {
                    rows.set(*var, values.rows.iter().map(|row| row[index]).collect());
                }
                return JoinTable::new(context, rows, keys.clone()).map(BuildSide::Table);
            }
        };
        let parameters = plan.parameters.iter().zip(&self.arguments).map(|(&var, &term)| Parameter { var, term });
        let mut rows = Batch::default();
        let mut sorter = None;
        (self.run_plan)(build_plan, context, &Vec::from_iter(parameters), &mut |batch| {
            rows.append(&batch, vars);
            // Where nothing may spill, a table with few keys may fit though the largest possible one would not.
            let bytes =
                if context.memory.can_spill() { JoinTable::most_bytes(&rows, keys.len()) } else { rows.bytes() };
            if !self.memory.fit(bytes)? {
                let sorter = match &mut sorter {
                    Some(sorter) => sorter,
                    none => none.insert(BuildSorter::new(context, keys, vars)?),
                };
                sorter.write_run(std::mem::take(&mut rows))?;
            }
            Ok(())
        })?;
        if let Some(mut sorter) = sorter {
            sorter.write_run(rows)?;
            let build = sorter.finish()?;
            self.memory.hold(0);
            let held = self
                .live
                .iter()
                .chain(plan.shared.iter().chain(keys).chain(plan.minus.iter().flatten()).copied())
                .collect();
            let portions = Portions::starting_at(BATCH_ROWS);
            return Ok(BuildSide::Spilled(SpilledJoin { build, waiting: ChunkedRows::default(), held, portions }));
        }
        if !context.memory.can_spill() {
            self.memory.hold(0);
            return JoinTable::new(context, rows, keys.clone()).map(BuildSide::Table);
        }
        let table = JoinTable::of_fitting(context, rows, keys.clone())?;
        self.memory.hold(table.bytes());
        Ok(BuildSide::Table(table))
    }

    /// Joins the rows of `batch` at `positions` with the build side, or has them wait for it.
    fn probe(&mut self, batch: &Batch, positions: &[u32], out: Sink<'_>) -> Flow {
        let built = match self.built.take() {
            Some(built) => built,
            None => self.build()?,
        };
        match self.built.insert(built) {
            BuildSide::Table(table) => match &self.plan.minus {
                Some(overlap) => {
                    out(batch.gather(&table.unmatched(batch, positions, &self.plan.shared, overlap)?, self.live))
                }
                None => table.join(batch, positions, &self.plan.shared, self.live, out),
            },
            BuildSide::Spilled(SpilledJoin { waiting, held, portions, .. }) => {
                waiting.push(batch.gather(positions, held), held);
                let has_room = self.memory.fit(waiting.bytes())?;
                if has_room && waiting.len() < portions.rows() { Ok(()) } else { self.join_waiting(out) }
            }
        }
    }

    fn join_waiting(&mut self, out: Sink<'_>) -> Flow {
        let Self { context, plan, live, .. } = *self;
        let Some(BuildSide::Spilled(SpilledJoin { build, waiting, held, portions })) = &mut self.built else {
            return Ok(());
        };
        let waiting = std::mem::take(waiting);
        let select = |rows: Range<usize>, memory: &WorkingMemory<'_>| {
            let probe = waiting.gather(&Vec::from_iter(rows.map(|row| row as u32)), held);
            memory.take(probe.bytes())?;
            let mut rest = build.candidates(&probe, memory)?;
            // A single row has no bound on its memory, and may select any number of rows.
            let piece = if probe.len() > 1 { rest.next_piece(memory)? } else { Batch::default() };
            // Several rows that met their candidates piece by piece would come out in another order.
            if probe.len() > 1 && plan.minus.is_none() && !rest.is_done() {
                return Err(Error::OutOfMemory(context.options.memory));
            }
            Ok(ProbePortion { probe, piece, rest })
        };
        let join = |_, ProbePortion { probe, mut piece, mut rest }| {
            let mut positions = probe.positions();
            let mut memory = None;
            loop {
                let table = JoinTable::of_fitting(context, piece, plan.keys.clone())?;
                match &plan.minus {
                    Some(overlap) => positions = table.unmatched(&probe, &positions, &plan.shared, overlap)?,
                    None => table.join(&probe, &positions, &plan.shared, live, out)?,
                }
                if rest.is_done() || positions.is_empty() {
                    break;
                }
                drop(table);
                drop(memory.take());
                piece = rest.next_piece(memory.insert(context.memory.bounded_working_memory()))?;
            }
            if plan.minus.is_none() {
                return Ok(());
            }
            positions.chunks(BATCH_ROWS).try_for_each(|kept| out(probe.gather(kept, live)))
        };
        let flow = portions.for_each(&context.memory, waiting.len(), select, join);
        self.memory.hold(0);
        flow
    }
}

impl Operator for HashJoinExec<'_> {
    fn push(&mut self, batch: Batch, out: Sink<'_>) -> Flow {
        let parameters = &self.plan.parameters;
        let batch = &batch;
        let arguments_of = |row: u32| parameters.iter().map(move |var| batch.get(*var, row as usize));
        // Rows with the same parameters come together, so that they share one build side.
        let mut positions = batch.positions();
        positions.sort_by(|a, b| arguments_of(*a).cmp(arguments_of(*b)));
        for rows in positions.chunk_by(|a, b| arguments_of(*a).eq(arguments_of(*b))) {
            if !arguments_of(rows[0]).eq(self.arguments.iter().copied()) {
                // An outdated build side gives its memory back before the next is built.
                self.join_waiting(out)?;
                self.built = None;
                self.memory.hold(0);
                self.arguments = arguments_of(rows[0]).collect();
            }
            self.probe(batch, rows, out)?;
        }
        Ok(())
    }

    fn finish(&mut self, out: Sink<'_>) -> Flow {
        self.join_waiting(out)
    }
}
