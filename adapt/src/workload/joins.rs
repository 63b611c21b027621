//! The heat of joins between two triple patterns, whatever shapes they occur in.

use std::num::NonZeroUsize;
use std::time::Duration;

use lru::LruCache;
use tropism_query::{End, JoinPattern};

use super::heat::{Heat, Moment};

const MAX_JOINS: NonZeroUsize = NonZeroUsize::new(1 << 15).unwrap();

/// Two ends that share a variable. It has a direction, since a semi-join of them keeps only rows of the left one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct SharedJoin {
    pub left: End,
    pub right: End,
}

impl SharedJoin {
    /// The joins between those of a pattern's triples that have two variables each, in both directions.
    pub(crate) fn all_in(pattern: &JoinPattern) -> Vec<Self> {
        let mut joins = Vec::new();
        for variable in 0..pattern.variables.len() {
            let open = pattern.incidences(variable).filter(|at| pattern.is_open(*at));
            let ends: Vec<End> = open.map(|incidence| pattern.end(incidence)).collect();
            for &left in &ends {
                joins.extend(ends.iter().filter(|right| **right != left).map(|&right| Self { left, right }));
            }
        }
        joins.sort_unstable();
        joins.dedup();
        joins
    }
}

pub(crate) struct JoinMonitor {
    half_life: Duration,
    joins: LruCache<SharedJoin, Heat>,
}

impl JoinMonitor {
    pub(crate) fn new(half_life: Duration) -> Self {
        Self { half_life, joins: LruCache::sparse(MAX_JOINS) }
    }

    /// Gives each join of a pattern an equal part of the time, and returns them.
    pub(crate) fn observe(&mut self, pattern: &JoinPattern, seconds: f64, now: Moment) -> Vec<SharedJoin> {
        let joins = SharedJoin::all_in(pattern);
        for join in &joins {
            self.joins.get_or_insert_mut(*join, Heat::default).add(seconds / joins.len() as f64, now, self.half_life);
        }
        joins
    }

    pub(crate) fn heat(&self, join: SharedJoin, now: Moment) -> Heat {
        self.joins.peek(&join).map_or(Heat::default(), |heat| heat.at(now, self.half_life))
    }
}
