//! Applies the log to the ledger and to this node's store.
//!
//! The store makes each version durable itself. The ledger is saved only as a Raft snapshot, so after a restart the log
//! is applied again from there, and the store passes over the versions that it already has.
//!
//! A snapshot has no quads. The log is forgotten only as far as every holder has it, so a node that needs a snapshot
//! holds nothing in it, and gets its shards as any new node does.

use std::collections::BTreeSet;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use openraft::storage::RaftStateMachine;
use openraft::{BasicNode, Entry, EntryPayload, LogId, RaftSnapshotBuilder, Snapshot, SnapshotMeta, StoredMembership};
use parking_lot::{MappedRwLockReadGuard, RwLock, RwLockReadGuard};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tropism_storage::{Operation, Packet, Store, Target, Version};

use super::disk::Trouble;
use super::{Stored, Types};
use crate::journal::Journal;
use crate::ledger::{Body, Command, Ledger};
use crate::map::ShardMap;
use crate::versions::Versions;
use crate::{NodeId, files};

type Membership = StoredMembership<NodeId, BasicNode>;

#[derive(Default, Serialize, Deserialize)]
struct State {
    applied: Option<LogId<NodeId>>,
    membership: Membership,
    ledger: Ledger,
}

impl State {
    fn decode(mut bytes: &[u8], path: &std::path::Path) -> io::Result<Self> {
        files::take_record(&mut bytes).ok_or_else(|| files::damaged(path))
    }

    fn snapshot(&self, bytes: Vec<u8>) -> Snapshot<Types> {
        let snapshot_id = self.applied.map_or(String::new(), |applied| applied.to_string());
        Snapshot {
            meta: SnapshotMeta { last_log_id: self.applied, last_membership: self.membership.clone(), snapshot_id },
            snapshot: Box::new(bytes),
        }
    }
}

/// This node's copy of what the log says.
pub(crate) struct Replica {
    node: NodeId,
    pub store: Arc<Store>,
    pub versions: Versions,
    pub journal: RwLock<Journal>,
    pub trouble: Trouble,
    state: RwLock<State>,
    /// Follows [`Self::index`].
    pub applied: watch::Sender<u64>,
    /// The snapshot's file. Its lock keeps an older one from replacing a newer.
    saved: parking_lot::Mutex<PathBuf>,
    /// The index of the last entry that the file has.
    pub saved_index: watch::Sender<u64>,
}

impl Replica {
    pub(crate) fn open(node: NodeId, store: Arc<Store>, path: PathBuf) -> io::Result<Arc<Self>> {
        let state: State =
            files::read(&path)?.map(|bytes| State::decode(&bytes, &path)).transpose()?.unwrap_or_default();
        let (versions, journal, trouble, applied) = Default::default();
        let saved_index = watch::Sender::new(state.applied.map_or(0, |applied| applied.index));
        let replica = Self {
            saved_index,
            node,
            store,
            versions,
            journal,
            trouble,
            state: RwLock::default(),
            applied,
            saved: path.into(),
        };
        replica.adopt(state).map(|()| Arc::new(replica))
    }

