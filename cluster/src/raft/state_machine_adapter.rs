//! The [`StateMachine`] behind openraft's traits, with its work on threads that may block.
//!
//! A snapshot has the metadata and no quads. The log is purged only as far as every holder has it, so a node that needs
//! a snapshot gets its shards by a move, as any new node does.

use std::io;
use std::sync::Arc;

use futures::{Stream, TryStreamExt};
use openraft::RaftSnapshotBuilder;
use openraft::storage::{EntryResponder, RaftStateMachine};

use crate::raft::disk_monitor::on_blocking_thread;
use crate::raft::state_machine::{ReplayHandoff, StateMachine};
use crate::raft::types::{LogId, RaftMembership, RaftSnapshot, RaftTypes, SnapshotMeta};

#[derive(Clone)]
pub(crate) struct StateMachineAdapter {
    pub machine: Arc<StateMachine>,
    pub replay_handoff: Arc<ReplayHandoff>,
}

impl RaftSnapshotBuilder<RaftTypes> for StateMachineAdapter {
    type SnapshotData = Vec<u8>;

    async fn build_snapshot(&mut self) -> io::Result<RaftSnapshot> {
        let machine = Arc::clone(&self.machine);
        on_blocking_thread(move || machine.snapshot_monitor.retry_until_done(|| machine.save())).await
    }
}

impl RaftStateMachine<RaftTypes> for StateMachineAdapter {
    type SnapshotData = Vec<u8>;
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, RaftMembership)> {
        let state = self.machine.state();
        Ok((state.applied, state.membership.clone()))
    }

    async fn apply<S>(&mut self, entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<RaftTypes>>> + Unpin + Send,
    {
        let Self { machine, replay_handoff } = self.clone();
        let entries: Vec<_> = entries.try_collect().await?;
        on_blocking_thread(move || {
            for (entry, responder) in entries {
                let has_counted = machine.apply_monitor.retry_until_done(|| machine.apply(&entry, &*replay_handoff))?;
                // Only the node that proposed the entry has a caller to answer.
                if let Some(responder) = responder {
                    responder.send(has_counted);
                }
            }
            Ok(())
        })
        .await
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn install_snapshot(&mut self, _: &SnapshotMeta, bytes: Vec<u8>) -> io::Result<()> {
        let machine = Arc::clone(&self.machine);
        on_blocking_thread(move || machine.apply_monitor.retry_until_done(|| machine.install(&bytes))).await
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<RaftSnapshot>> {
        let machine = Arc::clone(&self.machine);
        on_blocking_thread(move || machine.saved_snapshot()).await
    }
}
