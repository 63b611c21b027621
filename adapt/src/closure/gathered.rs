//! A step's predicates from the whole cluster, for a node that lacks some shards.
//!
//! Subjects are spread by hash, so a path leaves a node's shards at nearly every step, and a closure of just those
//! would be of no use. The node copies the predicates, as it would for a replica, and follows the cluster's log.

use std::sync::Arc;

use tropism_query::{End, Hop, Peers, SelectedKeys, Selection};
use tropism_storage::{Result, Shards, Side, Snapshot, Table, TermId, Version};

use crate::kind::{Advance, BuildError, Effort, Inputs, PATCH_EFFORT, Patched, fetch_table, reachable};

#[derive(Clone)]
pub(super) struct GatheredEdges {
    pub tables: Vec<(TermId, Arc<Table>)>,
    /// They have had these rows from this version on.
    since: Version,
    /// The shards that this node held when it fetched them.
    held: Shards,
}

impl GatheredEdges {
    pub(super) fn fetch(
        predicates: Vec<TermId>,
        snapshot: &Snapshot,
        peers: Option<&Arc<dyn Peers>>,
        effort: &mut Effort,
    ) -> Result<Self, BuildError> {
        let peers = reachable(peers, snapshot)?;
        let mut tables = Vec::new();
        for predicate in predicates {
            let hop = Hop { end: End { predicate, side: Side::Subject }, constant: None };
            let selection = Selection { hop, keys: SelectedKeys::Owned(Shards::ALL) };
            tables.push((predicate, Arc::new(fetch_table(&selection, snapshot, peers, effort)?)));
        }
        Ok(Self { tables, since: snapshot.version(), held: snapshot.held() })
    }

    /// Given that they are right for `version`.
    pub(super) fn are_right_for(&self, version: Version, snapshot: &Snapshot) -> bool {
        self.held == snapshot.held() && (self.since..=version).contains(&snapshot.version())
    }

    pub(super) fn inputs(&self) -> Inputs {
        Inputs::of_tables(self.tables.iter().cloned())
    }

    pub(super) fn patch(&self, advance: &Advance<'_>, effort: &mut Effort) -> Result<Patched<Self>, BuildError> {
        let peers = reachable(advance.peers, advance.to)?;
        if self.held != advance.to.held() {
            return Err(BuildError::Unsuitable("this node's shards have changed"));
        }
        let mut edges = self.clone();
        let mut changed_rows = 0;
        for (predicate, table) in &mut edges.tables {
            let changes = peers.changes_since(advance.from_version, *predicate).ok_or(BuildError::TooMuchWork)?;
            if !changes.is_empty() {
                effort.spend(PATCH_EFFORT * changes.len())?;
                changed_rows += changes.len() as u64;
                *table = Arc::new(advance.to.patch_table(table, changes)?);
                edges.since = advance.to.version();
            }
        }
        Ok(Patched { table: edges, changed_rows })
    }

    pub(super) fn written(&self, snapshot: &Snapshot) -> Result<Self> {
        let mut edges = self.clone();
        for (_, table) in &mut edges.tables {
            *table = Arc::new(snapshot.written_table(table)?);
        }
        Ok(edges)
    }
}
