//! How a kind finds its tables while a query is planned.

use std::hash::{BuildHasher, Hash};
use std::marker::PhantomData;
use std::sync::Arc;

use tropism_query::{Peers, TableRef};
use tropism_storage::Snapshot;

use super::Kind;
use super::erased::{AnyContent, Content, Definition, TypedContent};
use super::room::MemoryRoom;

/// The hash of whatever a kind looks its tables up by, such as one end of a predicate. It is the same on every node.
/// Two keys can have one anchor, so a kind also tests the definitions that it finds there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Anchor(u64);

impl Anchor {
    pub(crate) fn of(key: impl Hash) -> Self {
        Self(foldhash::quality::FixedState::default().hash_one(key))
    }
}

/// A table of any kind that is right for the query's snapshot.
pub(crate) struct ReadyContent {
    pub id: u64,
    pub content: Content,
}

/// The catalog, as far as a planning query may see it.
pub(crate) trait TableLookup {
    /// The tables at `anchor` whose definition `fits` and that are right for `snapshot`, if need be after a small
    /// patch. One that reads other nodes can be patched only with `peers`.
    fn ready(
        &self,
        snapshot: &Snapshot,
        peers: Option<&Arc<dyn Peers>>,
        anchor: Anchor,
        fits: &dyn Fn(&Definition) -> bool,
    ) -> Vec<ReadyContent>;

    /// The id of a table at `anchor` whose definition `fits`, whatever version it is right for.
    fn id(&self, anchor: Anchor, fits: &dyn Fn(&Definition) -> bool) -> Option<u64>;

    /// Whether every node of the cluster is believed to have a table at `anchor`.
    fn is_everywhere(&self, anchor: Anchor) -> bool;

    /// The memory that resident tables may still take.
    fn room(&self) -> &Arc<MemoryRoom>;

    /// Has the advisor check all tables for damage.
    fn suspect_damage(&self);
}

/// A table of one kind that is right for the query's snapshot.
pub(crate) struct ReadyTable<K: Kind> {
    id: u64,
    content: Arc<TypedContent<K>>,
}

impl<K: Kind> ReadyTable<K> {
    pub(crate) fn definition(&self) -> &K {
        self.content.typed_definition()
    }

    pub(crate) fn table(&self) -> &K::Table {
        &self.content.table
    }

    /// What a rewrite names it by.
    pub(crate) fn reference(&self) -> TableRef {
        TableRef { id: self.id, label: self.content.label() }
    }
}

/// The tables of one kind, at the snapshot of the query that is being planned.
pub(crate) struct Tables<'a, K> {
    /// The tables of all kinds.
    pub catalog: &'a dyn TableLookup,
    snapshot: &'a Snapshot,
    kind: PhantomData<K>,
}

impl<'a, K: Kind> Tables<'a, K> {
    pub(super) fn new(catalog: &'a dyn TableLookup, snapshot: &'a Snapshot) -> Self {
        Self { catalog, snapshot, kind: PhantomData }
    }

    /// See [`TableLookup::ready`]. The definition is tested first, so that no table is patched in vain.
    pub(crate) fn ready(&self, anchor: Anchor, fits: impl Fn(&K) -> bool) -> impl Iterator<Item = ReadyTable<K>> {
        self.ready_with(None, anchor, fits)
    }

    /// As [`Self::ready`], for a kind whose tables may read other nodes.
    pub(crate) fn ready_with(
        &self,
        peers: Option<&Arc<dyn Peers>>,
        anchor: Anchor,
        fits: impl Fn(&K) -> bool,
    ) -> impl Iterator<Item = ReadyTable<K>> {
        let found =
            self.catalog.ready(self.snapshot, peers, anchor, &|definition| definition.downcast().is_some_and(&fits));
        found
            .into_iter()
            .filter_map(|ready| Some(ReadyTable { id: ready.id, content: TypedContent::of(ready.content)? }))
    }

    /// See [`TableLookup::id`].
    pub(crate) fn id(&self, anchor: Anchor, fits: impl Fn(&K) -> bool) -> Option<u64> {
        self.catalog.id(anchor, &|definition| definition.downcast().is_some_and(&fits))
    }
}
