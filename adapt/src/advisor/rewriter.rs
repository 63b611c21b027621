//! The catalog as the planner sees it: each question is passed to every kind, and to the summary graph.

use std::sync::Arc;

use tropism_query::{Cancellation, IdleTable, Peers, PlanPart, Rewrite, Rewriter, TableRef};
use tropism_storage::{Snapshot, TermId};

use super::environment::Environment;
use crate::catalog::{Catalog, CatalogEntry};
use crate::kind::{Anchor, Definition, MemoryRoom, ReadyContent, RegisteredKind, TableLookup};
use crate::summary::SummarySlot;

/// It holds no handle to the store, so a query's options do not keep that open.
pub(crate) struct CatalogRewriter {
    kinds: &'static [RegisteredKind],
    catalog: Arc<Catalog>,
    summary: Arc<SummarySlot>,
    /// A table to leave out, in order to learn what it saves.
    without: Option<u64>,
    /// If given, no other resident table is read.
    on_trial: Option<u64>,
    is_forced: bool,
}

impl CatalogRewriter {
    pub(crate) fn of(environment: &Environment) -> Self {
        let catalog = Arc::clone(&environment.catalog);
        let summary = Arc::clone(&environment.summary);
        Self { kinds: environment.kinds, catalog, summary, without: None, on_trial: None, is_forced: false }
    }

    pub(super) fn without(self, id: u64) -> Self {
        Self { without: Some(id), ..self }
    }

    pub(super) fn on_trial(self, id: u64) -> Self {
        Self { on_trial: Some(id), ..self }
    }

    fn may_read(&self, entry: &CatalogEntry) -> bool {
        let is_rival = self.on_trial.is_some_and(|id| id != entry.id) && entry.definition.is_resident();
        Some(entry.id) != self.without && !is_rival
    }

    /// See [`Rewriter::is_forced`].
    pub(crate) fn forced(self) -> Self {
        Self { is_forced: true, ..self }
    }
}

impl TableLookup for CatalogRewriter {
    fn ready(
        &self,
        snapshot: &Snapshot,
        peers: Option<&Arc<dyn Peers>>,
        anchor: Anchor,
        fits: &dyn Fn(&Definition) -> bool,
    ) -> Vec<ReadyContent> {
        self.catalog.ready(snapshot, peers, anchor, |entry| self.may_read(entry) && fits(&entry.definition))
    }

    fn id(&self, anchor: Anchor, fits: &dyn Fn(&Definition) -> bool) -> Option<u64> {
        self.catalog.at(anchor, fits).map(|entry| entry.id).filter(|id| Some(*id) != self.without)
    }

    fn is_everywhere(&self, anchor: Anchor) -> bool {
        self.catalog.is_everywhere(anchor)
    }

    fn room(&self) -> &Arc<MemoryRoom> {
        self.catalog.room()
    }

    fn suspect_damage(&self) {
        self.catalog.suspect_damage();
    }
}

impl Rewriter for CatalogRewriter {
    fn rewrites(&self, snapshot: &Snapshot, part: PlanPart<'_>) -> Vec<Rewrite> {
        let mut rewrites = Vec::new();
        for kind in self.kinds {
            (kind.rewrites)(part, self, snapshot, &mut rewrites);
        }
        if let PlanPart::Domains(join) = part
            && let Some(summary) = self.summary.load_full()
        {
            summary.rewrites(snapshot, join, &mut rewrites);
        }
        rewrites
    }

    fn tables_over(&self, predicates: &[TermId]) -> Vec<IdleTable> {
        let mut tables = Vec::new();
        for entry in self.catalog.all() {
            let is_current = entry.is_within_reach();
            let own = entry.definition.predicates();
            let is_over = own.iter().all(|own| predicates.contains(&own.as_alias().map_or(*own, |(base, _)| base)));
            // A resident table that can be read speaks for itself, and one of another template is of no interest.
            if is_over && !(is_current && entry.definition.is_resident()) {
                tables.push(IdleTable { table: TableRef { id: entry.id, label: entry.content().label() }, is_current });
            }
        }
        tables
    }

    fn with_aliases(
        &self,
        snapshot: &Snapshot,
        peers: &Arc<dyn Peers>,
        cancellation: &Cancellation,
    ) -> Option<Snapshot> {
        self.catalog.with_aliases(snapshot, peers, cancellation)
    }

    fn suspect_damage(&self) {
        self.catalog.suspect_damage();
    }

    fn is_forced(&self) -> bool {
        self.is_forced
    }
}
