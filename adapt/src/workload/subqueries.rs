//! The heat of the subtrees whose solutions could be stored, whatever templates they occur in.

use std::sync::Arc;
use std::time::Duration;

use tropism_query::SubqueryRun;

use super::heat::{Heat, Moment};
use super::recent::SegmentedLru;

/// So many of a form's latest runs are kept.
const KEPT_RUNS: usize = 3;

#[derive(Default)]
pub(crate) struct SubqueryRecord {
    pub heat: Heat,
    /// The latest last.
    pub runs: Vec<SubqueryRun>,
    /// Whether any run has been. See [`SubqueryRun::is_outdone`].
    pub is_outdone: bool,
}

pub(crate) struct SubqueryMonitor {
    half_life: Duration,
    /// By form.
    forms: SegmentedLru<Arc<[u8]>, SubqueryRecord>,
}

impl SubqueryMonitor {
    pub(crate) fn new(half_life: Duration) -> Self {
        Self { half_life, forms: SegmentedLru::new(std::iter::empty()) }
    }

    pub(crate) fn observe(&mut self, run: SubqueryRun, now: Moment) {
        let record = self.forms.touch(Arc::clone(&run.form));
        let is_first = record.heat.queries == 0.0;
        record.heat.add(run.seconds.max(0.0), now, self.half_life);
        record.is_outdone |= run.is_outdone;
        // Most forms of a workload that never repeats come once, and they take no memory for their text.
        if !is_first {
            record.runs.drain(..(record.runs.len() + 1).saturating_sub(KEPT_RUNS));
            record.runs.push(run);
        }
    }

    pub(crate) fn record(&self, form: &Arc<[u8]>) -> Option<&SubqueryRecord> {
        self.forms.peek(form)
    }
}
