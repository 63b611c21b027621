//! Applies the log to the ledger and to this node's store.
//!
//! The store makes each version durable itself. The ledger is saved only as a Raft snapshot, so after a restart the log
//! is applied again from there, and the store passes over the versions that it already has.
//!
//! A store that cannot take a commit is *stale*. It stays as it is, the ledger goes on, and the node reads the other
//! copies until a move replaces the store.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use openraft::EntryPayload;
use parking_lot::{MappedRwLockReadGuard, Mutex, RwLock, RwLockReadGuard};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tropism_storage::{Disk, ErrorKind, Operation, Packet, Result, Store, Target, Version};

use super::disk::Trouble;
use super::machine::Replay;
use super::{Entry, LogId, Membership, Snapshot, SnapshotMeta};
use crate::health::Damage;
use crate::journal::Journal;
use crate::ledger::{Body, Command, Commit, Ledger};
use crate::map::ShardMap;
use crate::versions::Versions;
use crate::{NodeId, files};

/// What the log adds up to, without the quads.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct State {
    pub applied: Option<LogId>,
    pub membership: Membership,
    pub ledger: Ledger,
}

impl State {
    /// A missing file is the state before any entry.
    pub(crate) fn read(path: &Path) -> Result<Self> {
        files::read(path)?.map_or_else(|| Ok(Self::default()), |bytes| Self::decode(&bytes, path))
    }

    fn decode(mut bytes: &[u8], path: &Path) -> Result<Self> {
        let record = files::read_record(&mut bytes)
            .map_err(|cause| ErrorKind::Damaged(format!("{}: {cause}", path.display())))?;
        record.map(|(state, _)| state).ok_or_else(|| files::damaged(path))
    }

    /// The index of the last entry applied.
    pub(crate) fn index(&self) -> u64 {
        self.applied.map_or(0, |applied| applied.index)
    }

    /// Returns false if the entry is a void command.
    pub(crate) fn apply(&mut self, entry: &Entry) -> bool {
        self.applied = Some(entry.log_id);
        match &entry.payload {
            EntryPayload::Normal(command) => return self.ledger.apply(command, entry.log_id.leader_id.term),
            EntryPayload::Membership(members) => self.membership = Membership::new(self.applied, members.clone()),
            EntryPayload::Blank => {}
        }
        true
    }

    fn snapshot(&self, bytes: Vec<u8>) -> Snapshot {
        Snapshot {
            meta: SnapshotMeta { last_log_id: self.applied, last_membership: self.membership.clone() },
            snapshot: bytes,
        }
    }
}

/// This node's copy of what the log says.
pub(crate) struct Replica {
    node: NodeId,
    pub store: Arc<Store>,
    pub disk: Disk,
    pub versions: Versions,
    pub journal: RwLock<Journal>,
    pub damage: Damage,
    pub applying: Trouble,
    pub saving: Trouble,
    state: RwLock<State>,
    /// Follows [`Self::index`].
    pub applied: watch::Sender<u64>,
    /// The snapshot's file. Its lock keeps an older one from replacing a newer.
    saved: Mutex<PathBuf>,
    /// The index of the last entry that the file has.
    pub saved_index: watch::Sender<u64>,
}

impl Replica {
    pub(crate) fn open(
        node: NodeId,
        store: Arc<Store>,
        path: PathBuf,
        stopping: CancellationToken,
    ) -> Result<Arc<Self>> {
        let state = State::read(&path)?;
        let replica = Self {
            node,
            disk: store.disk()?,
            damage: Damage::new(Arc::clone(&store)),
            store,
            versions: Versions::default(),
            journal: RwLock::default(),
            applying: Trouble::new(stopping.clone()),
            saving: Trouble::new(stopping),
            state: RwLock::default(),
            applied: watch::Sender::default(),
            saved: Mutex::new(path),
            saved_index: watch::Sender::new(state.index()),
        };
        // The store is left as it is, so that a node starts on a full disk.
        replica.adopt(state);
        Ok(Arc::new(replica))
    }

