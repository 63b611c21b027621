//! View selection: asks the kinds what they would build for each hotspot, and builds the most time saved per byte
//! first.

use std::cell::OnceCell;
use std::sync::Arc;

use tropism_query::{JoinPattern, Search};
use tropism_storage::Snapshot;

use super::budget::Eviction;
use super::demand::{Candidate, Demand, NOMINAL_SECONDS};
use super::environment::Environment;
use super::intake::{ReportIntake, RoundWorkload};
use super::manager::TableManager;
use super::request::Built;
use crate::kind::{Coverage, Definition, Effort, Hotspot, Proposal};
use crate::options::Technique;
use crate::workload::{Heat, JoinMonitor, SearchMonitor, commonest_first};

/// About the seconds that an estimate takes, however small the table: it also loads the neighbour's index.
const ESTIMATING: f64 = 0.005;

/// One pass of choosing tables, at one snapshot.
pub(super) struct Selector<'a> {
    manager: &'a mut TableManager,
    environment: Arc<Environment>,
    techniques: &'a [Technique],
    /// It is taken when it is first needed, since in a cluster that can take a call to another node.
    snapshot: OnceCell<Arc<Snapshot>>,
}

impl<'a> Selector<'a> {
    pub(super) fn new(manager: &'a mut TableManager, techniques: &'a [Technique]) -> Self {
        let environment = Arc::clone(manager.environment());
        Self { manager, environment, techniques, snapshot: OnceCell::new() }
    }

    fn snapshot(&self) -> Arc<Snapshot> {
        Arc::clone(self.snapshot.get_or_init(|| self.environment.read_view().snapshot))
    }

    /// Every kind's proposal, those that cover the most first.
    fn proposals(&self, hotspot: Hotspot<'_>, snapshot: &Snapshot) -> Vec<Proposal<Definition>> {
        let kinds = self.environment.kinds.iter();
        let mut proposals: Vec<_> =
            kinds.filter_map(|kind| (kind.propose)(hotspot, self.techniques, snapshot)).collect();
        proposals.sort_by_key(|proposal| proposal.coverage);
        proposals
    }

    /// The proposed tables that `demand` has earned.
    fn candidates(&mut self, proposals: &[Proposal<Definition>], demand: &Demand) -> Vec<Candidate> {
        let mut candidates = Vec::new();
        let snapshot = self.snapshot();
        let mut is_covered = false;
        for Proposal { definitions, parts, coverage } in proposals {
            if is_covered && *coverage == Coverage::Fallback {
                break;
            }
            for definition in definitions {
                candidates.extend(self.manager.rate(definition.clone(), demand, *parts, &snapshot));
            }
            // A proposal stands while its tables are built or still to be earned, and falls when one is refused.
            let stands = !definitions.iter().any(|definition| self.manager.is_declined(definition));
            is_covered |= stands && *coverage == Coverage::Whole;
        }
        candidates
    }

    fn for_templates(&mut self, workload: &RoundWorkload) -> Vec<Candidate> {
        // Every query has a template, and few have a proposal. So those are made at this node's own snapshot.
        let snapshot = self.environment.store.snapshot();
        let mut proposed = Vec::new();
        let monitor = self.environment.templates.lock();
        for record in workload.templates.iter().filter_map(|key| monitor.record(*key)) {
            if !record.heat.is_hot() {
                continue;
            }
            for subtree in &record.subtrees {
                let proposals = self.proposals(Hotspot::Subtree(subtree), &snapshot);
                if !proposals.is_empty() {
                    let heat = record.heat_of(subtree).as_of(self.manager.now());
                    proposed.push((proposals, Demand::of_repeated(&format!("template's {}", subtree.operator), heat)));
                }
            }
        }
        // The monitor is not held during estimates, which can take long.
        drop(monitor);
        proposed.iter().flat_map(|(proposals, demand)| self.candidates(proposals, demand)).collect()
    }

