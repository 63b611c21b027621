//! How hot each join is.

use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use lru::LruCache;
use tropism_query::{Correlation, Report};

/// The join that was seen longest ago is forgotten to make room.
const MOST_TRACKED: NonZeroUsize = NonZeroUsize::new(1 << 16).unwrap();

/// Sums in which each query's part halves with every half-life.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Heat {
    pub queries: f64,
    pub seconds: f64,
}

pub(crate) struct Monitor {
    half_life: Duration,
    joins: LruCache<Correlation, (Heat, Instant)>,
}

impl Monitor {
    pub(crate) fn new(half_life: Duration) -> Self {
        Self { half_life, joins: LruCache::sparse(MOST_TRACKED) }
    }

    pub(crate) fn observe(&mut self, report: &Report, now: Instant) {
        for &join in &report.correlations {
            let Heat { queries, seconds } = self.heat(join, now);
            self.joins
                .put(join, (Heat { queries: queries + 1.0, seconds: seconds + report.elapsed.as_secs_f64() }, now));
        }
    }

    pub(crate) fn heat(&self, join: Correlation, now: Instant) -> Heat {
        self.joins.peek(&join).map_or(Heat::default(), |(heat, at)| {
            let left = 0.5_f64.powf(now.saturating_duration_since(*at).div_duration_f64(self.half_life));
            Heat { queries: heat.queries * left, seconds: heat.seconds * left }
        })
    }
}

#[cfg(test)]
mod tests {
    use tropism_query::End;
    use tropism_storage::{Side, TermId};

    use super::*;

    fn join(number: usize) -> Correlation {
        let end = |side| End { predicate: TermId::local(number), side };
        Correlation { reduced: end(Side::Object), by: end(Side::Subject) }
    }

    fn report(number: usize) -> Report {
        Report { correlations: vec![join(number)], elapsed: Duration::from_secs(2), ..Report::default() }
    }

    #[test]
    fn heat_adds_up_and_halves_with_each_half_life() {
        let (mut monitor, start) = (Monitor::new(Duration::from_secs(10)), Instant::now());
        monitor.observe(&report(1), start);
        monitor.observe(&report(1), start + Duration::from_secs(10));
        assert_eq!(monitor.heat(join(1), start + Duration::from_secs(20)), Heat { queries: 0.75, seconds: 1.5 });
    }

    #[test]
    fn a_flood_of_distinct_joins_stays_bounded_and_spares_the_hot_one() {
        let (mut monitor, now) = (Monitor::new(Duration::from_secs(10)), Instant::now());
        for number in 1..=100_000 {
            monitor.observe(&report(if number % 1000 == 0 { 0 } else { number }), now);
        }
        assert_eq!(monitor.joins.len(), MOST_TRACKED.get());
        assert_eq!(monitor.heat(join(0), now).queries, 100.0);
    }
}
