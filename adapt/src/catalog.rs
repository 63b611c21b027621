//! The derived tables that exist. Queries read it without a lock, and only the advisor adds and removes them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use arc_swap::{ArcSwap, ArcSwapOption};
use foldhash::HashMap;
use tropism_query::{Cancellation, Correlation, DerivedTables, End, Group, Hop, Peers, Reduction, Star, Summary};
use tropism_storage::{Aliases, Snapshot, TermId, Version};

use crate::entry::Entry;
use crate::redistribute::PatternIndex;
use crate::summary::SummaryGraph;
use crate::table::{Content, Definition};

#[derive(Default)]
struct Index {
    /// By id.
    all: Vec<Arc<Entry>>,
    by_definition: HashMap<Definition, Arc<Entry>>,
    by_end: HashMap<End, Vec<Arc<Entry>>>,
    /// The replicas, each after its parent.
    replicas: Vec<Arc<Entry>>,
    by_route: HashMap<Vec<Hop>, Arc<Entry>>,
}

#[derive(Default)]
pub(crate) struct Catalog {
    index: ArcSwap<Index>,
    /// The replicas that were right for the last version that was asked about.
    aliases: ArcSwapOption<(Version, Aliases)>,
    pub pattern_index: PatternIndex,
    pub summary: ArcSwapOption<SummaryGraph>,
    /// Set when the tables should be checked for damage.
    pub suspect: AtomicBool,
}

impl Catalog {
    pub(crate) fn all(&self) -> Vec<Arc<Entry>> {
        self.index.load().all.clone()
    }

    pub(crate) fn get(&self, id: u64) -> Option<Arc<Entry>> {
        let all = &self.index.load().all;
        all.binary_search_by_key(&id, |entry| entry.id).ok().map(|index| Arc::clone(&all[index]))
    }

    pub(crate) fn find(&self, definition: &Definition) -> Option<Arc<Entry>> {
        self.index.load().by_definition.get(definition).cloned()
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.index.load().all.iter().map(|entry| entry.bytes()).sum()
    }

    pub(crate) fn set(&self, mut all: Vec<Arc<Entry>>) {
        all.sort_by_key(|entry| entry.id);
        let mut index = Index::default();
        for entry in &all {
            let end = match &entry.definition {
                Definition::ExtVp(join) => Some(join.reduced),
                Definition::Group(star) => star.anchor(),
                Definition::Replica(edge) => {
                    index.replicas.push(Arc::clone(entry));
                    index.by_route.insert(edge.route(), Arc::clone(entry));
                    None
                }
            };
            end.into_iter().for_each(|end| index.by_end.entry(end).or_default().push(Arc::clone(entry)));
            index.by_definition.insert(entry.definition.clone(), Arc::clone(entry));
        }
        self.index.store(Arc::new(Index { all, ..index }));
        self.forget_aliases();
    }

    pub(crate) fn replicas(&self) -> Vec<Arc<Entry>> {
        self.index.load().replicas.clone()
    }

    pub(crate) fn replica(&self, route: &[Hop]) -> Option<Arc<Entry>> {
        self.index.load().by_route.get(route).cloned()
    }

    /// The replicas that a table reads, and those that lead to them.
    pub(crate) fn needed_by(&self, definition: &Definition) -> Vec<u64> {
        let aliases = definition.aliases();
        let mut needed = Vec::new();
        for entry in self.replicas().iter().filter(|entry| entry.alias().is_some_and(|alias| aliases.contains(&alias)))
        {
            needed.extend(self.needed_by(&entry.definition).into_iter().chain([entry.id]));
        }
        needed
    }

    /// For when the advisor has changed a replica.
    pub(crate) fn forget_aliases(&self) {
        self.aliases.store(None);
    }