    pub(crate) fn state(&self) -> RwLockReadGuard<'_, State> {
        self.state.read()
    }

    pub(crate) fn ledger(&self) -> MappedRwLockReadGuard<'_, Ledger> {
        RwLockReadGuard::map(self.state(), |state| &state.ledger)
    }

    /// The index of the last entry applied.
    pub(crate) fn index(&self) -> u64 {
        *self.applied.borrow()
    }

    /// The index of the last entry applied and the voters then, unless they were changing or this node was no member.
    pub(crate) fn voters(&self) -> Option<(u64, BTreeSet<NodeId>)> {
        let state = self.state();
        let membership = state.membership.membership();
        let [voters] = &membership.get_joint_config()[..] else { return None };
        membership.get_node(&self.node).and(state.applied).map(|applied| (applied.index, voters.clone()))
    }

    /// Whether a node has left the cluster.
    pub(crate) fn is_gone(&self, node: NodeId) -> bool {
        let state = self.state();
        state.ledger.leaving.contains(&node) && state.membership.membership().get_node(&node).is_none()
    }

    /// Fails if the store has a commit that a log of just these entries lacks.
    ///
    /// Raft never takes a commit back, unless members were rolled back and no other could tell. This store may then be
    /// the only one with an acknowledged write, and it must not pass for a copy of the others'.
    pub(super) fn check_covered_by(&self, entries: &[Entry]) -> Result<()> {
        let stored = self.store.snapshot().version();
        let mut state = self.state().clone();
        let applied = state.applied.map(|applied| applied.index);
        entries.iter().filter(|entry| Some(entry.log_id.index) > applied).for_each(|entry| _ = state.apply(entry));
        if stored <= state.ledger.version {
            return Ok(());
        }
        Err(ErrorKind::InvalidOption(format!(
            "the cluster has lost its commits after version {}, which this node has, so another member must have been \
             started from an older folder; save them with `tropism dump --data DIR --partial`, remove this node, and \
             join again with an empty folder",
            state.ledger.version
        ))
        .into())
    }

    /// Makes the present state the snapshot.
    pub(super) fn save(&self) -> Result<Snapshot> {
        let path = self.saved.lock();
        let state = self.state().clone();
        let bytes = files::record(&state).map_err(files::failed("write", &path))?;
        files::replace(&self.disk, &path, &bytes)?;
        self.saved_index.send_replace(state.index());
        Ok(state.snapshot(bytes))
    }

    pub(super) fn saved_snapshot(&self) -> Result<Option<Snapshot>> {
        let path = self.saved.lock();
        files::read(&path)?.map(|bytes| Ok(State::decode(&bytes, &path)?.snapshot(bytes))).transpose()
    }

    /// Takes the leader's snapshot.
    pub(super) fn install(&self, bytes: &[u8]) -> Result<()> {
        let path = self.saved.lock();
        let state = State::decode(bytes, &path)?;
        files::replace(&self.disk, &path, bytes)?;
        self.saved_index.send_replace(state.index());
        self.release_shards(state.ledger.version, &state.ledger.map, state.ledger.replicas)?;
        self.adopt(state);
        Ok(())
    }

    fn adopt(&self, state: State) {
        // A sweep may lie between the two states.
        self.publish(state.ledger.version, &state.ledger.map, true);
        let index = state.index();
        *self.state.write() = state;
        self.applied.send_replace(index);
    }

    /// Returns false if the entry is a void command. After a failure it may be called again.
    pub(super) fn apply(&self, entry: &Entry, replay: &Replay) -> Result<bool> {
        if let EntryPayload::Normal(command) = &entry.payload {
            let outcome = self.ledger().outcome(command, entry.log_id.leader_id.term);
            outcome.map_or(Ok(()), |(version, map)| self.advance(version, &map, command, replay))?;
        }
        let is_valid = self.state.write().apply(entry);
        self.applied.send_replace(entry.log_id.index);
        Ok(is_valid)
    }

    /// Brings the store to `version`, unless it is there or further, and shows that version to readers.
    fn advance(&self, version: Version, map: &ShardMap, command: &Command, replay: &Replay) -> Result<()> {
        let replicas = self.ledger().replicas;
        self.release_shards(version, map, replicas)?;
        let Command::Commit(commit) = command else {
            self.publish(version, map, true);
            return Ok(());
        };
        if !map.of(self.node).is_empty() && self.store.snapshot().version() < version {
            match self.follow(commit, replay) {
                Err(error) if matches!(error.kind(), ErrorKind::Damaged(_)) => self.damage.fall_behind(error),
                outcome => outcome?,
            }
        }
        self.store.unstage_before(version.next())?;
        self.journal.write().record(commit);
        // Only a sweep leaves fewer terms.
        let is_swept = commit.terms.is_some_and(|terms| terms < self.ledger().terms);
        self.publish(version, map, is_swept);
        Ok(())
    }

    /// Empties a store that the map gives nothing, but only once each of its shards has its copies elsewhere.
    fn release_shards(&self, version: Version, map: &ShardMap, replicas: usize) -> Result<()> {
        let store = self.store.snapshot();
        let is_new = store.version() == Version::default();
        let is_replaced = (store.held() & map.scarce(replicas.clamp(1, 2))).is_empty();
        if map.of(self.node).is_empty()
            && !store.held().is_empty()
            && store.version() < version
            && (is_new || is_replaced)
        {
            self.store.commit_nothing_held(version)?;
            self.damage.note_replaced();
        }
        Ok(())
    }

    /// Takes a commit into the store of a holder.
    fn follow(&self, commit: &Commit, replay: &Replay) -> Result<()> {
        let store = self.store.snapshot();
        if commit.body.is_staged_on(self.node) {
            // What is staged is a whole store, so it serves even after a stale one.
            self.store.commit_staged(commit.tag)?;
            if commit.map.is_some() {
                self.damage.note_replaced();
            }
            return Ok(());
        } else if store.version() != commit.base || store.held() != self.ledger().map.of(self.node) {
            return Ok(());
        }
        let operations: Vec<Operation> = match &commit.body {
            Body::Handoff { keepers, .. } => return replay(commit.handoff(), keepers),
            Body::Logged(operations) => Vec::from_packet(operations)?,
            Body::Staged(_) => Vec::new(),
        };
        let mut transaction = self.store.begin()?;
        operations.into_iter().try_for_each(|operation| transaction.draft.apply(operation))?;
        transaction.touch();
        transaction.commit().map(drop)
    }

    fn publish(&self, version: Version, map: &ShardMap, is_swept: bool) {
        let store = self.store.snapshot();
        // Either the cluster is not founded yet, or the log is being applied again after a restart.
        if !map.missing().is_empty() || store.version() > version {
            return;
        }
        let share = map.of(self.node);
        let is_in_step = store.held() == share && (share.is_empty() || store.version() == version);
        if is_in_step || share.is_empty() {
            self.damage.note_in_step();
        } else {
            self.damage
                .fall_behind(format!("its store is at version {}, and the cluster at {version}", store.version()));
        }
        let snapshot = if is_in_step { store } else { Arc::new(store.emptied()) };
        self.versions.publish(version, snapshot, map.clone(), is_swept);
    }
}
