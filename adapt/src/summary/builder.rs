//! Grows the summary graph over the predicates of the hot shapes, and keeps it current.

use std::sync::Arc;

use arc_swap::ArcSwapOption;
use tropism_storage::{Result, Snapshot, TermId};

use super::graph::SummaryGraph;
use crate::kind::Effort;
use crate::options::Technique;

pub(crate) const SUMMARY: Technique = Technique("summary");

/// The summary may cost this share of the time of the queries that it could prune.
const SHARE_OF_QUERY_TIME: f64 = 0.05;
/// Each takes 32 KiB.
const MAX_PREDICATES: usize = 512;

/// Where queries find the summary graph, if there is one.
pub(crate) type SummarySlot = ArcSwapOption<SummaryGraph>;

pub(crate) struct Summarizer {
    slot: Arc<SummarySlot>,
    /// The most memory that forming the classes may take.
    memory: u64,
    /// The seconds that may be spent on it.
    credit: f64,
}

impl Summarizer {
    pub(crate) fn new(slot: Arc<SummarySlot>, memory: usize) -> Self {
        Self { slot, memory: memory as u64, credit: 0.0 }
    }

    /// Counts the time of a join that the summary could have pruned.
    pub(crate) fn earn(&mut self, seconds: f64) {
        self.credit += seconds * SHARE_OF_QUERY_TIME;
    }

    /// Takes the time for so many units of effort from the credit, if it has that much.
    fn pay(&mut self, units: u64) -> bool {
        let seconds = Effort::seconds(units);
        let can_pay = seconds <= self.credit;
        if can_pay {
            self.credit -= seconds;
        }
        can_pay
    }

    /// Links as many of the predicates as the credit allows.
    pub(crate) fn link(&mut self, snapshot: &Snapshot, mut predicates: Vec<TermId>) -> Result<()> {
        let old = self.slot.load_full().filter(|summary| !summary.is_outgrown(snapshot));
        predicates.retain(|predicate| {
            predicate.as_alias().is_none() && old.as_ref().is_none_or(|summary| !summary.has(*predicate))
        });
        predicates.sort_unstable();
        predicates.dedup();
        if predicates.is_empty() || SummaryGraph::bytes_to_form(snapshot) > self.memory {
            return Ok(());
        }
        // Forming the classes passes over all terms twice, and linking a predicate scans its rows.
        let summary = match old {
            Some(summary) => summary,
            None if self.pay(2 * snapshot.terms()) => Arc::new(SummaryGraph::form(snapshot)?),
            None => return Ok(()),
        };
        predicates.retain(|predicate| snapshot.table(*predicate).is_some_and(|table| self.pay(table.rows() / 2)));
        predicates.extend(summary.predicates());
        predicates.truncate(MAX_PREDICATES);
        self.slot.store(Some(Arc::new(summary.linked(snapshot, predicates)?)));
        Ok(())
    }

    /// For an operator, whose request costs the credit nothing.
    pub(crate) fn link_now(&self, snapshot: &Snapshot, predicates: Vec<TermId>) -> Result<()> {
        Self { slot: Arc::clone(&self.slot), memory: self.memory, credit: f64::INFINITY }.link(snapshot, predicates)
    }

    /// Brings the links up to `snapshot`.
    pub(crate) fn follow_writes(&self, snapshot: &Snapshot) -> Result<()> {
        if let Some(old) = self.slot.load_full().filter(|old| !old.is_right_for(snapshot)) {
            self.slot.store(Some(Arc::new(old.linked(snapshot, old.predicates())?)));
        }
        Ok(())
    }
}
