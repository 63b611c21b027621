//! Which keys a view is to fill next, and how much time its queries have earned it for that.

use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::sync::Arc;

use foldhash::HashSet;
use foldhash::fast::FixedState;
use tropism_query::{Subquery, SubqueryKey, SubqueryRun, SubquerySource};
use tropism_storage::TermId;

/// The most keys of a view. Each write that concerns the view looks at all of them.
pub(super) const MAX_KEYS: usize = 8192;
/// The most missed keys that wait, and the most bytes of a request that one may come from.
const MAX_WANTED: usize = 64;
const LARGEST_REQUEST: usize = 8 << 10;
/// A view takes its first keys at their first miss, and learns from them which constant varies. So it takes a slow key.
/// Any other must be missed twice.
const FIRST_KEYS: usize = 4;
const SLOW_SECONDS: f64 = 0.002;
/// A view is expected to get this many times as many queries as it has had.
const HORIZON: f64 = 100.0;
/// Keys that nobody has asked for may take that many times the time of its queries, but no more than `PACE` times that
/// time and `ADVANCE` seconds.
const PACE: f64 = 4.0;
const ADVANCE: f64 = 0.2;
/// Keys that were missed or touched may take this many times the time that hits have saved, and so long as this many
/// queries take, and this share of the time of all queries. So a view that never pays costs little.
const UPKEEP_PER_SAVING: f64 = 2.0;
const UPKEEP_QUERIES: f64 = 16.0;
const UPKEEP_SHARE: f64 = 0.1;

/// A term that the data has for the constant that varies.
pub(super) struct Prospect {
    pub term: TermId,
    /// The share of the queries that it is expected to have.
    pub share: f64,
}

/// One key to fill.
pub(super) enum Task {
    /// A query has missed it.
    Wanted(SubquerySource),
    /// A write has touched it.
    Refill { key: SubqueryKey, subquery: Arc<Subquery> },
    /// A query may want it.
    Prospect(TermId),
}

#[derive(Default)]
pub(crate) struct Agenda {
    wanted: VecDeque<SubquerySource>,
    touched: VecDeque<Task>,
    /// The likeliest last. It is `None` until the data has been looked at.
    pub(super) prospects: Option<Vec<Prospect>>,
    /// Hashes of the keys that have been missed, and of the operands of all keys that have come.
    seen: HashSet<u64>,
    /// The queries of the view, and the time that they take without it.
    queries: f64,
    query_seconds: f64,
    /// The part of that time which its hits have saved.
    saved_seconds: f64,
    /// The time that has gone into prospects, and into the other keys.
    prospect_seconds: f64,
    upkeep_seconds: f64,
}

impl Agenda {
    pub(super) fn wanting(examples: Vec<SubquerySource>) -> Self {
        // A view is built at its third query.
        Self { wanted: examples.into(), queries: 3.0, ..Self::default() }
    }

    /// A query has found a key that takes so long to evaluate.
    pub(super) fn count_hit(&mut self, seconds: f64) {
        self.count_query(seconds);
        self.saved_seconds += seconds;
    }

    fn count_query(&mut self, seconds: f64) {
        self.queries += 1.0;
        self.query_seconds += seconds;
    }

    /// A query has evaluated a key that the view lacks. The view has `keys` others.
    pub(super) fn count_miss(&mut self, run: &SubqueryRun, keys: usize) {
        self.count_query(run.seconds.max(0.0));
        let has_known_operands = run.key.operands.is_empty() || !self.is_new(&run.key.operands);
        let is_repeat = !self.is_new(&run.key);
        let is_due = is_repeat || has_known_operands && (keys < FIRST_KEYS || run.seconds > SLOW_SECONDS);
        let is_waiting = self.wanted.iter().any(|waiting| waiting.query == run.source.query);
        let is_small = run.source.query.bytes() <= LARGEST_REQUEST;
        if is_due && !is_waiting && is_small && self.wanted.len() < MAX_WANTED && self.can_keep_up() {
            self.wanted.push_back(run.source.clone());
        }
    }

    /// Whether this is the first sight of something lately.
    pub(super) fn is_new(&mut self, sighted: impl std::hash::Hash) -> bool {
        if self.seen.len() >= MAX_KEYS {
            self.seen.clear();
        }
        self.seen.insert(FixedState::default().hash_one(sighted))
    }

