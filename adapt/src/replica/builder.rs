//! Builds this node's replicas for a tree, and remembers which shape each is for.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use tropism_query::{Hop, JoinPattern};

use super::definition::Replica;
use super::tree::RedistributionTree;
use crate::advisor::{Demand, Eviction, TableManager};
use crate::catalog::{Catalog, CatalogEntry};
use crate::kind::{Anchor, Definition};

/// What a replica was built for.
#[derive(Clone)]
pub(super) struct Provenance {
    pub pattern: JoinPattern,
    pub core: u32,
    /// The bytes of exchange that it saves in each hit.
    pub bytes_per_hit: f64,
}

pub(super) struct TreeBuilder {
    catalog: Arc<Catalog>,
    /// By route.
    provenances: Mutex<HashMap<Anchor, Provenance>>,
}

impl TreeBuilder {
    pub(super) fn new(catalog: Arc<Catalog>) -> Self {
        Self { catalog, provenances: Mutex::default() }
    }

    /// This node's replica of a route.
    pub(super) fn entry(&self, route: &[Hop]) -> Option<Arc<CatalogEntry>> {
        let has_route =
            |definition: &Definition| definition.downcast().is_some_and(|own: &Replica| own.has_route(route));
        self.catalog.at(Anchor::of(route), &has_route)
    }

    /// The ids of those of the tree's replicas that this node has.
    pub(super) fn ids(&self, tree: &RedistributionTree) -> Vec<u64> {
        tree.routes.iter().filter_map(|route| self.entry(route)).map(|entry| entry.id).collect()
    }

    pub(super) fn provenance(&self, route: Anchor) -> Option<Provenance> {
        self.provenances.lock().get(&route).cloned()
    }

    /// `None` if this node lacks the replica that the route leads through.
    fn definition(&self, route: &[Hop]) -> Option<Definition> {
        let (&hop, before) = route.split_last()?;
        let parent = match before {
            [] => None,
            [first] if Hop::is_base(before) => Some(first.end.predicate),
            _ => Some(self.entry(before)?.alias()?),
        };
        // A predicate whose id is too large to have an alias could not be read.
        hop.end.predicate.alias(0)?;
        Some(Definition::of(Replica { before: before.to_vec(), hop, parent }))
    }

    /// Builds the replicas that are missing, and returns the reasons why some still are.
    pub(super) fn build(
        &self,
        tree: &RedistributionTree,
        demand: &Demand,
        bytes_per_hit: f64,
        manager: &mut TableManager,
    ) -> Vec<String> {
        let mut refusals = Vec::new();
        for route in &tree.routes {
            // Each replica is estimated from its parent, so it needs a snapshot that has the one just built.
            let snapshot = manager.environment().read_view().snapshot;
            let Some(definition) = self.definition(route) else { continue };
            let Some(candidate) = manager.rate(definition, demand, tree.routes.len(), &snapshot) else { continue };
            // This comes first, so that no listing shows the replica without it.
            let provenance = Provenance { pattern: tree.pattern.clone(), core: tree.core, bytes_per_hit };
            self.provenances.lock().insert(Anchor::of(route), provenance);
            // A tree is of use only whole, so no part of it makes room for another.
            let eviction = Eviction::for_candidate(&candidate).sparing(self.ids(tree));
            refusals.extend(manager.build(candidate, eviction).err());
        }
        // Forget those that were refused, or have gone since.
        self.provenances.lock().retain(|route, _| self.catalog.at(*route, &|_| true).is_some());
        refusals
    }
}
