//! The list of derived tables. Queries read it without a lock, and only the advisor adds and removes them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use arc_swap::{ArcSwap, ArcSwapOption};
use foldhash::{HashMap, HashSet};
use tropism_query::{Cancellation, Peers};
use tropism_storage::{Aliases, Snapshot, Version};

use super::entry::CatalogEntry;
use crate::kind::{Anchor, Definition, MemoryRoom, ReadyContent};

/// It is never changed. A change to the catalog publishes a new one.
#[derive(Default)]
struct CatalogIndex {
    /// By id.
    all: Vec<Arc<CatalogEntry>>,
    by_definition: HashMap<Definition, Arc<CatalogEntry>>,
    by_anchor: HashMap<Anchor, Vec<Arc<CatalogEntry>>>,
    /// Those that have an alias. They are by id, so each comes after those that it is built on.
    aliased: Vec<Arc<CatalogEntry>>,
}

struct CachedAliases {
    version: Version,
    aliases: Aliases,
}

#[derive(Default)]
pub(crate) struct Catalog {
    index: ArcSwap<CatalogIndex>,
    /// The aliased tables that were right for the last version that was asked about.
    aliases: ArcSwapOption<CachedAliases>,
    /// The anchors at which every node of the cluster is believed to have a table.
    everywhere: ArcSwap<HashSet<Anchor>>,
    /// Set when the tables should be checked for damage.
    is_suspect: AtomicBool,
    room: Arc<MemoryRoom>,
}

impl Catalog {
    /// Tables that come from the disk are checked for damage before long.
    pub(crate) fn of(entries: Vec<Arc<CatalogEntry>>) -> Self {
        let catalog = Self::default();
        catalog.publish(entries);
        catalog.suspect_damage();
        catalog
    }

    fn publish(&self, mut all: Vec<Arc<CatalogEntry>>) {
        all.sort_by_key(|entry| entry.id);
        let mut index = CatalogIndex::default();
        for entry in &all {
            index.by_definition.insert(entry.definition.clone(), Arc::clone(entry));
            if let Some(anchor) = entry.definition.anchor() {
                index.by_anchor.entry(anchor).or_default().push(Arc::clone(entry));
            }
            if entry.alias().is_some() {
                index.aliased.push(Arc::clone(entry));
            }
        }
        self.index.store(Arc::new(CatalogIndex { all, ..index }));
        self.forget_aliases();
    }

    pub(crate) fn insert(&self, entry: CatalogEntry) {
        self.publish([self.all(), vec![Arc::new(entry)]].concat());
    }

    pub(crate) fn remove(&self, id: u64) {
        self.publish(self.all().into_iter().filter(|entry| entry.id != id).collect());
    }

    /// By id.
    pub(crate) fn all(&self) -> Vec<Arc<CatalogEntry>> {
        self.index.load().all.clone()
    }

    pub(crate) fn get(&self, id: u64) -> Option<Arc<CatalogEntry>> {
        let all = &self.index.load().all;
        all.binary_search_by_key(&id, |entry| entry.id).ok().map(|index| Arc::clone(&all[index]))
    }

    pub(crate) fn find(&self, definition: &Definition) -> Option<Arc<CatalogEntry>> {
        self.index.load().by_definition.get(definition).cloned()
    }

    /// The first table at `anchor` whose definition `fits`.
    pub(crate) fn at(&self, anchor: Anchor, fits: &dyn Fn(&Definition) -> bool) -> Option<Arc<CatalogEntry>> {
        self.index.load().by_anchor.get(&anchor)?.iter().find(|entry| fits(&entry.definition)).cloned()
    }

    /// The tables at `anchor` that are `wanted` and right for `snapshot`, if need be after a small patch.
    pub(crate) fn ready(
        &self,
        snapshot: &Snapshot,
        peers: Option<&Arc<dyn Peers>>,
        anchor: Anchor,
        wanted: impl Fn(&CatalogEntry) -> bool,
    ) -> Vec<ReadyContent> {
        let index = self.index.load();
        let entries = index.by_anchor.get(&anchor).into_iter().flatten().filter(|entry| wanted(entry));
        entries
            .filter_map(|entry| Some(ReadyContent { id: entry.id, content: entry.content_for(snapshot, peers, None)? }))
            .collect()
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.index.load().all.iter().map(|entry| entry.bytes()).sum()
    }

    pub(crate) fn room(&self) -> &Arc<MemoryRoom> {
        &self.room
    }

    pub(crate) fn is_everywhere(&self, anchor: Anchor) -> bool {
        self.everywhere.load().contains(&anchor)
    }

    pub(crate) fn set_everywhere(&self, anchors: HashSet<Anchor>) {
        self.everywhere.store(Arc::new(anchors));
    }

    pub(crate) fn suspect_damage(&self) {
        self.is_suspect.store(true, Relaxed);
    }

    /// Whether damage has been suspected since the last call.
    pub(crate) fn take_suspicion(&self) -> bool {
        self.is_suspect.swap(false, Relaxed)
    }

    /// The tables that have an alias, each after those that it is built on.
    pub(crate) fn aliased(&self) -> Vec<Arc<CatalogEntry>> {
        self.index.load().aliased.clone()
    }

    /// The ids of the tables that a definition is built on, however indirectly.
    pub(crate) fn needed_by(&self, definition: &Definition) -> Vec<u64> {
        let aliases = definition.aliases();
        let mut needed = Vec::new();
        for entry in self.aliased() {
            if entry.alias().is_some_and(|alias| aliases.contains(&alias)) {
                needed.extend(self.needed_by(&entry.definition));
                needed.push(entry.id);
            }
        }
        needed
    }

    /// For when the advisor has changed a table that has an alias.
    pub(crate) fn forget_aliases(&self) {
        self.aliases.store(None);
    }

    /// `snapshot` with the aliased tables that are right for it, unless this node has no such table.
    pub(crate) fn with_aliases(
        &self,
        snapshot: &Snapshot,
        peers: &Arc<dyn Peers>,
        cancellation: &Cancellation,
    ) -> Option<Snapshot> {
        let index = self.index.load_full();
        if index.aliased.is_empty() {
            return None;
        }
        let mut snapshot = snapshot.clone();
        if let Some(cached) = self.aliases.load().as_ref().filter(|cached| cached.version == snapshot.version()) {
            snapshot.aliases = cached.aliases.clone();
            return Some(snapshot);
        }
        let mut is_complete = true;
        for entry in &index.aliased {
            // Each is checked against the snapshot so far, which has the tables that it is built on.
            let is_grounded = entry.definition.is_grounded_in(&snapshot);
            let content =
                if is_grounded { entry.content_for(&snapshot, Some(peers), Some(cancellation)) } else { None };
            match entry.alias().zip(content.and_then(|content| content.aliased_table())) {
                Some((alias, table)) => snapshot.aliases.insert(alias, table),
                None => is_complete = false,
            }
        }
        // An incomplete set is not cached, since the missing table may be ready for the next query.
        if is_complete {
            let cached = CachedAliases { version: snapshot.version(), aliases: snapshot.aliases.clone() };
            self.aliases.store(Some(Arc::new(cached)));
            // The advisor may have added or removed one meanwhile.
            if !Arc::ptr_eq(&index, &self.index.load()) {
                self.forget_aliases();
            }
        }
        Some(snapshot)
    }
}
