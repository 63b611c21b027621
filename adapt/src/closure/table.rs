//! The contents of a closure: how they are estimated and built.

use std::sync::Arc;

use foldhash::HashMap;
use tropism_query::RepeatedStep;
use tropism_storage::{Result, Row, Run, Side, Snapshot, TermId};

use super::search::StepSearch;
use crate::kind::{BuildError, Effort, Estimate, Inputs, sample_rows};

/// The terms of a strongly connected component share their rows if there are this many. A smaller one is stored pair
/// by pair, and so can be split by a patch.
const LARGE_CYCLE: usize = 32;
/// An estimate searches from this many terms, with at most this much effort on each side.
const SAMPLED_STARTS: usize = 64;
const SAMPLING_EFFORT: u64 = 1 << 23;
/// About the bytes of a pair in both runs, and the effort of finding and writing it twice.
const PAIR_BYTES: f64 = 3.0;
const PAIR_EFFORT: f64 = 8.0;
/// The memory that a term of a large cycle takes during a build.
const BYTES_PER_MEMBER: usize = 96;

/// See [`tropism_query::StoredClosure`].
#[derive(Clone)]
pub(super) struct ClosureRuns {
    pub reach: [Arc<Run>; 2],
    pub leaders: Arc<Run>,
    /// The rows of `leaders`, flipped.
    pub members: Arc<Run>,
}

/// Finds what terms reach, and the large cycles among them as it goes.
struct CycleFinder {
    /// By the side that they start from.
    searches: [StepSearch; 2],
    leaders: HashMap<TermId, TermId>,
}

impl CycleFinder {
    fn new(step: &RepeatedStep, inputs: &Inputs) -> Self {
        Self { searches: Side::BOTH.map(|from| StepSearch::new(step, from, inputs)), leaders: HashMap::default() }
    }

    /// What `start` reaches, unless that is what its leader does. The first term of a large cycle becomes its leader.
    fn reach(&mut self, start: TermId, from: Side, effort: &mut Effort) -> Result<Option<Vec<TermId>>, BuildError> {
        let leader = self.leaders.get(&start).copied();
        if leader.is_some_and(|leader| leader != start) {
            return Ok(None);
        }
        let reached = self.searches[from as usize].reach(start, None, effort)?;
        let has = |term: &TermId| reached.binary_search(term).is_ok();
        if leader.is_none() && reached.len() >= LARGE_CYCLE && has(&start) {
            // A term's component is what it reaches and is reached by.
            let mut cycle = self.searches[from.other() as usize].reach(start, None, effort)?;
            cycle.retain(has);
            if cycle.len() >= LARGE_CYCLE {
                self.leaders.extend(cycle.into_iter().map(|member| (member, start)));
                effort.check_memory(self.leaders.len() * BYTES_PER_MEMBER)?;
            }
        }
        Ok(Some(reached))
    }
}

/// About how many rows the run that starts from one side has.
fn sampled_pairs(step: &RepeatedStep, from: Side, inputs: &Inputs, effort: &mut Effort) -> Result<f64, BuildError> {
    let mut finder = CycleFinder::new(step, inputs);
    let oriented = step.taken_from(from);
    let mut pairs = 0.0;
    for first in oriented.alternatives.iter().filter_map(|sequence| sequence.first()) {
        let Some(table) = inputs.table(first.predicate) else { continue };
        let sample = sample_rows(table.by(first.side))?;
        let starts = Vec::from_iter(sample.iter().step_by(sample.len().div_ceil(SAMPLED_STARTS).max(1)));
        let stands_for = table.distinct(first.side) as f64 / starts.len().max(1) as f64;
        for start in starts {
            if !finder.leaders.contains_key(&start.key)
                && let Some(reached) = finder.reach(start.key, from, effort)?
            {
                // A large cycle has its rows once, however many starts it has.
                let weight = if finder.leaders.contains_key(&start.key) { 1.0 } else { stands_for };
                pairs += weight * reached.len() as f64;
            }
        }
    }
    Ok(pairs)
}

