//! Raft's state machine: applies the log to the metadata and to this node's store.
//!
//! The store makes each version durable itself. The metadata is saved only as a Raft snapshot, so after a restart the
//! log is applied again from there, and the store passes over the versions that it already has.
//!
//! A store that cannot take a commit is *stale*. It stays as it is, the metadata goes on, and the node reads the other
//! copies until a move replaces the store.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;

use openraft::EntryPayload;
use parking_lot::{MappedRwLockReadGuard, Mutex, RwLock, RwLockReadGuard};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tropism_storage::{Disk, Error, ErrorKind, Operation, Result, Store, Version, WireFormat, WriteTarget};

use crate::files;
use crate::metadata::cluster_metadata::{ClusterMetadata, NextVersion};
use crate::metadata::command::{CommitBody, CommitCommand, HandoffId, RaftCommand};
use crate::metadata::shard_map::ShardMap;
use crate::node_id::NodeId;
use crate::raft::applied_state::AppliedState;
use crate::raft::disk_monitor::DiskMonitor;
use crate::raft::types::{RaftEntry, RaftSnapshot};
use crate::store::damage::StoreDamage;
use crate::store::recent_changes::RecentChanges;
use crate::store::versions::VersionHistory;

/// Commits a large write that this node missed, from the nodes that keep its steps. It blocks.
pub(crate) type ReplayHandoff = dyn Fn(HandoffId, &[NodeId]) -> Result<()> + Send + Sync;

/// The voters as of one entry of the log.
pub(crate) struct AppliedVoters {
    /// The index of that entry.
    pub applied: u64,
    pub voters: BTreeSet<NodeId>,
}

/// This node's copy of what the log says.
pub(crate) struct StateMachine {
    node: NodeId,
    pub store: Arc<Store>,
    pub disk: Disk,
    pub versions: VersionHistory,
    pub recent_changes: RwLock<RecentChanges>,
    pub damage: StoreDamage,
    /// Watches the writes that apply entries.
    pub apply_monitor: DiskMonitor,
    /// Watches the writes that save snapshots.
    pub snapshot_monitor: DiskMonitor,
    state: RwLock<AppliedState>,
    /// Follows [`Self::index`].
    pub applied: watch::Sender<u64>,
    /// The snapshot's file. Its lock keeps an older one from replacing a newer.
    snapshot_path: Mutex<PathBuf>,
    /// The index of the last entry that the file has.
    pub saved_index: watch::Sender<u64>,
}

impl StateMachine {
    pub(crate) fn open(
        node: NodeId,
        store: Arc<Store>,
        path: PathBuf,
        stopping: CancellationToken,
    ) -> Result<Arc<Self>> {
        let state = AppliedState::read(&path)?;
        let machine = Self {
            node,
            disk: store.disk()?,
            damage: StoreDamage::new(Arc::clone(&store)),
            store,
            versions: VersionHistory::default(),
            recent_changes: RwLock::default(),
            apply_monitor: DiskMonitor::new(stopping.clone()),
            snapshot_monitor: DiskMonitor::new(stopping),
            state: RwLock::default(),
            applied: watch::Sender::default(),
            snapshot_path: Mutex::new(path),
            saved_index: watch::Sender::new(state.index()),
        };
        // The store is left as it is, so that a node starts on a full disk.
        machine.reset_to(state);
        Ok(Arc::new(machine))
    }

