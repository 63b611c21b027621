//! The contents of a replica: the rows of one predicate, from all shards, as this node's core terms need them.
//!
//! A replica has keys, and exactly the rows that have one of them at their near end. At the core, the keys are the
//! terms on this node's shards. Further out they include every term at the far end of the parent's rows. A key that
//! the parent loses stays, and its rows are kept right, which is harmless and spares the replica from counting.

use std::sync::Arc;

use tropism_query::{SelectedKeys, Selection};
use tropism_storage::{IdSet, Result, RowChange, Shards, Side, Snapshot, StoredSet, Table, Version};

use super::definition::Replica;
use crate::cluster::ReadView;
use crate::kind::{
    Advance, BuildError, Effort, Estimate, Inputs, PATCH_EFFORT, Patched, fetch_table, reachable, sample_rows,
};

/// A replica is built again, and so sheds its needless keys, when it has gained this many more than it began with.
const SPARE_KEYS: u64 = 1024;

#[derive(Clone)]
pub(crate) struct ReplicaTable {
    pub rows: Arc<Table>,
    pub keys: StoredSet,
    /// How many more keys it may gain.
    spare_keys: u64,
    /// The shards that this node held when it was built.
    held: Shards,
    /// It has had these rows and keys from this version on.
    since: Version,
}

/// The terms at the far end of the parent's rows.
fn frontier(replica: &Replica, inputs: &Inputs) -> Result<Arc<IdSet>> {
    let parent = replica.parent.and_then(|parent| inputs.table(parent));
    match parent.zip(replica.before.last()) {
        Some((table, hop)) => table.terms(hop.end.side.other()),
        None => Ok(Arc::default()),
    }
}

/// The rows to ask the nodes for.
fn selection(replica: &Replica, held: Shards, keys: Arc<IdSet>) -> Selection {
    let keys = match replica.hop.end.side {
        _ if replica.before.is_empty() => SelectedKeys::Owned(held),
        Side::Subject => SelectedKeys::Listed(keys),
        // A bitmap holds no inline literal, so every row that has one is taken.
        Side::Object => SelectedKeys::ListedOrInline(keys),
    };
    Selection { hop: replica.hop, keys }
}

impl ReplicaTable {
    pub(super) fn estimate(replica: &Replica, snapshot: &Snapshot, inputs: &Inputs) -> Result<Estimate, BuildError> {
        let Some(own) = snapshot.table(replica.hop.end.predicate) else { return Ok(Estimate::EMPTY) };
        let selection = selection(replica, snapshot.held(), frontier(replica, inputs)?);
        let sample = sample_rows(own.by(Side::Subject))?;
        let selectivity = sample.iter().filter(|row| selection.has(**row)).count() as f64 / sample.len() as f64;
        // This node's shards are a fair sample of all.
        let scale = selectivity / snapshot.held().share();
        let bytes = 1.5 * scale * own.stored_bytes() as f64;
        let effort = 4.0 * scale * own.rows() as f64;
        Ok(Estimate { benefit: 1.0, bytes: bytes as u64, effort: effort as u64 })
    }

    pub(super) fn build(
        replica: &Replica,
        view: &ReadView,
        inputs: &Inputs,
        effort: &mut Effort,
    ) -> Result<Self, BuildError> {
        let snapshot = &*view.snapshot;
        let keys = frontier(replica, inputs)?;
        let peers = reachable(view.peers.as_ref(), snapshot)?;
        let selection = selection(replica, snapshot.held(), Arc::clone(&keys));
        let rows = fetch_table(&selection, snapshot, peers, effort)?;
        Ok(Self {
            rows: Arc::new(rows),
            spare_keys: keys.len() + SPARE_KEYS,
            keys: snapshot.store_set(&keys)?,
            held: snapshot.held(),
            since: snapshot.version(),
        })
    }

    /// Given that it is right for `version`, and that `snapshot` has the same parent.
    pub(super) fn is_right_for(&self, version: Version, snapshot: &Snapshot) -> bool {
        self.held == snapshot.held() && (self.since..=version).contains(&snapshot.version())
    }

    pub(super) fn patch(
        &self,
        replica: &Replica,
        advance: &Advance<'_>,
        effort: &mut Effort,
    ) -> Result<Patched<Self>, BuildError> {
        let snapshot = advance.to;
        let peers = reachable(advance.peers, snapshot)?;
        let hop = replica.hop;
        if self.held != snapshot.held() {
            return Err(BuildError::Unsuitable("this node's shards have changed"));
        }
        let mut table = self.clone();

        // The keys that it has follow the cluster's recent writes, unless those go back too little.
        let mut changes =
            peers.changes_since(advance.from_version, hop.end.predicate).ok_or(BuildError::TooMuchWork)?;
        if !changes.is_empty() {
            let selection = selection(replica, self.held, self.keys.get()?);
            changes.retain(|change| selection.has(change.row));
        }

        // The keys that the parent has gained bring all their rows, which the nodes are asked for.
        let mut gained = Vec::new();
        if !advance.from_inputs.are_in(snapshot) {
            let inputs = Inputs::of(snapshot, Vec::from_iter(replica.parent));
            let new_keys = frontier(replica, &inputs)?.without(&*self.keys.get()?);
            table.spare_keys = self.spare_keys.checked_sub(new_keys.len()).ok_or(BuildError::TooMuchWork)?;
            effort.spend(new_keys.len() as usize)?;
            gained.extend(new_keys.iter().map(|key| (key, true)));
            if !gained.is_empty() {
                let selection = Selection { hop, keys: SelectedKeys::Listed(Arc::new(new_keys)) };
                for row in selection.rows(snapshot, peers, hop.end.side, &effort.cancellation())? {
                    effort.spend(1)?;
                    let row = if hop.end.side == Side::Subject { row? } else { row?.flipped() };
                    changes.push(RowChange { row, present: true });
                }
            }
        }

        let changed_rows = changes.len() + gained.len();
        effort.spend(PATCH_EFFORT * changed_rows)?;
        if !changes.is_empty() {
            table.rows = Arc::new(snapshot.patch_table(&self.rows, changes)?);
        }
        if changed_rows > 0 {
            table.keys = snapshot.patch_set(&self.keys, &gained);
            table.since = snapshot.version();
        }
        Ok(Patched { table, changed_rows: changed_rows as u64 })
    }

    pub(super) fn written(&self, snapshot: &Snapshot) -> Result<Self> {
        let rows = Arc::new(snapshot.written_table(&self.rows)?);
        let keys = snapshot.written_set(&self.keys)?;
        Ok(Self { rows, keys, ..*self })
    }
}