impl ClosureRuns {
    /// `scale` is for the rows that `inputs` lack.
    pub(super) fn estimate(
        step: &RepeatedStep,
        inputs: &Inputs,
        scale: f64,
        effort: &mut Effort,
    ) -> Result<Estimate, BuildError> {
        // In a tree, a few terms near the root have most of one side's rows, and a sample of those says little. The
        // other side is both cheaper and surer, so the second gets only the effort that the first has taken.
        let mut allowed = SAMPLING_EFFORT;
        let mut pairs = None;
        for from in Side::BOTH {
            let mut own = effort.part(allowed);
            match sampled_pairs(step, from, inputs, &mut own) {
                Ok(found) => pairs = Some(found * scale),
                Err(BuildError::TooMuchWork) => continue,
                Err(error) => return Err(error),
            }
            allowed -= own.left;
        }
        let pairs = pairs.ok_or(BuildError::Unsuitable("its terms each reach too many others"))?;
        let edges = step.alternatives.iter().flatten().filter_map(|end| inputs.table(end.predicate));
        let reading = scale * edges.map(|table| table.rows() as f64).sum::<f64>();
        let effort = (pairs + reading) * PAIR_EFFORT;
        Ok(Estimate { benefit: 1.0, bytes: (pairs * PAIR_BYTES) as u64, effort: effort as u64 })
    }

    /// Searches from each term in the order of their ids, so the rows are written as they are found.
    pub(super) fn build(
        step: &RepeatedStep,
        snapshot: &Snapshot,
        inputs: &Inputs,
        effort: &mut Effort,
    ) -> Result<Self, BuildError> {
        let mut finder = CycleFinder::new(step, inputs);
        let mut write_side = |from: Side| -> Result<Arc<Run>, BuildError> {
            let mut writer = snapshot.run_writer();
            let mut previous = TermId::NONE;
            while let Some(start) = finder.searches[from as usize].start_after(previous)? {
                let reached = finder.reach(start, from, effort)?.unwrap_or_default();
                effort.spend(1 + reached.len())?;
                reached.into_iter().try_for_each(|term| writer.push(Row::pair(start, term)))?;
                previous = start;
            }
            Ok(writer.finish()?)
        };
        // Every term of a cycle is a start on the first side, so the second finds no new leader.
        let reach = [write_side(Side::Subject)?, write_side(Side::Object)?];
        let mut write_cycles = |orient: fn(Row) -> Row| {
            let mut sorter = snapshot.run_sorter(effort.memory);
            sorter.extend(finder.leaders.iter().map(|(member, leader)| orient(Row::pair(*member, *leader))))?;
            sorter.finish(|rows| effort.spend(rows))
        };
        Ok(Self { reach, leaders: write_cycles(|row| row)?, members: write_cycles(Row::flipped)? })
    }

    /// The term whose rows are also this one's.
    pub(super) fn key_of(&self, term: TermId) -> Result<TermId> {
        Ok(self.leaders.first_value(term)?.unwrap_or(term))
    }

    pub(super) fn is_leader(&self, term: TermId) -> Result<bool> {
        self.members.any(term, |_| Ok(true))
    }

    /// The terms whose rows are those of `key`.
    pub(super) fn sharing(&self, key: TermId) -> Result<Vec<TermId>> {
        let mut members = Vec::new();
        self.members.any(key, |row| {
            members.push(row.value);
            Ok(false)
        })?;
        Ok(if members.is_empty() { vec![key] } else { members })
    }

    pub(super) fn count(&self, term: TermId, from: Side) -> Result<u64> {
        self.reach[from as usize].count(self.key_of(term)?)
    }

    /// What `term` reaches, in order.
    pub(super) fn reached(&self, term: TermId, from: Side, effort: &mut Effort) -> Result<Vec<TermId>, BuildError> {
        effort.spend(1 + self.count(term, from)? as usize)?;
        Ok(self.reach[from as usize].cursor().values(self.key_of(term)?)?)
    }

    pub(super) fn reaches(&self, start: TermId, end: TermId) -> Result<bool> {
        self.reach[Side::Subject as usize].cursor().contains(self.key_of(start)?, end, |_| true)
    }

    pub(super) fn written(&self) -> Result<Self> {
        let [forward, backward] = &self.reach;
        // The cycles change only with a build.
        Ok(Self { reach: [forward.written()?, backward.written()?], ..self.clone() })
    }
}