    /// A write has taken a key's rows away.
    pub(super) fn refill(&mut self, key: &SubqueryKey, subquery: &Arc<Subquery>) {
        // If a query misses it before its turn, that counts as the second miss.
        self.is_new(key);
        if self.touched.len() < MAX_KEYS {
            self.touched.push_back(Task::Refill { key: key.clone(), subquery: Arc::clone(subquery) });
        }
    }

    /// Accounts for a task that has taken so long.
    pub(super) fn count_task(&mut self, was_prospect: bool, seconds: f64) {
        *if was_prospect { &mut self.prospect_seconds } else { &mut self.upkeep_seconds } += seconds;
        // Only now is it known what the queries took that the view was built for.
        if self.query_seconds == 0.0 {
            self.query_seconds = seconds * self.queries;
        }
    }

    fn can_keep_up(&self) -> bool {
        let granted = self.query_seconds * (UPKEEP_QUERIES / self.queries.max(1.0) + UPKEEP_SHARE);
        self.upkeep_seconds <= granted + UPKEEP_PER_SAVING * self.saved_seconds
    }

    /// Whether a term with this share of the queries is expected to come at least once.
    pub(super) fn is_likely(&self, share: f64) -> bool {
        share * HORIZON * self.queries >= 1.0
    }

    fn has_prospect(&self) -> bool {
        let has_credit =
            self.prospect_seconds < (HORIZON * self.query_seconds).min(PACE * self.query_seconds + ADVANCE);
        has_credit && self.prospects.iter().flatten().next_back().is_some_and(|next| self.is_likely(next.share))
    }

    fn has_upkeep(&self) -> bool {
        self.can_keep_up() && !(self.wanted.is_empty() && self.touched.is_empty())
    }

    pub(super) fn has_work(&self) -> bool {
        self.has_upkeep() || self.has_prospect()
    }

    pub(super) fn next_task(&mut self) -> Option<Task> {
        if self.has_upkeep() {
            self.wanted.pop_front().map(Task::Wanted).or_else(|| self.touched.pop_front())
        } else if self.has_prospect() {
            Some(Task::Prospect(self.prospects.as_mut()?.pop()?.term))
        } else {
            None
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of `count` equally likely keys are filled, if each takes as long as each query has.
    fn filled(count: u64, queries: usize, seconds: f64) -> usize {
        let prospect = |number| Prospect { term: TermId::from_bits(number), share: 1.0 / count as f64 };
        let mut agenda = Agenda { prospects: Some((1..=count).map(prospect).collect()), ..Agenda::default() };
        (0..queries).for_each(|_| agenda.count_query(seconds));
        std::iter::from_fn(|| agenda.next_task().inspect(|_| agenda.count_task(true, seconds))).count()
    }

    #[test]
    fn a_view_that_has_no_hits_fills_few_of_its_misses() {
        let mut agenda = Agenda::default();
        let mut fills = 0;
        for number in 0..1000 {
            let text = number.to_string().into();
            let query = tropism_query::QuerySource { text, base: None, dataset: None, union_default_graph: false };
            let run = SubqueryRun {
                form: Arc::default(),
                key: SubqueryKey { terms: vec![TermId::from_bits(number)], operands: Vec::new() },
                source: SubquerySource { query, position: 0 },
                predicates: Vec::new(),
                seconds: 1.0,
                rows: 1,
                is_grouping: true,
                has_subqueries: false,
                is_outdone: false,
            };
            agenda.count_miss(&run, 0);
            fills += std::iter::from_fn(|| agenda.next_task().inspect(|_| agenda.count_task(false, 1.0))).count();
        }
        assert!((100..120).contains(&fills), "{fills}");
    }

    #[test]
    fn keys_are_filled_ahead_only_if_they_are_likely_and_only_as_fast_as_queries_pay_for_them() {
        assert_eq!(filled(200, 3, 0.0005), 200);
        assert_eq!(filled(5000, 3, 0.0005), 0);
        assert_eq!(filled(200, 3, 1.0), 13);
        assert_eq!(filled(200, 50, 1.0), 200);
    }
}
