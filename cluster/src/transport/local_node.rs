//! This node's own state, from which its pings and its health are made.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use tokio_util::sync::CancellationToken;
use tropism_storage::{Error, Result, Store};

use crate::error::{PeerError, PeerResult};
use crate::files::MemberPaths;
use crate::health::{Condition, Health};
use crate::node_id::NodeId;
use crate::raft::log::RaftLog;
use crate::raft::peer_progress::PeerProgress;
use crate::raft::rollback_fence::RollbackFence;
use crate::raft::state_machine::StateMachine;
use crate::store::handoffs::HandoffStore;

/// The parts of this node that work without any other node.
pub(crate) struct LocalNode {
    pub id: NodeId,
    pub machine: Arc<StateMachine>,
    pub log: RaftLog,
    pub fence: RollbackFence,
    pub progress: PeerProgress,
    pub handoffs: HandoffStore,
    /// Its `memory` setting.
    pub memory: u64,
    is_stopping: AtomicBool,
}

impl LocalNode {
    /// Reads the member's files.
    pub(crate) fn open(id: NodeId, store: Arc<Store>, memory: usize, stopping: &CancellationToken) -> Result<Self> {
        let paths = MemberPaths::of(&store);
        let machine = StateMachine::open(id, store, paths.snapshot(), stopping.clone())?;
        let log = RaftLog::open(machine.disk.clone(), &paths.log(), stopping.clone())?.applied_to(Arc::clone(&machine));
        Ok(Self {
            id,
            log,
            fence: RollbackFence::default(),
            handoffs: HandoffStore::open(machine.disk.clone(), paths.handoffs())?,
            progress: PeerProgress::open(machine.disk.clone(), paths.progress()),
            machine,
            memory: memory as u64,
            is_stopping: false.into(),
        })
    }

    /// What this node says of its own condition.
    pub(crate) fn health(&self) -> Health {
        let monitors = [&*self.log.disk_monitor, &self.machine.apply_monitor, &self.machine.snapshot_monitor];
        let fenced = || self.fence.check_open().err().map(|error| error.to_string());
        if let Some(cause) = monitors.iter().find_map(|monitor| monitor.cause()).or_else(fenced) {
            return Health::new(Condition::Stuck, cause);
        }
        match self.machine.damage.health() {
            Some(health) => health,
            None if self.is_stopping.load(SeqCst) => Health::new(Condition::Stopping, "it is stopping"),
            None => Health::default(),
        }
    }

    /// From now on its pings tell the others to turn away from it.
    pub(crate) fn mark_stopping(&self) {
        self.is_stopping.store(true, SeqCst);
    }

    /// Fails while the disk refuses the log's writes or the store's. A disk that is only slow passes.
    pub(crate) fn check_disk(&self) -> PeerResult<()> {
        match self.log.disk_monitor.failure().or_else(|| self.machine.apply_monitor.failure()) {
            Some(cause) => Err(PeerError::Unavailable(format!("node {} cannot write to its disk: {cause}", self.id))),
            None => Ok(()),
        }
    }

    /// The index of the last entry that this node can have told a leader that it has.
    pub(crate) fn last_logged(&self) -> u64 {
        self.log.content().last().map_or(0, |last| last.index).max(self.machine.index())
    }

    /// Runs [`PeerProgress::save`] on a thread that may block.
    pub(crate) async fn save_progress(self: &Arc<Self>) -> Result<()> {
        let local = Arc::clone(self);
        tokio::task::spawn_blocking(move || local.progress.save()).await.map_err(Error::unavailable)?
    }
}