    pub(crate) fn state(&self) -> RwLockReadGuard<'_, AppliedState> {
        self.state.read()
    }

    pub(crate) fn metadata(&self) -> MappedRwLockReadGuard<'_, ClusterMetadata> {
        RwLockReadGuard::map(self.state(), |state| &state.metadata)
    }

    /// The index of the last entry applied.
    pub(crate) fn index(&self) -> u64 {
        *self.applied.borrow()
    }

    /// How many shards the cluster has.
    pub(crate) fn shard_count(&self) -> usize {
        self.store.snapshot().shards()
    }

    /// The voters as of the last entry applied, unless they were changing or this node was no member.
    pub(crate) fn stable_voters(&self) -> Option<AppliedVoters> {
        let state = self.state();
        let membership = state.membership.membership();
        // A joint configuration has two sets of voters.
        let [voters] = &membership.get_joint_config()[..] else { return None };
        membership
            .get_node(&self.node)
            .and(state.applied)
            .map(|applied| AppliedVoters { applied: applied.index, voters: voters.clone() })
    }

    /// Whether a node has left the cluster.
    pub(crate) fn is_removed(&self, node: NodeId) -> bool {
        let state = self.state();
        state.metadata.leaving.contains(&node) && state.membership.membership().get_node(&node).is_none()
    }

    /// Fails if the store has a commit that a log of just these entries lacks.
    ///
    /// Raft never takes a commit back, unless members were rolled back and no other could tell. This store may then be
    /// the only one with an acknowledged write, and it must not pass for a copy of the others'.
    pub(super) fn check_covered_by(&self, entries: &[RaftEntry]) -> Result<()> {
        let stored = self.store.snapshot().version();
        let mut state = self.state().clone();
        let applied = state.applied.map(|applied| applied.index);
        for entry in entries.iter().filter(|entry| Some(entry.log_id.index) > applied) {
            state.apply(entry);
        }
        if stored <= state.metadata.version {
            return Ok(());
        }
        Err(ErrorKind::InvalidOption(format!(
            "the cluster has lost its commits after version {}, which this node has, so another member must have been \
             started from an older folder; save them with `tropism dump --data DIR --partial`, remove this node, and \
             join again with an empty folder",
            state.metadata.version
        ))
        .into())
    }

    /// Makes the present state the snapshot.
    pub(super) fn save(&self) -> Result<RaftSnapshot> {
        let path = self.snapshot_path.lock();
        let state = self.state().clone();
        let bytes = files::record(&state).map_err(Error::io("write", &path))?;
        files::replace(&self.disk, &path, &bytes)?;
        self.saved_index.send_replace(state.index());
        Ok(state.to_snapshot(bytes))
    }

    /// The snapshot on disk, if there is one.
    pub(super) fn saved_snapshot(&self) -> Result<Option<RaftSnapshot>> {
        let path = self.snapshot_path.lock();
        files::read(&path)?.map(|bytes| Ok(AppliedState::decode(&bytes, &path)?.to_snapshot(bytes))).transpose()
    }

    /// Takes the leader's snapshot.
    pub(super) fn install(&self, bytes: &[u8]) -> Result<()> {
        let path = self.snapshot_path.lock();
        let state = AppliedState::decode(bytes, &path)?;
        files::replace(&self.disk, &path, bytes)?;
        self.saved_index.send_replace(state.index());
        self.release_shards(state.metadata.version, &state.metadata.map, state.metadata.required_copies())?;
        self.reset_to(state);
        Ok(())
    }

    /// Takes a whole state, from a snapshot.
    fn reset_to(&self, state: AppliedState) {
        // A sweep may lie between the two states.
        self.publish(state.metadata.version, &state.metadata.map, true);
        let index = state.index();
        *self.state.write() = state;
        self.applied.send_replace(index);
    }

    /// Returns false if the entry is a void command. After a failure it may be called again.
    pub(super) fn apply(&self, entry: &RaftEntry, replay_handoff: &ReplayHandoff) -> Result<bool> {
        if let EntryPayload::Normal(command) = &entry.payload {
            let next = self.metadata().next_version(command, entry.log_id.leader_id.term);
            // The store goes first. If it fails, the metadata has not moved, and the entry can be applied again.
            if let Some(NextVersion { version, map }) = next {
                self.advance(version, &map, command, replay_handoff)?;
            }
        }
        let has_counted = self.state.write().apply(entry);
        self.applied.send_replace(entry.log_id.index);
        Ok(has_counted)
    }

    /// Brings the store to `version`, unless it is there or further, and shows that version to readers.
    fn advance(
        &self,
        version: Version,
        map: &ShardMap,
        command: &RaftCommand,
        replay_handoff: &ReplayHandoff,
    ) -> Result<()> {
        let required_copies = self.metadata().required_copies();
        self.release_shards(version, map, required_copies)?;
        let RaftCommand::Commit(commit) = command else {
            self.publish(version, map, true);
            return Ok(());
        };
        if !map.of(self.node).is_empty() && self.store.snapshot().version() < version {
            match self.commit_to_store(commit, replay_handoff) {
                // The log goes on without a damaged store, so that the node can still vote and coordinate.
                Err(error) if matches!(error.kind(), ErrorKind::Damaged(_)) => self.damage.mark_stale(error),
                outcome => outcome?,
            }
        }
        // Whatever else was staged for this version or an earlier one can no longer be committed.
        self.store.unstage_before(version.next())?;
        self.recent_changes.write().record(commit);
        // Only a sweep leaves fewer terms.
        let is_swept = commit.terms.is_some_and(|terms| terms < self.metadata().terms);
        self.publish(version, map, is_swept);
        Ok(())
    }

    /// Empties a store that the map gives nothing, but only once each of its shards has its copies elsewhere.
    fn release_shards(&self, version: Version, map: &ShardMap, required_copies: usize) -> Result<()> {
        let store = self.store.snapshot();
        // A new store holds every shard, but no data.
        let is_new = store.version() == Version::default();
        let is_replaced = (store.held() & map.with_fewer_copies(required_copies)).is_empty();
        if map.of(self.node).is_empty()
            && !store.held().is_empty()
            && store.version() < version
            && (is_new || is_replaced)
        {
            self.store.commit_nothing_held(version)?;
            self.damage.record_rewrite();
        }
        Ok(())
    }

    /// Takes a commit into the store of a holder.
    fn commit_to_store(&self, commit: &CommitCommand, replay_handoff: &ReplayHandoff) -> Result<()> {
        let store = self.store.snapshot();
        if commit.body.is_staged_on(self.node) {
            // What is staged is a whole store, so it serves even after a stale one.
            self.store.commit_staged(commit.tag)?;
            if commit.map.is_some() {
                self.damage.record_rewrite();
            }
            return Ok(());
        }
        if store.version() != commit.base || store.held() != self.metadata().map.of(self.node) {
            // The store is stale, which `publish` records.
            return Ok(());
        }
        let operations: Vec<Operation> = match &commit.body {
            CommitBody::Handoff { keepers, .. } => return replay_handoff(commit.handoff(), keepers),
            CommitBody::Logged(operations) => Vec::from_wire(operations)?,
            CommitBody::Staged(_) => Vec::new(),
        };
        let mut transaction = self.store.begin()?;
        operations.into_iter().try_for_each(|operation| transaction.draft.apply(operation))?;
        // A commit that changes nothing on these shards must still make the version.
        transaction.touch();
        transaction.commit().map(drop)
    }

    /// Shows a version to readers, and records whether the store is in step with it.
    fn publish(&self, version: Version, map: &ShardMap, is_swept: bool) {
        let store = self.store.snapshot();
        // Either the cluster is not bootstrapped yet, or the log is being applied again after a restart.
        if !map.missing().is_empty() || store.version() > version {
            return;
        }
        let assigned = map.of(self.node);
        let is_in_step = store.held() == assigned && (assigned.is_empty() || store.version() == version);
        if is_in_step || assigned.is_empty() {
            self.damage.clear_stale();
        } else {
            self.damage
                .mark_stale(format!("its store is at version {}, and the cluster at {version}", store.version()));
        }
        // A stale store is published as one that holds nothing, so that reads go to the other copies.
        let snapshot = if is_in_step { store } else { Arc::new(store.emptied()) };
        self.versions.publish(version, snapshot, map.clone(), is_swept);
    }
}