    pub(crate) fn ledger(&self) -> MappedRwLockReadGuard<'_, Ledger> {
        RwLockReadGuard::map(self.state.read(), |state| &state.ledger)
    }

    /// The index of the last entry applied.
    pub(crate) fn index(&self) -> u64 {
        *self.applied.borrow()
    }

    /// The index of the last entry applied and the voters then, unless they were changing or this node was no member.
    pub(crate) fn voters(&self) -> Option<(u64, BTreeSet<NodeId>)> {
        let state = self.state.read();
        let membership = state.membership.membership();
        let [voters] = &membership.get_joint_config()[..] else { return None };
        membership.get_node(&self.node).and(state.applied).map(|applied| (applied.index, voters.clone()))
    }

    /// Whether a node has left the cluster.
    pub(crate) fn is_gone(&self, node: NodeId) -> bool {
        let state = self.state.read();
        state.ledger.leaving.contains(&node) && state.membership.membership().get_node(&node).is_none()
    }

    fn save(&self, path: &std::path::Path, bytes: &[u8], last: Option<LogId<NodeId>>) -> io::Result<()> {
        files::replace(path, bytes).map(|()| _ = self.saved_index.send_replace(last.map_or(0, |last| last.index)))
    }

    fn adopt(&self, state: State) -> io::Result<()> {
        let Ledger { version, map, .. } = &state.ledger;
        if self.store.snapshot().version() < *version && !map.of(self.node).is_empty() {
            return Err(io::Error::other(
                "the store is older than the cluster's log goes back; remove this node, and join again with an empty folder",
            ));
        }
        self.advance(*version, map, None).map_err(io::Error::other)?;
        let index = state.applied.map_or(0, |applied| applied.index);
        *self.state.write() = state;
        self.applied.send_replace(index);
        Ok(())
    }

    fn apply(&self, entry: &Entry<Types>) -> tropism_storage::Result<bool> {
        let term = entry.log_id.leader_id.term;
        if let EntryPayload::Normal(command) = &entry.payload {
            let outcome = self.ledger().outcome(command, term);
            if let (Command::Commit(commit), Some(_)) = (command, &outcome) {
                self.journal.write().record(commit);
            }
            outcome.map_or(Ok(()), |(version, map)| self.advance(version, &map, Some(command)))?;
        }
        let (mut state, mut is_valid) = (self.state.write(), true);
        match &entry.payload {
            EntryPayload::Normal(command) => is_valid = state.ledger.apply(command, term),
            EntryPayload::Membership(membership) => {
                state.membership = StoredMembership::new(Some(entry.log_id), membership.clone())
            }
            EntryPayload::Blank => {}
        }
        state.applied = Some(entry.log_id);
        drop(state);
        self.applied.send_replace(entry.log_id.index);
        Ok(is_valid)
    }

    /// Brings the store to `version`, unless it is there or further.
    fn advance(&self, version: Version, map: &ShardMap, command: Option<&Command>) -> tropism_storage::Result<()> {
        let (before, holds_nothing) = (self.store.snapshot(), map.of(self.node).is_empty());
        match command {
            _ if before.version() >= version || (holds_nothing && before.held().is_empty()) => {}
            _ if holds_nothing => self.store.commit_nothing_held(version)?,
            Some(Command::Commit(commit)) => match &commit.body {
                Body::Staged(nodes) if nodes.contains(&self.node) => self.store.commit_staged(commit.tag)?,
                Body::Staged(_) => self.commit(Vec::new())?,
                Body::Logged(operations) => self.commit(Vec::from_packet(operations)?)?,
            },
            _ => {}
        }
        self.store.unstage_before(version.next())?;
        let after = self.store.snapshot();
        if !map.missing().is_empty() || after.version() > version {
            return Ok(());
        } else if after.held() != map.of(self.node) || (after.version() != version && !holds_nothing) {
            return Err(tropism_storage::ErrorKind::Damaged(format!(
                "it is not at version {version}, as the cluster's log has it"
            ))
            .into());
        }
        // Only a sweep leaves fewer terms. A snapshot may come after one.
        let is_swept = !matches!(command, Some(Command::Commit(commit)) if commit.terms.is_none_or(|terms| terms >= self.ledger().terms));
        self.versions.publish(version, after, map.clone(), is_swept);
        Ok(())
    }

    fn commit(&self, operations: Vec<Operation>) -> tropism_storage::Result<()> {
        let mut transaction = self.store.begin()?;
        operations.into_iter().try_for_each(|operation| transaction.draft.apply(operation))?;
        transaction.touch();
        transaction.commit().map(drop)
    }
}

#[derive(Clone)]
pub(crate) struct Machine(pub Arc<Replica>);

impl RaftSnapshotBuilder<Types> for Machine {
    async fn build_snapshot(&mut self) -> Stored<Snapshot<Types>> {
        let replica = Arc::clone(&self.0);
        self.0
            .trouble
            .on_disk(move || {
                let (path, state) = (replica.saved.lock(), replica.state.read());
                let snapshot = state.snapshot(files::record(&*state)?);
                drop(state);
                replica.save(&path, &snapshot.snapshot, snapshot.meta.last_log_id).map(|()| snapshot)
            })
            .await
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> Stored<(Option<LogId<NodeId>>, Membership)> {
        let state = self.0.state.read();
        Ok((state.applied, state.membership.clone()))
    }

    async fn apply<I: IntoIterator<Item = Entry<Types>> + Send>(&mut self, entries: I) -> Stored<Vec<bool>> {
        let (replica, entries, mut done) = (Arc::clone(&self.0), Vec::from_iter(entries), Vec::new());
        let apply = move || {
            for entry in &entries[done.len()..] {
                done.push(replica.apply(entry).map_err(io::Error::other)?);
            }
            Ok(std::mem::take(&mut done))
        };
        self.0.trouble.on_disk(apply).await
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn begin_receiving_snapshot(&mut self) -> Stored<Box<Vec<u8>>> {
        Ok(Box::default())
    }

    async fn install_snapshot(&mut self, _: &SnapshotMeta<NodeId, BasicNode>, bytes: Box<Vec<u8>>) -> Stored<()> {
        let replica = Arc::clone(&self.0);
        self.0
            .trouble
            .on_disk(move || {
                let path = replica.saved.lock();
                let state = State::decode(&bytes, &path)?;
                replica.save(&path, &bytes, state.applied).and_then(|()| replica.adopt(state))
            })
            .await
    }

    async fn get_current_snapshot(&mut self) -> Stored<Option<Snapshot<Types>>> {
        let replica = Arc::clone(&self.0);
        self.0
            .trouble
            .on_disk(move || {
                let path = replica.saved.lock();
                files::read(&path)?.map(|bytes| Ok(State::decode(&bytes, &path)?.snapshot(bytes))).transpose()
            })
            .await
    }
}
