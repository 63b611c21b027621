//! Begins the writes that this node coordinates.

use std::sync::Arc;

use tropism_query::{Cancellation, Transact};
use tropism_storage::{ChangeCounts, RequestId, Result};

use crate::consensus::handle::Consensus;
use crate::consensus::log_budget::LogBudget;
use crate::read::coordinator::ReadCoordinator;
use crate::transport::links::PeerLinks;
use crate::transport::pending_call::PendingCall;
use crate::write::lease::LeaseClient;
use crate::write::participant::Participant;
use crate::write::transaction::{ClusterTransaction, WriteContext};

/// The start of a write.
pub enum WriteStart {
    /// It has the write lease.
    Open(Box<dyn Transact>),
    /// Its request has been committed before, and did this.
    Done(ChangeCounts),
}

/// Turns a request into an open write.
pub(crate) struct WriteCoordinator {
    node: Arc<WriteContext>,
    leases: Arc<LeaseClient>,
    log_budget: Arc<LogBudget>,
}

impl WriteCoordinator {
    pub(crate) fn new(
        consensus: &Arc<Consensus>,
        links: &Arc<PeerLinks>,
        reads: &Arc<ReadCoordinator>,
        participant: &Arc<Participant>,
        leases: &Arc<LeaseClient>,
        log_budget: &Arc<LogBudget>,
    ) -> Self {
        let node = WriteContext {
            local: Arc::clone(&links.local),
            links: Arc::clone(links),
            consensus: Arc::clone(consensus),
            reads: Arc::clone(reads),
            participant: Arc::clone(participant),
        };
        Self { node: Arc::new(node), leases: Arc::clone(leases), log_budget: Arc::clone(log_budget) }
    }

    /// Blocks until the log has room and the write has the lease.
    pub(crate) fn begin(&self, request: RequestId, cancellation: &Cancellation) -> Result<WriteStart> {
        let consensus = Arc::clone(&self.node.consensus);
        let log_budget = Arc::clone(&self.log_budget);
        let leases = Arc::clone(&self.leases);
        let acquired = async move {
            consensus.retry(async || log_budget.check_log_room()).await?;
            leases.acquire().await
        };
        let lease = PendingCall::spawn(&self.node.links.runtime, acquired).wait(cancellation)?;
        // Under the lease this node has every earlier commit, so it knows whether an earlier try got through.
        if let Some(changes) = self.node.local.machine.metadata().committed_changes(request)? {
            return Ok(WriteStart::Done(changes));
        }
        let transaction = ClusterTransaction::new(Arc::clone(&self.node), lease, request, cancellation)?;
        Ok(WriteStart::Open(Box::new(transaction)))
    }
}
