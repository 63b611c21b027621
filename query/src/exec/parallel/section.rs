//! Chooses the steps of a plan that are worth running on every core.

use std::ops::Range;

use crate::algebra::GroupBy;
use crate::exec::aggregate::HashAggregateExec;
use crate::plan::{BuildInput, HashJoin, Op, Plan, Step};

/// The steps before the section must be expected to give this many rows to share.
const FEWEST_ROWS: f64 = 128.0;

/// And the section to handle this many.
const LEAST_WORK: f64 = 10_000.0;

/// Its input is cut so that a batch makes about this many, and so that there are this many batches.
const WORK_PER_BATCH: f64 = 50_000.0;

const FEWEST_BATCHES: f64 = 16.0;

/// Whether the step treats each row by itself, so that every thread can have a copy of its operator.
fn is_row_by_row(step: &Step<'_>) -> bool {
    match &step.op {
        Op::Union(branches) => branches.iter().flat_map(|branch| &branch.steps).all(is_row_by_row),
        Op::Optional { branch, .. } | Op::Exists { branch, .. } => branch.steps.iter().all(is_row_by_row),
        // Each thread would compute the build side again, which is cheap only for `VALUES`.
        Op::HashJoin(HashJoin { build, .. }) => matches!(build, BuildInput::Values(_)),
        Op::Service(_) | Op::Gather(_) | Op::Exchange(_) | Op::Walk(_) | Op::Empty(_) | Op::Stored(_) => false,
        Op::KeyedJoin(_) | Op::Keys(_) => false,
        Op::Fold { .. } | Op::Group(_) | Op::Order(_) | Op::Distinct(_) | Op::Slice { .. } => false,
        _ => true,
    }
}

/// Consecutive steps that each thread runs on its own morsels.
pub(super) struct ParallelSection<'a> {
    pub steps: Range<usize>,
    /// The grouping that follows them, if it can be shared too.
    pub group: Option<&'a GroupBy>,
    /// The most rows in a batch of its input.
    pub batch_rows: usize,
}

impl<'a> ParallelSection<'a> {
    /// The earliest section that is worth it.
    pub(super) fn find(steps: &'a [Step<'a>]) -> Option<Self> {
        (1..steps.len()).find_map(|start| Self::starting_at(steps, start))
    }

    fn starting_at(steps: &'a [Step<'a>], start: usize) -> Option<Self> {
        let input_rows = steps[start - 1].estimate;
        if input_rows.is_nan() || input_rows < FEWEST_ROWS {
            return None;
        }
        let end = start + steps[start..].iter().take_while(|step| is_row_by_row(step)).count();
        let group = match steps.get(end).map(|step| &step.op) {
            Some(Op::Group(group)) if HashAggregateExec::can_merge(group) => Some(&**group),
            _ => None,
        };
        // A limit that is met halfway would leave the threads working for nothing.
        let is_wanted = Plan::wants_all(&steps[end..]);
        let work: f64 = steps[start - 1..end].iter().map(|step| step.estimate).sum();
        let is_worth_it = is_wanted && work >= LEAST_WORK && (end > start || group.is_some());
        let batch_rows = (input_rows / FEWEST_BATCHES.max(work / WORK_PER_BATCH)).max(4.0) as usize;
        is_worth_it.then_some(Self { steps: start..end, group, batch_rows })
    }
}
