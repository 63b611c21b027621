//! What an operator can ask of the advisor.

use std::time::Duration;

use foldhash::HashMap;
use tropism_query::Pattern;

use super::build::Demand;
use super::{Advisor, HOT_QUERIES};
use crate::entry::{Entry, Ledger};
use crate::history::Action;
use crate::shape::Shape;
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
        let (snapshot, mut built) = (self.shared.store.snapshot(), Built::default());
        let mut counts = HashMap::<Shape, usize>::default();
        let mut patterns = HashMap::<Shape, Pattern>::default();
        for pattern in &request.patterns {
            let mut monitor = self.shared.monitor.lock();
            let shape = monitor.observe(pattern, NOMINAL_SECONDS, &[]);
            patterns.extend(monitor.record(&shape).map(|record| (shape.clone(), record.pattern(&shape))));
            *counts.entry(shape).or_default() += 1;
        }
        let mut shapes: Vec<(Shape, Pattern)> = patterns.into_iter().collect();
        shapes.sort_by(|a, b| counts[&b.0].cmp(&counts[&a.0]).then_with(|| a.1.triples.cmp(&b.1.triples)));
        for (shape, pattern) in &shapes {
            let mut heat = self.shared.monitor.lock().record(shape).map(|record| record.heat).unwrap_or_default();
            (heat.last, heat.queries) = (self.now, heat.queries.max(HOT_QUERIES));
            let demand = Demand { heat, credit: f64::INFINITY, reason: "an operator asked for it".into() };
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
        for entry in built.tables.iter().filter_map(|id| self.shared.catalog.get(*id)).collect::<Vec<_>>() {
            self.set_pinned(&entry, request.pin.then_some(true));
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

    fn set_pinned(&mut self, entry: &Entry, pinned: Option<bool>) {
        if let Some(pinned) =
            pinned.filter(|pinned| std::mem::replace(&mut entry.ledger.lock().is_pinned, *pinned) != *pinned)
        {
            let action = if pinned { Action::Pinned } else { Action::Unpinned };
            self.record(action, Some(entry.id), &entry.definition, "an operator asked for it".into());
        }
    }

    pub(crate) fn pin(&mut self, id: u64, pinned: bool) -> Result<(), Error> {
        self.set_pinned(&*self.shared.catalog.get(id).ok_or(Error::NoTable(id))?, Some(pinned));
        Ok(self.save()?)
    }

    pub(crate) fn drop_table(&mut self, id: u64) -> Result<(), Error> {
        self.take_reports();
        let entry = self.shared.catalog.get(id).ok_or(Error::NoTable(id))?;
        self.remove(&entry, Action::Dropped, "an operator asked for it".into(), AFTER_DROP);
        Ok(self.save()?)
    }
}
