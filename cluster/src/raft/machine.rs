//! The [`Replica`] as openraft's state machine.
//!
//! A snapshot has the ledger and no quads. The log is forgotten only as far as every holder has it, so a node that
//! needs a snapshot gets its shards by a move, as any new node does.

use std::io;
use std::sync::Arc;

use futures::{Stream, TryStreamExt};
use openraft::RaftSnapshotBuilder;
use openraft::storage::{EntryResponder, RaftStateMachine};
use tropism_storage::Result;

use super::disk::on_disk;
use super::{LogId, Membership, Replica, Snapshot, SnapshotMeta, Types};
use crate::NodeId;
use crate::handoff::HandoffId;

/// Commits a large write that this node missed, from the nodes that keep its steps. It blocks.
pub(crate) type Replay = dyn Fn(HandoffId, &[NodeId]) -> Result<()> + Send + Sync;

#[derive(Clone)]
pub(crate) struct Machine {
    pub replica: Arc<Replica>,
    pub replay: Arc<Replay>,
}

impl RaftSnapshotBuilder<Types> for Machine {
    type SnapshotData = Vec<u8>;

    async fn build_snapshot(&mut self) -> io::Result<Snapshot> {
        let replica = Arc::clone(&self.replica);
        on_disk(move || replica.saving.persist(|| replica.save())).await
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotData = Vec<u8>;
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, Membership)> {
        let state = self.replica.state();
        Ok((state.applied, state.membership.clone()))
    }

    async fn apply<S>(&mut self, entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        let Self { replica, replay } = self.clone();
        let entries: Vec<_> = entries.try_collect().await?;
        on_disk(move || {
            for (entry, responder) in entries {
                let is_valid = replica.applying.persist(|| replica.apply(&entry, &*replay))?;
                responder.into_iter().for_each(|responder| responder.send(is_valid));
            }
            Ok(())
        })
        .await
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn install_snapshot(&mut self, _: &SnapshotMeta, bytes: Vec<u8>) -> io::Result<()> {
        let replica = Arc::clone(&self.replica);
        on_disk(move || replica.applying.persist(|| replica.install(&bytes))).await
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot>> {
        let replica = Arc::clone(&self.replica);
        on_disk(move || replica.saved_snapshot()).await
    }
}
