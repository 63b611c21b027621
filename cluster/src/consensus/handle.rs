//! The running Raft node: who the members are, who leads, and how to propose a command.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use openraft::RaftMetrics;
use openraft::async_runtime::WatchReceiver;
use tarpc::client::RpcError;
use tarpc::context::Context;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;
use tropism_storage::{Error, Result};

use crate::consensus::network::RaftTransport;
use crate::error::{PeerError, PeerResult};
use crate::metadata::command::RaftCommand;
use crate::node_id::NodeId;
use crate::raft::config::raft_config;
use crate::raft::state_machine::ReplayHandoff;
use crate::raft::state_machine_adapter::StateMachineAdapter;
use crate::raft::types::RaftTypes;
use crate::timeouts::{CALL_TIMEOUT, PING_INTERVAL};
use crate::transport::link::PeerLink;
use crate::transport::links::PeerLinks;
use crate::transport::local_node::LocalNode;
use crate::transport::protocol::PeerClient;

const RETRY_INTERVAL: Duration = Duration::from_millis(10);

pub(crate) type Raft = openraft::Raft<RaftTypes, StateMachineAdapter>;

/// This node's handle on Raft.
pub(crate) struct Consensus {
    pub raft: Raft,
    local: Arc<LocalNode>,
    links: Arc<PeerLinks>,
    stopping: CancellationToken,
}

impl Consensus {
    /// Starts Raft on the node's log and state machine.
    pub(crate) async fn start(
        links: &Arc<PeerLinks>,
        replay_handoff: Arc<ReplayHandoff>,
        stopping: CancellationToken,
    ) -> Result<Self> {
        let local = Arc::clone(&links.local);
        let machine = StateMachineAdapter { machine: Arc::clone(&local.machine), replay_handoff };
        let network = RaftTransport { links: Arc::clone(links) };
        let raft = Raft::new(local.id, Arc::new(raft_config()), network, local.log.clone(), machine)
            .await
            .map_err(|fatal| Error::unavailable(format!("cannot start as a member of the cluster: {fatal}")))?;
        Ok(Self { raft, local, links: Arc::clone(links), stopping })
    }

    /// Reads openraft's report of its own state.
    pub(crate) fn with_metrics<T>(&self, read: impl FnOnce(&RaftMetrics<RaftTypes>) -> T) -> T {
        read(&self.raft.metrics().borrow_watched())
    }

    /// The members as this node's log has them, each with its address.
    pub(crate) fn members(&self) -> BTreeMap<NodeId, String> {
        self.with_metrics(|metrics| {
            metrics.membership_config.nodes().map(|(id, node)| (*id, node.addr.clone())).collect()
        })
    }

    /// As [`Self::members`], which is empty for a moment after the start.
    pub(crate) async fn logged_members(&self) -> Result<BTreeMap<NodeId, String>> {
        let members = self.raft.with_raft_state(|state| {
            state.membership_state.effective().nodes().map(|(id, node)| (*id, node.addr.clone())).collect()
        });
        members.await.map_err(Error::unavailable)
    }

    /// The members that are not leaving.
    pub(crate) fn staying_members(&self) -> Vec<NodeId> {
        let members = self.members();
        let metadata = self.local.machine.metadata();
        members.into_keys().filter(|node| !metadata.leaving.contains(node)).collect()
    }

    /// The members that vote. The others are learners.
    pub(crate) fn voters(&self) -> BTreeSet<NodeId> {
        self.with_metrics(|metrics| metrics.membership_config.voter_ids().collect())
    }

    /// Whether this node is the leader, and has applied what earlier leaders committed.
    pub(crate) fn is_established_leader(&self) -> bool {
        self.with_metrics(|metrics| {
            metrics.state.is_leader()
                && metrics.last_applied.is_some_and(|applied| applied.leader_id == metrics.vote.leader_id)
        })
    }

    /// On the leader: how far a node has its log.
    pub(crate) fn matched_index(&self, node: NodeId) -> u64 {
        let matched = self.with_metrics(|metrics| *metrics.replication.as_ref()?.get(&node)?);
        matched.map_or(0, |matched| matched.index)
    }

    /// The link to the node that is taken to be the leader.
    pub(crate) fn leader(&self) -> PeerResult<Arc<PeerLink>> {
        let leader = self.raft.server_metrics().borrow_watched().current_leader;
        let is_working = |leader: NodeId| match leader == self.local.id {
            // While its log is stuck, Raft cannot hear that another node has taken over.
            true => self.local.log.disk_monitor.cause().is_none(),
            // Raft keeps a dead leader's name until a majority is there to elect another.
            false => self.links.is_up(leader),
        };
        match leader {
            Some(leader) if is_working(leader) => self.links.get(leader),
            _ => Err(PeerError::unavailable(
                "the cluster has no leader: this node cannot reach a majority of the voters",
            )),
        }
    }

    /// Calls the node that is taken to be the leader, and gives up once another is.
    pub(crate) async fn call_leader<T>(
        &self,
        call: impl AsyncFnOnce(PeerClient, Context) -> Result<PeerResult<T>, RpcError>,
    ) -> PeerResult<T> {
        let link = self.leader()?;
        let mut metrics = self.raft.server_metrics();
        let replaced = async {
            while metrics.borrow_watched().current_leader == Some(link.node) && metrics.changed().await.is_ok() {}
        };
        tokio::select! {
            biased;
            outcome = link.call_control(call) => outcome,
            () = replaced => Err(PeerError::unavailable("the leader has changed")),
        }
    }

    /// Tries again while the failure is one that passes, for as long as an election may take.
    pub(crate) async fn retry<T, F: Future<Output = PeerResult<T>>>(
        &self,
        mut attempt: impl FnMut() -> F,
    ) -> PeerResult<T> {
        let deadline = Instant::now() + CALL_TIMEOUT;
        loop {
            self.links.check_member()?;
            match attempt().await {
                Err(PeerError::Unavailable(_)) if Instant::now() < deadline && !self.stopping.is_cancelled() => {
                    sleep(RETRY_INTERVAL).await
                }
                outcome => return outcome,
            }
        }
    }

    /// On the leader: logs a command, and waits until it is applied. Returns whether it counted.
    pub(crate) async fn propose(&self, command: RaftCommand) -> PeerResult<bool> {
        match self.raft.client_write(command).await {
            Ok(written) => Ok(written.data),
            Err(_) => Err(PeerError::unavailable("the leader has changed")),
        }
    }

    /// Completes, with the cause, if Raft stops by itself.
    pub(crate) async fn failed(&self) -> String {
        let mut metrics = self.raft.metrics();
        loop {
            if let Err(fatal) = &metrics.borrow_watched().running_state {
                return fatal.to_string();
            }
            if metrics.changed().await.is_err() {
                return "its task has ended".into();
            }
            // The metrics change with every write.
            sleep(PING_INTERVAL).await;
        }
    }
}
