//! A writer's side of the write lease: it gets the lease from the leader, and ends it with a commit or without.

use std::sync::Arc;

use parking_lot::Mutex;
use tropism_storage::{AttemptId, ChangeCounts, ErrorKind, RequestId, Result};

use crate::consensus::applied_versions::AppliedVersions;
use crate::consensus::handle::Consensus;
use crate::error::PeerResult;
use crate::metadata::command::{CommitBody, CommitCommand};
use crate::store::versions::RetainedVersion;
use crate::timeouts::with_call_timeout;
use crate::transport::links::PeerLinks;
use crate::transport::local_node::LocalNode;

/// Asks the leader for the write lease, for the writes and moves that this node coordinates.
pub(crate) struct LeaseClient {
    local: Arc<LocalNode>,
    consensus: Arc<Consensus>,
    links: Arc<PeerLinks>,
    versions: Arc<AppliedVersions>,
    /// The attempts that want the lease or have it.
    attempts: Mutex<Vec<u64>>,
}

impl LeaseClient {
    pub(crate) fn new(consensus: &Arc<Consensus>, links: &Arc<PeerLinks>, versions: &Arc<AppliedVersions>) -> Self {
        Self {
            local: Arc::clone(&links.local),
            consensus: Arc::clone(consensus),
            links: Arc::clone(links),
            versions: Arc::clone(versions),
            attempts: Mutex::default(),
        }
    }

    /// Waits for the lease, and then until this node has the version that the write is to follow.
    pub(crate) async fn acquire(self: &Arc<Self>) -> PeerResult<WriteLease> {
        self.local.check_disk()?;
        // Each try is an attempt of its own. If the answer to one is lost, the leader must find that lease unwanted, or
        // the next try would wait behind it for ever.
        let ask = || {
            let attempt = LeaseAttempt::new(self);
            let own = self.local.id;
            let number = attempt.number;
            let grant = self.consensus.call_leader(async move |peer, context| peer.begin(context, own, number).await);
            async move { Ok((grant.await?, attempt)) }
        };
        let (grant, attempt) = self.consensus.retry(ask).await?;
        self.versions.wait_for_index(grant.index).await?;
        let base = self.versions.latest()?;
        Ok(WriteLease { client: Arc::clone(self), tag: grant.tag, base, is_released: false, _attempt: attempt })
    }

    /// The answer to the leader, which asks whether an attempt still wants its lease.
    pub(crate) fn is_wanted(&self, attempt: u64) -> bool {
        self.attempts.lock().contains(&attempt)
    }
}

/// While it lives, this node tells the leader that it still wants the lease.
struct LeaseAttempt {
    client: Arc<LeaseClient>,
    number: u64,
}

impl LeaseAttempt {
    fn new(client: &Arc<LeaseClient>) -> Self {
        let number = fastrand::u64(..);
        client.attempts.lock().push(number);
        Self { client: Arc::clone(client), number }
    }
}

impl Drop for LeaseAttempt {
    fn drop(&mut self) {
        self.client.attempts.lock().retain(|attempt| *attempt != self.number);
    }
}

/// The right to make the next version. Dropping it gives the lease back, and aborts the write.
pub(crate) struct WriteLease {
    client: Arc<LeaseClient>,
    /// Names the lease, and the transactions that the participants open under it.
    pub tag: AttemptId,
    /// The version that the write follows.
    pub base: Arc<RetainedVersion>,
    is_released: bool,
    _attempt: LeaseAttempt,
}

impl WriteLease {
    /// A commit that changes nothing.
    pub(crate) fn blank_commit(&self) -> CommitCommand {
        CommitCommand {
            tag: self.tag,
            base: self.base.version,
            request: 0,
            body: CommitBody::Staged(Vec::new()),
            map: None,
            changes: ChangeCounts::default(),
            terms: None,
        }
    }

    /// Has the leader log a commit. It fails as in doubt only if this node cannot learn whether that counted.
    pub(crate) async fn commit(mut self, mut commit: CommitCommand, request: RequestId) -> Result<()> {
        let client = Arc::clone(&self.client);
        let tag = self.tag;
        commit.request = request.packed();
        let sent = client.consensus.call_leader(async move |peer, context| peer.end(context, tag, Some(commit)).await);
        let outcome = with_call_timeout(sent).await;
        self.is_released = outcome.is_ok();
        drop(self);
        let Err(error) = outcome else { return Ok(()) };
        // Perhaps only the answer was lost. By the next lease the commit is either applied or void, and its receipt
        // tells.
        let _next = client.acquire().await.map_err(|cause| ErrorKind::InDoubt(cause.to_string()))?;
        let changes = client.local.machine.metadata().committed_changes(request)?;
        if changes.is_some() { Ok(()) } else { Err(error.into()) }
    }
}

impl Drop for WriteLease {
    fn drop(&mut self) {
        if self.is_released {
            return;
        }
        let client = Arc::clone(&self.client);
        let tag = self.tag;
        let base = Arc::clone(&self.base);
        // Failures do not matter. The leader revokes an unwanted lease, and the next write replaces the transactions.
        self.client.links.runtime.spawn(async move {
            let _ = client.consensus.call_leader(async |peer, context| peer.end(context, tag, None).await).await;
            for link in base.map.holders().filter_map(|(node, _)| client.links.get(node).ok()) {
                let _ = link.call(async |peer, context| peer.discard(context, tag).await).await;
            }
        });
    }
}