    fn for_shapes(&mut self, workload: &RoundWorkload) -> Vec<Candidate> {
        let mut candidates = Vec::new();
        for shape in &workload.shapes {
            let hot = self.environment.shapes.lock().record(shape).filter(|record| record.heat.is_hot()).cloned();
            let Some(record) = hot else { continue };
            let proposals = self.proposals(Hotspot::Shape(&record.pattern(shape)), &self.snapshot());
            candidates.extend(self.candidates(&proposals, &Demand::of_repeated("shape", record.heat)));
        }
        candidates
    }

    fn for_shared_joins(&mut self, workload: &RoundWorkload, monitor: &JoinMonitor) -> Vec<Candidate> {
        let mut candidates = Vec::new();
        for &join in &workload.joins {
            let heat = monitor.heat(join, self.manager.now());
            if !heat.is_hot() {
                continue;
            }
            let demand = Demand::of_shared_join(heat);
            // Reading the table is the least that a build takes, and that is known without an estimate.
            let least = Effort::seconds(self.snapshot().table(join.left.predicate).map_or(0, |table| table.rows() / 4));
            if demand.credit >= ESTIMATING + least {
                candidates
                    .extend(self.candidates(&self.proposals(Hotspot::SharedJoin(join), &self.snapshot()), &demand));
            }
        }
        candidates
    }

    fn for_searches(&mut self, workload: &RoundWorkload, monitor: &SearchMonitor) -> Vec<Candidate> {
        let mut candidates = Vec::new();
        for search in &workload.searches {
            let heat = monitor.heat(search, self.manager.now());
            if heat.is_hot() {
                let proposals = self.proposals(Hotspot::Search(search), &self.snapshot());
                candidates.extend(self.candidates(&proposals, &Demand::of_search(search, heat)));
            }
        }
        candidates
    }

    /// Builds what one round's queries have earned.
    pub(super) fn build_earned(mut self, workload: &RoundWorkload, intake: &ReportIntake) {
        let mut candidates = self.for_shapes(workload);
        candidates.extend(self.for_shared_joins(workload, &intake.joins));
        candidates.extend(self.for_searches(workload, &intake.searches));
        candidates.extend(self.for_templates(workload));
        candidates.sort_by(|a, b| b.worth.total_cmp(&a.worth));
        for candidate in candidates {
            let eviction = Eviction::for_candidate(&candidate);
            // The history has the reason for a failure.
            let _ = self.manager.build(candidate, eviction);
        }
    }

    /// Builds the tables for an operator's patterns and searches, however cold those are.
    pub(super) fn build_requested(
        mut self,
        patterns: &[JoinPattern],
        searches: &[Search],
        monitor: &SearchMonitor,
    ) -> Built {
        let mut built = Built::default();
        // The monitor sees them as queries, so that a constant which dominates them and the workload is kept.
        for pattern in patterns {
            self.environment.shapes.lock().observe(pattern, NOMINAL_SECONDS, &[]);
        }
        for counted in commonest_first(patterns) {
            let known = self.environment.shapes.lock().record(&counted.shape).cloned();
            let Some(record) = known else { continue };
            self.build_for(Hotspot::Shape(&record.pattern(&counted.shape)), record.heat, &mut built);
        }
        for (position, search) in searches.iter().enumerate() {
            if !searches[..position].contains(search) {
                self.build_for(Hotspot::Search(search), monitor.heat(search, self.manager.now()), &mut built);
            }
        }
        built.tables.sort_unstable();
        built.tables.dedup();
        built
    }

    fn build_for(&mut self, hotspot: Hotspot<'_>, heat: Heat, built: &mut Built) {
        let proposals = self.proposals(hotspot, &self.snapshot());
        for candidate in self.candidates(&proposals, &Demand::requested(heat, self.manager.now())) {
            let eviction = Eviction::for_candidate(&candidate).sparing(built.tables.iter().copied());
            match self.manager.build(candidate, eviction) {
                Ok(id) => built.tables.push(id),
                Err(reason) => built.refusals.push(reason),
            }
        }
        // The tables that were there already are a part of the answer too.
        let proposed = proposals.iter().flat_map(|proposal| &proposal.definitions);
        built.tables.extend(proposed.filter_map(|own| self.environment.catalog.find(own)).map(|entry| entry.id));
    }
}
