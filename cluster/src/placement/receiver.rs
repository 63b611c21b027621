//! A node's side of a move: it copies the shards that it is to hold, and stages them as its next store.

use std::sync::Arc;

use parking_lot::Mutex;
use tropism_query::Cancellation;
use tropism_storage::{AttemptId, Draft, Operation, Shards, Version, WireFormat};

use crate::error::{PeerError, PeerResult};
use crate::node_id::NodeId;
use crate::store::versions::RetainedVersion;
use crate::transport::links::PeerLinks;
use crate::transport::local_node::LocalNode;
use crate::transport::messages::{MoveAssignment, StreamJob};

/// This node's next store, as of the version that a move started from.
struct CopiedShards {
    assignment: MoveAssignment,
    base: Arc<RetainedVersion>,
    draft: Draft,
}

/// Takes part in one move at a time.
pub(crate) struct ShardReceiver {
    local: Arc<LocalNode>,
    links: Arc<PeerLinks>,
    copied: Mutex<Option<CopiedShards>>,
}

impl ShardReceiver {
    pub(crate) fn new(links: &Arc<PeerLinks>) -> Self {
        Self { local: Arc::clone(&links.local), links: Arc::clone(links), copied: Mutex::default() }
    }

    /// Builds the next store as of `base`, in place of any earlier copies. It blocks.
    pub(crate) fn copy_shards(
        &self,
        assignment: MoveAssignment,
        base: Arc<RetainedVersion>,
        cancellation: &Cancellation,
    ) -> PeerResult<()> {
        self.copied.lock().take();
        let mut draft = self.local.machine.store.draft(&base.snapshot);
        let held = base.snapshot.held();
        // A node that gives up no shard adds to its store. Any other builds it anew, from itself too.
        let extends_store = assignment.sources.contains(&(self.local.id, held));
        draft.hold(assignment.sources.iter().map(|(_, shards)| *shards).collect(), extends_store);
        for &source in assignment.sources.iter().filter(|(node, _)| !extends_store || *node != self.local.id) {
            self.fetch_shards(source, None, base.version, &mut draft, cancellation)?;
        }
        *self.copied.lock() = Some(CopiedShards { assignment, base, draft });
        Ok(())
    }

    /// Brings the copies up to `version`, and makes them durable as the next. It blocks.
    pub(crate) fn stage_shards(
        &self,
        id: u64,
        tag: AttemptId,
        version: Version,
        cancellation: &Cancellation,
    ) -> PeerResult<()> {
        let lost = || PeerError::unavailable("a node has lost the shards that it had copied");
        let CopiedShards { assignment, base, mut draft } =
            self.copied.lock().take_if(|copied| copied.assignment.id == id).ok_or_else(lost)?;
        if version > base.version {
            for &source in &assignment.sources {
                self.fetch_shards(source, Some(base.version), version, &mut draft, cancellation)?;
            }
        }
        let is_staged = self.local.machine.store.stage(tag, draft, version.next())?;
        if is_staged { Ok(()) } else { Err(lost()) }
    }

    /// Drops copies that another move has made useless.
    pub(crate) fn prune(&self, latest: &RetainedVersion) {
        self.copied.lock().take_if(|copied| copied.base.map != latest.map);
    }

    /// Applies to `draft` the shards of one source as of `version`, or only their changes `since` an earlier one.
    fn fetch_shards(
        &self,
        (node, shards): (NodeId, Shards),
        since: Option<Version>,
        version: Version,
        draft: &mut Draft,
        cancellation: &Cancellation,
    ) -> PeerResult<()> {
        let mut steps = self.links.start_stream(node, StreamJob::Shards { version, shards, since }, cancellation);
        while let Some(packet) = steps.packet()? {
            cancellation.check()?;
            // What a node reads from itself has not crossed the network.
            let sent = if node == self.local.id { 0 } else { packet.len() as u64 };
            metrics::counter!("tropism_shard_bytes_total").increment(sent);
            draft.step(Operation::from_wire(&packet)?)?;
        }
        Ok(())
    }
}
