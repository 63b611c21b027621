//! Replicas: the rows of one edge of a redistribution tree, from all shards, as this node's core terms need them.
//!
//! A replica has keys, and exactly the rows that have one of them at their near end. At the core, the keys are the
//! terms on this node's shards. Further out they include every term at the far end of the parent's rows. A key that
//! the parent loses stays, and its rows are kept right, which is harmless and spares the replica from counting.

use std::sync::Arc;

use tropism_query::{Hop, Keys, Peers, Selection};
use tropism_storage::{Change, Error, IdSet, Result, Shards, Side, Snapshot, StoredSet, Table, TermId, Version};

use super::{Basis, Effort, Estimate, Sources, Stop, sample};

/// A replica is built again, and so sheds its needless keys, when it has gained this many more than it began with.
const SPARE_KEYS: u64 = 1024;

/// An edge of a tree, on one node.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Edge {
    /// The hops that lead to it from the core.
    pub before: Vec<Hop>,
    pub hop: Hop,
    /// The predicate or the alias whose table has the rows of the hop before.
    pub parent: Option<TermId>,
}

#[derive(Clone)]
pub(crate) struct Replica {
    pub edge: Arc<Edge>,
    pub table: Arc<Table>,
    keys: StoredSet,
    /// How many more keys it may gain.
    spare: u64,
    held: Shards,
    /// It has had these rows and keys from this version on.
    since: Version,
}

impl Edge {
    pub(crate) fn route(&self) -> Vec<Hop> {
        [&self.before[..], &[self.hop]].concat()
    }

    /// The terms at the far end of the parent's rows.
    fn frontier(&self, sources: &Sources) -> Result<Arc<IdSet>> {
        let parent = self.parent.and_then(|parent| sources.table(parent)).zip(self.before.last());
        parent.map_or(Ok(Arc::default()), |(table, hop)| table.terms(hop.end.side.other()))
    }

    fn selection(&self, held: Shards, keys: Arc<IdSet>) -> Selection {
        let keys = match self.hop.end.side {
            _ if self.before.is_empty() => Keys::Owned(held),
            Side::Subject => Keys::Listed(keys),
            Side::Object => Keys::ListedOrInline(keys),
        };
        Selection { hop: self.hop, keys }
    }

    /// This node's shards are a fair sample of all.
    pub(super) fn estimate(&self, snapshot: &Snapshot, sources: &Sources) -> Result<Estimate, Stop> {
        let Some(own) = snapshot.table(self.hop.end.predicate) else { return Ok(Estimate::default()) };
        let selection = self.selection(snapshot.held(), self.frontier(sources)?);
        let rows = sample(own.by(Side::Subject))?;
        let selectivity = rows.iter().filter(|row| selection.has(**row)).count() as f64 / rows.len() as f64;
        let scale = selectivity / snapshot.held().share();
        let bytes = 1.5 * scale * own.stored_bytes() as f64;
        let effort = 4.0 * scale * own.rows() as f64;
        Ok(Estimate { selectivity, bytes: bytes as u64, is_exact: false, effort: effort as u64 })
    }
}

fn reachable<'a>(peers: Option<&'a dyn Peers>, snapshot: &Snapshot) -> Result<&'a dyn Peers, Stop> {
    match snapshot.held() {
        Shards::ALL => Err(Stop::Unfit("this node holds every shard")),
        Shards::NONE => Err(Stop::Unfit("this node holds no shard")),
        _ => Ok(peers.ok_or_else(|| Error::unavailable("this node is catching up with the cluster"))?),
    }
}

