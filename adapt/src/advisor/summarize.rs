//! Grows the summary graph over the predicates of the hot shapes, and keeps it current.

use std::sync::Arc;

use tropism_storage::{Result, TermId};

use super::{Advisor, HOT_QUERIES, Seen};
use crate::Technique;
use crate::summary::SummaryGraph;
use crate::table::Effort;

/// The summary may cost this share of the time of the queries that no group serves.
pub(super) const SHARE_OF_QUERY_TIME: f64 = 0.05;
/// Each takes 32 KiB.
const MOST_PREDICATES: usize = 512;

impl Advisor {
    pub(super) fn summarize(&mut self, seen: &Seen) -> Result<()> {
        let monitor = self.shared.monitor.lock();
        let records = seen.shapes.iter().filter_map(|shape| Some((shape, monitor.record(shape)?)));
        let hot = records.filter(|(_, record)| record.heat.queries >= HOT_QUERIES);
        let predicates =
            hot.flat_map(|(shape, record)| record.pattern(shape).triples).map(|triple| triple.predicate).collect();
        drop(monitor);
        self.link(predicates)
    }

    /// Links as many of the predicates as the credit allows.
    pub(super) fn link(&mut self, mut predicates: Vec<TermId>) -> Result<()> {
        let options = &self.shared.options;
        let snapshot = self.shared.store.snapshot();
        let old = self.shared.catalog.summary.load_full().filter(|summary| !summary.is_outgrown(&snapshot));
        predicates.retain(|predicate| {
            predicate.as_alias().is_none() && old.as_ref().is_none_or(|summary| !summary.has(*predicate))
        });
        predicates.sort_unstable();
        predicates.dedup();
        let has_room = SummaryGraph::bytes_to_form(&snapshot) <= options.memory as u64;
        if predicates.is_empty() || !has_room || !options.techniques.contains(&Technique::Summary) {
            return Ok(());
        }
        let mut pay = |units| {
            let can_pay = Effort::seconds(units) <= self.summary_credit;
            self.summary_credit -= if can_pay { Effort::seconds(units) } else { 0.0 };
            can_pay
        };
        let summary = match old {
            Some(summary) => summary,
            None if pay(2 * snapshot.terms()) => Arc::new(SummaryGraph::form(&snapshot)?),
            None => return Ok(()),
        };
        predicates.retain(|predicate| snapshot.table(*predicate).is_some_and(|table| pay(table.rows() / 2)));
        predicates.extend(summary.predicates());
        predicates.truncate(MOST_PREDICATES);
        self.shared.catalog.summary.store(Some(Arc::new(summary.linked(&snapshot, predicates)?)));
        Ok(())
    }

    pub(super) fn relink_summary(&self) -> Result<()> {
        let summary = &self.shared.catalog.summary;
        let snapshot = self.shared.store.snapshot();
        if let Some(old) = summary.load_full().filter(|old| !old.is_right_for(&snapshot)) {
            summary.store(Some(Arc::new(old.linked(&snapshot, old.predicates())?)));
        }
        Ok(())
    }
}
