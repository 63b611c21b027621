//! View selection: asks the kinds what they would build for each hotspot, and builds the most time saved per byte
//! first.

use std::cell::OnceCell;
use std::sync::Arc;

use foldhash::HashSet;
use tropism_query::SubqueryRun;
use tropism_storage::Snapshot;

use super::budget::Eviction;
use super::demand::{Candidate, Demand, NOMINAL_SECONDS};
use super::environment::Environment;
use super::intake::{ReportIntake, RoundWorkload};
use super::manager::TableManager;
use super::request::{BuildRequest, Built};
use crate::kind::{Coverage, Definition, Effort, Hotspot, Proposal};
use crate::options::Technique;
use crate::workload::{Heat, JoinMonitor, SearchMonitor, Shape, ShapeRecord, SubqueryMonitor, commonest_first};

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

    /// Builds the resident tables that one round's queries have earned. They cost nothing to make.
    pub(super) fn build_resident(mut self, workload: &RoundWorkload, monitor: &SubqueryMonitor) {
        // Every query has a template, so the proposals are made at this node's own snapshot.
        let snapshot = self.environment.store.snapshot();
        let now = self.manager.now();
        let mut proposed = Vec::new();
        for record in workload.subqueries.iter().filter_map(|form| monitor.record(form)) {
            if record.heat.is_hot() && !record.is_outdone {
                let proposals = self.proposals(Hotspot::Subquery(&record.runs), &snapshot);
                proposed.push((proposals, Demand::of_repeated("subquery", record.heat)));
            }
        }
        let templates = self.environment.templates.lock();
        for record in workload.templates.iter().filter_map(|key| templates.record(*key)) {
            if let Some(template) = record.latest.as_ref().filter(|_| record.heat.is_hot()) {
                let proposals = self.proposals(Hotspot::Template(template), &snapshot);
                proposed.push((proposals, Demand::of_repeated("template", record.heat.as_of(now))));
            }
        }
        drop(templates);
        self.snapshot = snapshot.into();
        for (proposals, demand) in proposed {
            for candidate in self.candidates(&proposals, &demand) {
                let eviction = Eviction::for_candidate(&candidate);
                let _ = self.manager.build(candidate, eviction);
            }
        }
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
            for subtree in record.subtrees() {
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

    fn for_shapes(&mut self, shapes: &HashSet<Shape>) -> Vec<Candidate> {
        let mut candidates = Vec::new();
        let now = self.manager.now();
        for shape in shapes {
            // One whose queries no longer come, or are now answered without it, would not repay its tables.
            let is_wanted = |record: &&ShapeRecord| record.heat.is_hot() && !record.heat.has_stopped(now);
            let hot = self.environment.shapes.lock().record(shape).filter(is_wanted).cloned();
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

    /// The other tables that one round's queries have earned, and those of some `shapes`.
    pub(super) fn earned(
        mut self,
        shapes: &HashSet<Shape>,
        workload: &RoundWorkload,
        intake: &ReportIntake,
    ) -> Vec<Candidate> {
        let mut candidates = self.for_shapes(shapes);
        candidates.extend(self.for_shared_joins(workload, &intake.joins));
        candidates.extend(self.for_searches(workload, &intake.searches));
        candidates.extend(self.for_templates(workload));
        candidates
    }

    /// Builds the tables for an operator's patterns and searches, however cold those are.
    pub(super) fn build_requested(mut self, request: &BuildRequest, monitor: &SearchMonitor) -> Built {
        let BuildRequest { patterns, searches, queries, .. } = request;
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
        for query in queries.iter().filter(|_| request.techniques.is_some()) {
            // With no times to go by, the innermost subqueries are taken to be the slow ones.
            for run in query.subqueries.iter().filter(|run| !run.has_subqueries) {
                let run = SubqueryRun { seconds: f64::INFINITY, ..run.clone() };
                self.build_for(Hotspot::Subquery(&[run]), Heat::default(), &mut built);
            }
            if let Some(template) = &query.template {
                self.build_for(Hotspot::Template(template), Heat::default(), &mut built);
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
