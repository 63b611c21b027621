//! Holds the shapes of joins back while views and results are new.
//!
//! Those cost far less than a table for a join, and often take all of its queries. Only a shape that still comes once
//! they have settled is worth an estimate.

use std::time::Duration;

use foldhash::HashSet;

use crate::workload::Shape;

/// Resident tables have settled when none has been built or has grown for this long.
const SETTLING: Duration = Duration::from_millis(250);
/// Under steady writes they never settle, so no shape waits longer than this, and no more than so many wait.
const LONGEST_WAIT: Duration = Duration::from_secs(5);
const MAX_WAITING: usize = 1024;

/// All times are by the advisor's clock.
#[derive(Default)]
pub(super) struct DeferredShapes {
    shapes: HashSet<Shape>,
    /// When the first of them came.
    since: Duration,
    settled_at: Duration,
    is_due: bool,
}

impl DeferredShapes {
    /// Makes the next [`Self::take_due`] hold nothing back.
    pub(super) fn make_due(&mut self) {
        self.is_due = true;
    }

    /// Takes in one round's shapes, and returns all whose wait is over.
    pub(super) fn take_due(&mut self, new: &HashSet<Shape>, is_changing: bool, now: Duration) -> HashSet<Shape> {
        if self.shapes.is_empty() {
            self.since = now;
        }
        if is_changing {
            self.settled_at = now + SETTLING;
        }
        self.shapes.extend(new.iter().cloned());
        let is_over = now >= self.settled_at.min(self.since + LONGEST_WAIT) || self.shapes.len() > MAX_WAITING;
        if std::mem::take(&mut self.is_due) || is_over { std::mem::take(&mut self.shapes) } else { HashSet::default() }
    }
}
