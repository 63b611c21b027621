//! The heat of the filters, sorts and paths that an index could serve, whatever templates they occur in.

use std::time::Duration;

use tropism_query::{Search, TimedSearch};

use super::heat::{Heat, Moment};
use super::recent::SegmentedLru;

pub(crate) struct SearchMonitor {
    half_life: Duration,
    searches: SegmentedLru<Search, Heat>,
}

impl SearchMonitor {
    pub(crate) fn new(half_life: Duration) -> Self {
        Self { half_life, searches: SegmentedLru::new(std::iter::empty()) }
    }

    pub(crate) fn observe(&mut self, timed: &TimedSearch, now: Moment) {
        self.searches.touch(timed.search.clone()).add(timed.seconds, now, self.half_life);
    }

    pub(crate) fn heat(&self, search: &Search, now: Moment) -> Heat {
        self.searches.peek(search).map_or(Heat::default(), |heat| heat.at(now, self.half_life))
    }
}
