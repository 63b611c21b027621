//! Builds what the hot shapes and joins have earned, the most time saved per byte first.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tropism_query::Pattern;
use tropism_storage::{Snapshot, TermId};

use super::budget::worth;
use super::{Advisor, Considered, HOT_QUERIES, Seen, milliseconds, size};
use crate::entry::{Entry, Ledger, Written};
use crate::heat::Heat;
use crate::history::Action;
use crate::table::{Definition, Effort, Estimate, State, Stop};
use crate::{Technique, candidates};

/// The share of a query's time that its groups, or a reduction to nothing, are taken to save until that is measured.
const PREDICTED_SAVING: f64 = 0.5;
/// A hot shape is likely to stay, so a table for it may take this many times as long to build as its queries have
/// taken so far, but at most `MOST_ADVANCE` seconds longer. A long build takes a core from queries, and holds up others.
const SHAPE_CREDIT: f64 = 50.0;
const MOST_ADVANCE: f64 = 0.2;
/// A join that is shared by shapes which do not repeat must have cost far more than its table will.
const JOIN_CREDIT: f64 = 0.05;
/// About the seconds that an estimate takes, however small the table: it also loads the neighbour's index.
const ESTIMATING: f64 = 0.005;
/// A reduction that keeps more than this saves nothing.
const MOST_SELECTIVITY: f64 = 0.98;
const ESTIMATE_EFFORT: u64 = 1 << 25;
/// A build is given up at this many times its estimated effort.
const OVERRUN: u64 = 32;
/// Regular data packs up to this many times better than an estimate assumes.
const BEST_PACKING: u64 = 6;
const ESTIMATE_LASTS: Duration = Duration::from_secs(60);
const AFTER_FAILURE: Duration = Duration::from_secs(300);

/// A table that some queries would gain from.
pub(super) struct Candidate {
    pub definition: Definition,
    pub estimate: Estimate,
    /// The heat of the shape or join that it is for.
    pub heat: Heat,
    /// The predicted seconds per hit.
    pub saving: f64,
    pub worth: f64,
    pub reason: String,
}

/// What a shape or a join has cost, and so what may be spent on it.
pub(super) struct Demand {
    pub heat: Heat,
    /// The seconds that one build may take.
    pub credit: f64,
    pub reason: String,
}

impl Demand {
    fn of_shape(heat: Heat) -> Self {
        Self::of("shape", heat, (heat.seconds * SHAPE_CREDIT).min(heat.seconds + MOST_ADVANCE))
    }

    fn of(what: &str, heat: Heat, credit: f64) -> Self {
        let reason = format!("its {what} took {} in {:.0} recent queries", milliseconds(heat.seconds), heat.queries);
        Self { heat, credit, reason }
    }
}

impl Advisor {
    /// Returns whether it built anything.
    pub(super) fn build_for(&mut self, seen: &Seen) -> bool {
        let shared = Arc::clone(&self.shared);
        let mut wanted = Vec::new();
        if seen.shapes.is_empty() {
            return false;
        }
        let snapshot = shared.basis().snapshot;
        for shape in &seen.shapes {
            let record = shared.monitor.lock().record(shape).map(|record| (record.pattern(shape), record.heat));
            if let Some((pattern, heat)) = record.filter(|(_, heat)| heat.queries >= HOT_QUERIES) {
                let demand = Demand::of_shape(heat);
                wanted.extend(self.candidates(&pattern, &demand, &shared.options.techniques, &snapshot));
            }
        }
        for join in seen.joins.iter().filter(|_| shared.options.techniques.contains(&Technique::ExtVp)) {
            let heat = shared.monitor.lock().join_heat(*join);
            // Reading the table is the least that a build takes, and that is known without an estimate.
            let least = Effort::seconds(snapshot.table(join.0.predicate).map_or(0, |table| table.rows() / 4));
            if heat.queries >= HOT_QUERIES && heat.seconds * JOIN_CREDIT >= ESTIMATING + least {
                let demand = Demand::of("join", heat, heat.seconds * JOIN_CREDIT);
                wanted.extend(self.rate(candidates::reduction(*join), &demand, 1, &snapshot));
            }
        }
        wanted.sort_by(|a, b| b.worth.total_cmp(&a.worth));
        let before = self.last_id;
        for candidate in wanted {
            let may_go = Self::worth_less_than(candidate.worth);
            let ledger = Ledger::default();
            // The history has the reason for a failure.
            let _ = self.build(candidate, ledger, may_go);
        }
        self.last_id > before
    }

    /// A pattern's groups, if it has somewhere to start. ExtVP tables are for the others, and for when groups fail.
    pub(super) fn candidates(
        &mut self,
        pattern: &Pattern,
        demand: &Demand,
        techniques: &[Technique],
        snapshot: &Snapshot,
    ) -> Vec<Candidate> {
        let list = |technique, list: &dyn Fn() -> Vec<Definition>| {
            if techniques.contains(&technique) { list() } else { Vec::new() }
        };
        let groups = list(Technique::Groups, &|| candidates::groups(pattern, snapshot));
        let mut rated: Vec<Candidate> =
            groups.iter().filter_map(|group| self.rate(group.clone(), demand, groups.len(), snapshot)).collect();
        let is_declined = |group| {
            self.shared.catalog.find(group).is_none()
                && self.considered.peek(group).is_some_and(|known| known.is_declined)
        };
        if groups.is_empty() || !candidates::has_entry(pattern) || groups.iter().any(is_declined) {
            let near = list(Technique::ExtVp, &|| candidates::reductions(pattern));
            let far = list(Technique::Hops, &|| candidates::far_reductions(pattern));
            let parts = pattern.triples.len() - 1;
            rated.extend(near.into_iter().chain(far).filter_map(|join| self.rate(join, demand, parts, snapshot)));
        }
        rated
    }

