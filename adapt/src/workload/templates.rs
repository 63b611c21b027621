//! The heat of whole queries, and of each subtree of their algebra.

use std::time::Duration;

use tropism_query::{Subtree, Template};

use super::heat::{Heat, Moment};
use super::recent::SegmentedLru;

/// A larger template is remembered by its first subtrees, which are the outermost.
const MAX_SUBTREES: usize = 64;
/// A template remembers so many of the tables that have served it.
const MAX_TABLES: usize = 16;
/// How much of the recent time per query the newest one makes up.
const NEWEST_QUERY: f64 = 0.2;

/// One query of a template.
pub(crate) struct FinishedQuery {
    pub template: Template,
    pub seconds: f64,
    /// The ids of the derived tables that it read.
    pub used: Vec<u64>,
}

#[derive(Default)]
pub(crate) struct TemplateRecord {
    pub heat: Heat,
    /// As of its latest query, except that the seconds of its subtrees are sums that decay as the heat does. A template
    /// that has come just once has none.
    pub latest: Option<Template>,
    /// The queries that read no derived table, and their time.
    plain_queries: u64,
    plain_seconds: f64,
    /// A moving average of the time of its queries, from the first that read a derived table on.
    pub seconds_after: Option<f64>,
    /// The ids of the derived tables that its queries have read, the latest last.
    pub tables: Vec<u64>,
}

impl TemplateRecord {
    /// The template's heat, with just the time of one subtree.
    pub(crate) fn heat_of(&self, subtree: &Subtree) -> Heat {
        self.heat.with_seconds(subtree.seconds)
    }

    pub(crate) fn subtrees(&self) -> &[Subtree] {
        self.latest.as_ref().map_or(&[], |latest| &latest.subtrees)
    }

    /// The mean time of the queries that came before any derived table served it.
    pub(crate) fn seconds_before(&self) -> Option<f64> {
        (self.plain_queries > 0).then(|| self.plain_seconds / self.plain_queries as f64)
    }

    fn count_time(&mut self, seconds: f64, used: Vec<u64>) {
        if used.is_empty() && self.seconds_after.is_none() {
            self.plain_queries += 1;
            self.plain_seconds += seconds;
            return;
        }
        self.seconds_after = Some(self.seconds_after.map_or(seconds, |mean| mean + NEWEST_QUERY * (seconds - mean)));
        self.tables.retain(|id| !used.contains(id));
        self.tables.extend(used);
        self.tables.drain(..self.tables.len().saturating_sub(MAX_TABLES));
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

    /// Counts one query, which ended at `time`.
    pub(crate) fn observe(&mut self, FinishedQuery { mut template, seconds, used }: FinishedQuery, time: Duration) {
        self.now = Moment { time, queries: self.now.queries + 1 };
        let record = self.templates.touch(template.key);
        let is_first = record.heat.queries == 0.0;
        let decay = record.heat.decay(self.now, self.half_life);
        record.heat.add(seconds, self.now, self.half_life);
        record.count_time(seconds, used);
        // Most templates of a workload that never repeats come once, and they take no memory for subtrees.
        if is_first {
            return;
        }
        template.parameters = Vec::new();
        template.subtrees.truncate(MAX_SUBTREES);
        template.subtrees.shrink_to_fit();
        for (subtree, earlier) in template.subtrees.iter_mut().zip(record.subtrees()) {
            subtree.seconds += decay * earlier.seconds;
        }
        // So the first query, whose subtrees were not kept, is taken to have been like the second.
        if record.latest.is_none() {
            template.subtrees.iter_mut().for_each(|subtree| subtree.seconds *= 1.0 + decay);
        }
        record.latest = Some(template);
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
    fn template(key: u64, filter_seconds: f64, join_seconds: f64) -> FinishedQuery {
        let subtree = |operator, parent, seconds| Subtree { key, operator, parent, predicates: Vec::new(), seconds };
        let subtrees = vec![subtree("Filter", None, filter_seconds), subtree("Join", Some(0), join_seconds)];
        let template = Template { key, parameters: Vec::new(), text: "".into(), is_repeatable: true, subtrees };
        FinishedQuery { template, seconds: filter_seconds, used: Vec::new() }
    }

    #[test]
    fn each_subtree_adds_up_its_own_time_and_halves_with_the_heat() {
        let minute = Duration::from_secs(60);
        let mut monitor = TemplateMonitor::new(minute);
        monitor.observe(template(1, 4.0, 1.0), Duration::ZERO);
        monitor.observe(template(1, 4.0, 1.0), Duration::ZERO);
        monitor.observe(template(2, 9.0, 9.0), Duration::ZERO);
        monitor.observe(template(1, 2.0, 0.5), minute);
        let record = monitor.record(1).unwrap();
        assert_eq!((record.heat.queries, record.heat.seconds), (2.0, 6.0));
        assert_eq!(Vec::from_iter(record.subtrees().iter().map(|subtree| record.heat_of(subtree).seconds)), [6.0, 1.5]);
        assert_eq!(Vec::from_iter(monitor.repeated().map(|(key, _)| *key)), [1]);
    }
}