    /// See [`DerivedTables::with_replicas`].
    pub(crate) fn with_replicas(
        &self,
        snapshot: &Snapshot,
        peers: &dyn Peers,
        cancellation: &Cancellation,
    ) -> Option<Snapshot> {
        let index = self.index.load_full();
        let mut snapshot = (!index.replicas.is_empty()).then(|| snapshot.clone())?;
        if let Some(known) = self.aliases.load().as_ref().filter(|known| known.0 == snapshot.version()) {
            snapshot.aliases = known.1.clone();
            return Some(snapshot);
        }
        let mut is_complete = true;
        for entry in &index.replicas {
            let state = entry
                .definition
                .is_grounded_in(&snapshot)
                .then(|| entry.state_for(&snapshot, Some((peers, cancellation))));
            match (state.flatten().as_ref().map(|state| &state.content), entry.alias()) {
                (Some(Content::Replica(replica)), Some(alias)) => {
                    snapshot.aliases.insert(alias, Arc::clone(&replica.table))
                }
                _ => is_complete = false,
            }
        }
        if is_complete {
            let known = Some(Arc::new((snapshot.version(), snapshot.aliases.clone())));
            self.aliases.store(known);
            // The advisor may have added or removed one meanwhile.
            if !Arc::ptr_eq(&index, &self.index.load()) {
                self.forget_aliases();
            }
        }
        Some(snapshot)
    }

    pub(crate) fn insert(&self, entry: Arc<Entry>) {
        self.set([self.all(), vec![entry]].concat());
    }

    pub(crate) fn remove(&self, id: u64) {
        self.set(self.all().into_iter().filter(|entry| entry.id != id).collect());
    }
}

/// The catalog as a planner sees it.
pub(crate) struct View {
    pub catalog: Arc<Catalog>,
    /// A table to leave out, in order to learn what it saves.
    pub without: Option<u64>,
    pub is_forced: bool,
}

impl View {
    fn offer<T>(
        &self,
        snapshot: &Snapshot,
        end: End,
        mut fits: impl FnMut(&Definition) -> bool,
        read: impl Fn(&Entry, &Content) -> Option<T>,
    ) -> Vec<T> {
        let index = self.catalog.index.load();
        let entries = index.by_end.get(&end).into_iter().flatten();
        let fitting = entries.filter(|entry| Some(entry.id) != self.without && fits(&entry.definition));
        fitting.filter_map(|entry| read(entry, &entry.state_for(snapshot, None)?.content)).collect()
    }
}

impl DerivedTables for View {
    fn reductions(&self, snapshot: &Snapshot, end: End, fits: &mut dyn FnMut(&Correlation) -> bool) -> Vec<Reduction> {
        self.offer(
            snapshot,
            end,
            |definition| matches!(definition, Definition::ExtVp(join) if fits(join)),
            |entry, content| {
                let Content::ExtVp(table) = content else { return None };
                let terms = table.terms.get().inspect_err(|_| self.suspect_damage()).ok()?;
                Some(Reduction {
                    id: entry.id,
                    correlation: Arc::clone(&table.correlation),
                    terms,
                    copy: table.copy.clone(),
                })
            },
        )
    }

    fn groups(&self, snapshot: &Snapshot, end: End, fits: &mut dyn FnMut(&Star) -> bool) -> Vec<Group> {
        let read =
            |_: &Entry, content: &Content| if let Content::Group(group) = content { Some(group.clone()) } else { None };
        self.offer(snapshot, end, |definition| matches!(definition, Definition::Group(star) if fits(star)), read)
    }

    fn summary(&self) -> Option<Arc<dyn Summary>> {
        Some(self.catalog.summary.load_full()?)
    }

    fn with_replicas(&self, snapshot: &Snapshot, peers: &dyn Peers, cancellation: &Cancellation) -> Option<Snapshot> {
        self.catalog.with_replicas(snapshot, peers, cancellation)
    }

    fn replica(&self, route: &[Hop]) -> Option<(u64, TermId)> {
        self.catalog.index.load().by_route.get(route).and_then(|entry| Some((entry.id, entry.alias()?)))
    }

    fn is_everywhere(&self, route: &[Hop]) -> bool {
        self.catalog.pattern_index.has(route)
    }

    fn suspect_damage(&self) {
        self.catalog.suspect.store(true, Relaxed);
    }

    fn is_forced(&self) -> bool {
        self.is_forced
    }
}