    /// `None` unless the table is due. It would be one of `parts` that share the demand.
    pub(super) fn rate(
        &mut self,
        definition: Definition,
        demand: &Demand,
        parts: usize,
        snapshot: &Snapshot,
    ) -> Option<Candidate> {
        if self.shared.catalog.find(&definition).is_some() || !definition.is_grounded_in(snapshot) {
            return None;
        }
        let mut known = self.considered.get(&definition).copied().unwrap_or_default();
        if known.paused_until > self.now.time && demand.credit.is_finite() {
            return None;
        }
        let estimate = match known.estimate.filter(|(_, made)| self.now.time < *made + ESTIMATE_LASTS) {
            Some((estimate, _)) => estimate,
            None => {
                let estimate = definition.estimate(snapshot, &mut self.effort(ESTIMATE_EFFORT));
                let estimate = estimate.map_err(|stop| self.give_up(&definition, &stop)).ok()?;
                known.estimate = Some((estimate, self.now.time));
                self.considered.put(definition.clone(), known);
                estimate
            }
        };
        let dropped = if let Definition::ExtVp(_) = definition { 1.0 - estimate.selectivity } else { 1.0 };
        if dropped < 1.0 - MOST_SELECTIVITY {
            self.decline(&definition, "it would keep nearly every row".into(), AFTER_FAILURE);
            return None;
        }
        let heat = demand.heat;
        let saving = demand.heat.mean_seconds() * PREDICTED_SAVING * dropped / parts as f64;
        let worth = worth(saving, heat.share(self.now), 0.0, estimate.bytes);
        let is_earned = Effort::seconds(estimate.effort) <= demand.credit;
        is_earned.then(|| Candidate { definition, estimate, heat, saving, worth, reason: demand.reason.clone() })
    }

    fn give_up(&mut self, definition: &Definition, stop: &Stop) -> String {
        self.decline(definition, stop.to_string(), if stop.passes() { Duration::ZERO } else { AFTER_FAILURE })
    }

    /// Only the first refusal in a row goes into the history.
    fn decline(&mut self, definition: &Definition, reason: String, pause: Duration) -> String {
        let known = self.considered.get_or_insert_mut(definition.clone(), Considered::default);
        known.paused_until = self.now.time + pause;
        if !std::mem::replace(&mut known.is_declined, true) {
            self.record(Action::Declined, None, definition, reason.clone());
        }
        reason
    }

    pub(super) fn compute(&self, id: u64, definition: &Definition, estimate: Estimate) -> Result<State, Stop> {
        let started = Instant::now();
        let effort = estimate.effort.saturating_mul(OVERRUN).max(ESTIMATE_EFFORT);
        let state = definition.build(id, &self.shared.basis(), &mut self.effort(effort))?;
        // Reading it back checks it, and spares the first queries its decoding.
        state.content.read()?;
        metrics::histogram!("tropism_adapt_build_seconds").record(started.elapsed());
        Ok(state)
    }

    /// The error is the reason why it was not built.
    pub(super) fn build(
        &mut self,
        candidate: Candidate,
        ledger: Ledger,
        may_go: impl Fn(&Entry, f64) -> bool + Copy,
    ) -> Result<u64, String> {
        let Candidate { definition, estimate, heat, saving, reason, .. } = candidate;
        let needed = self.shared.catalog.needed_by(&definition);
        let may_go = |entry: &Entry, worth: f64| may_go(entry, worth) && !needed.contains(&entry.id);
        let no_room = |bytes| format!("the budget has no room for {}", size(bytes));
        if let Some(entry) = self.shared.catalog.find(&definition) {
            return Ok(entry.id);
        } else if self.victims(estimate.bytes / if estimate.is_exact { 1 } else { BEST_PACKING }, may_go).is_none() {
            return Err(self.decline(&definition, no_room(estimate.bytes), Duration::ZERO));
        }
        let replicas = self.shared.catalog.replicas();
        let started = Instant::now();
        let has_free_alias = |id: &u64| replicas.iter().all(|entry| !(id - entry.id).is_multiple_of(TermId::ALIASES));
        let id = (self.last_id + 1..).find(has_free_alias).unwrap_or_default();
        let state = self.compute(id, &definition, estimate).map_err(|stop| self.give_up(&definition, &stop))?;
        let bytes = state.content.bytes();
        if !self.make_room(bytes, may_go) {
            // Knowing its real size, the next look will not build it in vain.
            let known = self.considered.get_or_insert_mut(definition.clone(), Considered::default);
            known.estimate = Some((Estimate { bytes, is_exact: true, ..estimate }, self.now.time));
            return Err(self.decline(&definition, no_room(bytes), Duration::ZERO));
        }
        let took = milliseconds(started.elapsed().as_secs_f64());
        let reason = format!("{reason}; estimated at {}, it came to {} in {took}", size(estimate.bytes), size(bytes));
        let ledger = Ledger { reason: reason.clone(), born: self.now.time, heat, saving, ..ledger };
        let written = Written { content: state.content.clone(), version: state.version };
        self.shared.catalog.insert(Arc::new(Entry::new(id, written, Some(state), ledger, 0)));
        self.considered.peek_mut(&definition).into_iter().for_each(|known| known.is_declined = false);
        self.last_id = id;
        self.record(Action::Built, Some(id), &definition, reason);
        Ok(id)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_build_is_advanced_and_a_long_one_must_be_earned() {
        let is_earned = |build, seconds| {
            let mut heat = Heat::default();
            heat.seconds = seconds;
            build <= Demand::of_shape(heat).credit
        };
        assert!(is_earned(0.02, 0.001));
        assert!(!is_earned(1.0, 0.15));
        assert!(is_earned(1.0, 1.0));
    }
}
