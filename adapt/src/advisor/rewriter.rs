//! The catalog as the planner sees it: each question is passed to every kind, and to the summary graph.

use std::sync::Arc;

use tropism_query::{Cancellation, Peers, PlanPart, Rewrite, Rewriter};
use tropism_storage::Snapshot;

use super::environment::Environment;
use crate::catalog::Catalog;
use crate::kind::{Anchor, Definition, ReadyContent, RegisteredKind, TableLookup};
use crate::summary::SummarySlot;

/// It holds no handle to the store, so a query's options do not keep that open.
pub(crate) struct CatalogRewriter {
    kinds: &'static [RegisteredKind],
    catalog: Arc<Catalog>,
    summary: Arc<SummarySlot>,
    /// A table to leave out, in order to learn what it saves.
    without: Option<u64>,
    is_forced: bool,
}

impl CatalogRewriter {
    pub(crate) fn of(environment: &Environment) -> Self {
        let catalog = Arc::clone(&environment.catalog);
        let summary = Arc::clone(&environment.summary);
        Self { kinds: environment.kinds, catalog, summary, without: None, is_forced: false }
    }

    pub(super) fn without(self, id: u64) -> Self {
        Self { without: Some(id), ..self }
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
        peers: Option<&dyn Peers>,
        anchor: Anchor,
        fits: &dyn Fn(&Definition) -> bool,
    ) -> Vec<ReadyContent> {
        self.catalog.ready(snapshot, peers, anchor, |entry| Some(entry.id) != self.without && fits(&entry.definition))
    }

    fn id(&self, anchor: Anchor, fits: &dyn Fn(&Definition) -> bool) -> Option<u64> {
        self.catalog.at(anchor, fits).map(|entry| entry.id).filter(|id| Some(*id) != self.without)
    }

    fn is_everywhere(&self, anchor: Anchor) -> bool {
        self.catalog.is_everywhere(anchor)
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

    fn with_aliases(&self, snapshot: &Snapshot, peers: &dyn Peers, cancellation: &Cancellation) -> Option<Snapshot> {
        self.catalog.with_aliases(snapshot, peers, cancellation)
    }

    fn suspect_damage(&self) {
        self.catalog.suspect_damage();
    }

    fn is_forced(&self) -> bool {
        self.is_forced
    }
}
