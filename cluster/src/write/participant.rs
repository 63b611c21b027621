//! A holder's side of a write: it applies the steps to a transaction on its own shards, which no reader sees.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tropism_storage::{AttemptId, CancelToken, Draft, Operation, Snapshot, Store, WireFormat, WriteTarget};

use crate::error::{PeerError, PeerResult};
use crate::store::versions::RetainedVersion;
use crate::transport::messages::StepOutcome;

/// Steps that took longer than this are staged, and not taken again from the log while linearizable reads wait.
const MAX_LOGGED_TIME: Duration = Duration::from_millis(200);

/// This node, as it takes part in the writes that any node coordinates.
pub(crate) struct Participant {
    store: Arc<Store>,
    /// There is one write lease, so a later write's transaction replaces an earlier one's.
    open: Mutex<Option<Arc<ParticipantTransaction>>>,
}

struct ParticipantTransaction {
    tag: AttemptId,
    base: Arc<RetainedVersion>,
    /// `None` once it has been staged.
    steps: Mutex<Option<AppliedSteps>>,
}

struct AppliedSteps {
    draft: Draft,
    /// The time that they have taken.
    elapsed: Duration,
}

fn lost() -> PeerError {
    PeerError::unavailable("a node has lost the write's earlier steps")
}

impl Participant {
    pub(crate) fn new(store: Arc<Store>) -> Self {
        Self { store, open: Mutex::default() }
    }

    fn transaction(&self, tag: AttemptId) -> PeerResult<Arc<ParticipantTransaction>> {
        self.open.lock().clone().filter(|open| open.tag == tag).ok_or_else(lost)
    }

    /// Applies a packet of operations to a write's transaction. With `base`, it begins that transaction. It blocks.
    pub(crate) fn step(
        &self,
        tag: AttemptId,
        base: Option<Arc<RetainedVersion>>,
        operations: &[u8],
        stop: CancelToken,
    ) -> PeerResult<StepOutcome> {
        if let Some(base) = base {
            let steps = AppliedSteps { draft: self.store.draft(&base.snapshot), elapsed: Duration::ZERO };
            let mut open = self.open.lock();
            // A late call of an earlier write must not replace a later write's transaction.
            if open.as_ref().is_none_or(|open| open.tag < tag) {
                *open = Some(Arc::new(ParticipantTransaction { tag, base, steps: Mutex::new(Some(steps)) }));
            }
        }
        let transaction = self.transaction(tag)?;
        let operations = Vec::<Operation>::from_wire(operations)?;
        let mut steps = transaction.steps.lock();
        let started = Instant::now();
        let AppliedSteps { draft, elapsed } = steps.as_mut().ok_or_else(lost)?;
        // The signal to stop is this call's, and the transaction outlives the call.
        draft.cancel = stop;
        let mut ids = Vec::new();
        for operation in operations {
            ids = draft.step(operation)?;
        }
        draft.cancel = CancelToken::default();
        *elapsed += started.elapsed();
        Ok(StepOutcome { ids, by_shard: draft.by_shard(), is_large: draft.is_large() || *elapsed > MAX_LOGGED_TIME })
    }

    /// This node's shards with the write's steps so far.
    pub(crate) fn snapshot(&self, tag: AttemptId) -> PeerResult<Snapshot> {
        Ok(self.transaction(tag)?.steps.lock().as_mut().ok_or_else(lost)?.draft.snapshot()?)
    }

    /// Makes the transaction durable, so that the log need only name it. It blocks.
    pub(crate) fn stage(&self, tag: AttemptId) -> PeerResult<()> {
        let transaction = self.transaction(tag)?;
        let steps = transaction.steps.lock().take().ok_or_else(lost)?;
        let is_staged = self.store.stage(tag, steps.draft, transaction.base.version.next())?;
        if is_staged { Ok(()) } else { Err(lost()) }
    }

    /// Aborts a write's transaction, if it is still open.
    pub(crate) fn discard(&self, tag: AttemptId) {
        self.open.lock().take_if(|open| open.tag == tag);
    }

    /// Drops a transaction that a later version has made useless.
    pub(crate) fn prune(&self, latest: &RetainedVersion) {
        self.open.lock().take_if(|open| open.base.version < latest.version);
    }
}
