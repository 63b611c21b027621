//! The heat of whole queries, and of each subtree of their algebra.

use std::time::Duration;

use tropism_query::{Subtree, Template};

use super::heat::{Heat, Moment};
use super::recent::SegmentedLru;

/// A larger template is remembered by its first subtrees, which are the outermost.
const MAX_SUBTREES: usize = 64;

#[derive(Default)]
pub(crate) struct TemplateRecord {
    pub heat: Heat,
    /// Their seconds are sums that decay as the heat does. A template that has come just once has none.
    pub subtrees: Vec<Subtree>,
}

impl TemplateRecord {
    /// The template's heat, with just the time of one subtree.
    pub(crate) fn heat_of(&self, subtree: &Subtree) -> Heat {
        self.heat.with_seconds(subtree.seconds)
    }
}

pub(crate) struct TemplateMonitor {
    half_life: Duration,
    /// It counts every query, and not just those with a join.
    now: Moment,
    /// By key.
    templates: SegmentedLru<u64, TemplateRecord>,
}

impl TemplateMonitor {
    pub(crate) fn new(half_life: Duration) -> Self {
        Self { half_life, now: Moment::default(), templates: SegmentedLru::new(std::iter::empty()) }
    }

    /// Counts one query, which took `seconds` in all and ended at `time`.
    pub(crate) fn observe(&mut self, template: Template, seconds: f64, time: Duration) {
        self.now = Moment { time, queries: self.now.queries + 1 };
        let record = self.templates.touch(template.key);
        let is_first = record.heat.queries == 0.0;
        let decay = record.heat.decay(self.now, self.half_life);
        record.heat.add(seconds, self.now, self.half_life);
        // Most templates of a workload that never repeats come once, and they take no memory for subtrees.
        if is_first {
            return;
        }
        let mut subtrees = template.subtrees;
        subtrees.truncate(MAX_SUBTREES);
        subtrees.shrink_to_fit();
        for (subtree, earlier) in subtrees.iter_mut().zip(&record.subtrees) {
            subtree.seconds += decay * earlier.seconds;
        }
        // So the first query, whose subtrees were not kept, is taken to have been like the second.
        if record.subtrees.is_empty() {
            subtrees.iter_mut().for_each(|subtree| subtree.seconds *= 1.0 + decay);
        }
        record.subtrees = subtrees;
    }

    pub(crate) fn record(&self, key: u64) -> Option<&TemplateRecord> {
        self.templates.peek(&key)
    }

    /// The templates that have been seen more than once, by key, the latest first.
    pub(crate) fn repeated(&self) -> impl Iterator<Item = (&u64, &TemplateRecord)> {
        self.templates.repeated()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A filter over a join.
    fn template(key: u64, filter_seconds: f64, join_seconds: f64) -> Template {
        let subtree = |operator, parent, seconds| Subtree { key, operator, parent, predicates: Vec::new(), seconds };
        let subtrees = vec![subtree("Filter", None, filter_seconds), subtree("Join", Some(0), join_seconds)];
        Template { key, parameters: Vec::new(), subtrees }
    }

    #[test]
    fn each_subtree_adds_up_its_own_time_and_halves_with_the_heat() {
        let minute = Duration::from_secs(60);
        let mut monitor = TemplateMonitor::new(minute);
        monitor.observe(template(1, 4.0, 1.0), 4.0, Duration::ZERO);
        monitor.observe(template(1, 4.0, 1.0), 4.0, Duration::ZERO);
        monitor.observe(template(2, 9.0, 9.0), 9.0, Duration::ZERO);
        monitor.observe(template(1, 2.0, 0.5), 2.0, minute);
        let record = monitor.record(1).unwrap();
        assert_eq!((record.heat.queries, record.heat.seconds), (2.0, 6.0));
        assert_eq!(Vec::from_iter(record.subtrees.iter().map(|subtree| record.heat_of(subtree).seconds)), [6.0, 1.5]);
        assert_eq!(Vec::from_iter(monitor.repeated().map(|(key, _)| *key)), [1]);
    }
}
