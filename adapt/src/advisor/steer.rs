//! What an operator can ask of the advisor.

use std::time::Duration;

use tropism_query::Pattern;

use super::build::Demand;
use super::{Advisor, HOT_QUERIES};
use crate::entry::{Entry, Ledger};
use crate::heat::Heat;
use crate::history::Action;
use crate::monitor::commonest_first;
use crate::redistribute::Steer;
use crate::{Error, Technique, candidates};

/// What a query that has not been run is taken to cost.
const NOMINAL_SECONDS: f64 = 0.001;
const AFTER_DROP: Duration = Duration::from_secs(3600);

/// Tables to build now, however cold their shapes are.
pub struct BuildRequest {
    /// The patterns of the queries that they are for. Those that repeat most come first in line for the budget.
    pub patterns: Vec<Pattern>,
    /// The techniques to use, if not the store's own.
    pub techniques: Option<Vec<Technique>>,
    /// Whether to pin them.
    pub pin: bool,
}

/// The outcome of a [`BuildRequest`].
#[derive(Default)]
pub struct Built {
    /// The tables for those patterns, new or not.
    pub tables: Vec<u64>,
    /// Why others were not built.
    pub refusals: Vec<String>,
}

impl Advisor {
    pub(crate) fn build_requested(&mut self, request: &BuildRequest) -> Result<Built, Error> {
        self.take_reports();
        let techniques = request.techniques.clone().unwrap_or_else(|| self.shared.options.techniques.clone());
        let snapshot = self.shared.basis().snapshot;
        let mut built = Built::default();
        for pattern in &request.patterns {
            self.shared.monitor.lock().observe(pattern, NOMINAL_SECONDS, &[]);
        }
        for (shape, _) in commonest_first(&request.patterns) {
            let known = self.shared.monitor.lock().record(&shape).map(|record| (record.pattern(&shape), record.heat));
            let Some((pattern, heat)) = &known else { continue };
            let demand = self.request(*heat);
            for candidate in self.candidates(pattern, &demand, &techniques, &snapshot) {
                let may_go = |entry: &Entry, worth: f64| worth.is_finite() && !built.tables.contains(&entry.id);
                match self.build(candidate, Ledger { is_requested: true, ..Ledger::default() }, may_go) {
                    Ok(id) => built.tables.push(id),
                    Err(reason) => built.refusals.push(reason),
                }
            }
            let lists = [
                (Technique::Groups, candidates::groups(pattern, &snapshot)),
                (Technique::ExtVp, candidates::reductions(pattern)),
                (Technique::Hops, candidates::far_reductions(pattern)),
            ];
            let wanted =
                lists.iter().filter(|(technique, _)| techniques.contains(technique)).flat_map(|(_, list)| list);
            built
                .tables
                .extend(wanted.filter_map(|definition| self.shared.catalog.find(definition)).map(|entry| entry.id));
        }
        built.tables.sort_unstable();
        built.tables.dedup();
        for entry in built
            .tables
            .iter()
            .filter_map(|id| self.shared.catalog.get(*id))
            .filter(|_| request.pin)
            .collect::<Vec<_>>()
        {
            self.set_pinned(&entry, true);
        }
        if techniques.contains(&Technique::Summary) {
            let credit = std::mem::replace(&mut self.summary_credit, f64::INFINITY);
            let linked = self.link(
                request.patterns.iter().flat_map(|pattern| &pattern.triples).map(|triple| triple.predicate).collect(),
            );
            self.summary_credit = credit;
            linked?;
        }
        self.save()?;
        Ok(built)
    }

    pub(super) fn request(&self, mut heat: Heat) -> Demand {
        heat.last = self.now;
        heat.queries = heat.queries.max(HOT_QUERIES);
        heat.seconds = heat.seconds.max(NOMINAL_SECONDS);
        Demand { heat, credit: f64::INFINITY, reason: "an operator asked for it".into() }
    }

    /// Pinning a table also pins the replicas that it cannot do without.
    pub(super) fn set_pinned(&mut self, entry: &Entry, pinned: bool) {
        let needed = if pinned { self.shared.catalog.needed_by(&entry.definition) } else { Vec::new() };
        for entry in
            needed.into_iter().chain([entry.id]).filter_map(|id| self.shared.catalog.get(id)).collect::<Vec<_>>()
        {
            if std::mem::replace(&mut entry.ledger.lock().is_pinned, pinned) != pinned {
                let action = if pinned { Action::Pinned } else { Action::Unpinned };
                self.record(action, Some(entry.id), &entry.definition, "an operator asked for it".into());
            }
        }
    }

    pub(crate) fn steer(&mut self, entry: &Entry, steer: Steer) -> tropism_storage::Result<()> {
        self.take_reports();
        match steer {
            Steer::Pin(pinned) => self.set_pinned(entry, pinned),
            Steer::Drop => self.remove(entry, Action::Dropped, "an operator asked for it".into(), AFTER_DROP),
        }
        self.save()
    }
}