impl Replica {
    pub(super) fn build(edge: &Arc<Edge>, basis: &Basis, sources: &Sources, effort: &mut Effort) -> Result<Self, Stop> {
        let snapshot = &*basis.snapshot;
        let keys = edge.frontier(sources)?;
        let peers = reachable(basis.peers(), snapshot)?;
        let selection = edge.selection(snapshot.held(), Arc::clone(&keys));
        let [by_subject, by_object] =
            Side::BOTH.map(|order| selection.rows(snapshot, peers, order, &effort.cancellation()));
        let spending = std::cell::RefCell::new(effort);
        let stop = std::cell::Cell::new(None);
        let is_within_effort = |_: &_| spending.borrow_mut().spend(1).map_err(|cause| stop.set(Some(cause))).is_ok();
        let table = snapshot.store_table([by_subject?, by_object?].map(|rows| rows.take_while(is_within_effort)))?;
        stop.take().map_or(Ok(()), Err)?;
        let spare = keys.len() + SPARE_KEYS;
        let keys = snapshot.store_set(&keys)?;
        Ok(Self {
            edge: Arc::clone(edge),
            table: Arc::new(table),
            keys,
            spare,
            held: snapshot.held(),
            since: snapshot.version(),
        })
    }

    /// Given that it is right for `version`, and that `snapshot` has the same parent.
    pub(super) fn is_right_for(&self, version: Version, snapshot: &Snapshot) -> bool {
        self.held == snapshot.held() && (self.since..=version).contains(&snapshot.version())
    }

    /// Takes it from `version` to `snapshot`. Also returns how many rows and keys changed in memory.
    pub(super) fn patch(
        &self,
        version: Version,
        old: &Sources,
        snapshot: &Snapshot,
        peers: Option<&dyn Peers>,
        effort: &mut Effort,
    ) -> Result<(Self, u64), Stop> {
        let peers = reachable(peers, snapshot)?;
        let Edge { hop, parent, .. } = &*self.edge;
        let mut replica = self.clone();
        if self.held != snapshot.held() {
            return Err(Stop::Unfit("this node's shards have changed"));
        }
        let mut changes = peers.changes_since(version, hop.end.predicate).ok_or(Stop::TooMuch)?;
        if !changes.is_empty() {
            let selection = self.edge.selection(self.held, self.keys.get()?);
            changes.retain(|change| selection.has(change.row));
        }
        let mut gained = Vec::new();
        if !old.are_in(snapshot) {
            let new = self.edge.frontier(&Sources::of(snapshot, Vec::from_iter(*parent)))?.without(&*self.keys.get()?);
            replica.spare = self.spare.checked_sub(new.len()).ok_or(Stop::TooMuch)?;
            effort.spend(new.len() as usize)?;
            gained.extend(new.iter().map(|key| (key, true)));
            let selection = Selection { hop: *hop, keys: Keys::Listed(Arc::new(new)) };
            let rows =
                (!gained.is_empty()).then(|| selection.rows(snapshot, peers, hop.end.side, &effort.cancellation()));
            for row in rows.transpose()?.into_iter().flatten() {
                effort.spend(1)?;
                changes.push(Change {
                    row: if hop.end.side == Side::Subject { row? } else { row?.flipped() },
                    present: true,
                });
            }
        }
        let patched = changes.len() + gained.len();
        effort.spend(super::group::PATCH_EFFORT * patched)?;
        if !changes.is_empty() {
            replica.table = Arc::new(snapshot.patch_table(&self.table, changes)?);
        }
        if patched > 0 {
            replica.keys = snapshot.patch_set(&self.keys, &gained);
            replica.since = snapshot.version();
        }
        Ok((replica, patched as u64))
    }

    pub(super) fn written(&self, snapshot: &Snapshot) -> Result<Self> {
        let table = Arc::new(snapshot.written_table(&self.table)?);
        let keys = snapshot.written_set(&self.keys)?;
        Ok(Self { table, keys, ..self.clone() })
    }

    pub(super) fn bytes(&self) -> u64 {
        self.table.stored_bytes() + self.keys.stored_bytes()
    }

    pub(super) fn read(&self) -> Result<()> {
        self.keys.get().and_then(|_| super::read_table(&self.table))
    }
}
