//! Hinted handoff: the steps of a large write, kept for the holders that missed it.
//!
//! A large write is staged on its holders, and the log only names it. If a holder is passed over, some shards would
//! have the write on one disk alone. So its coordinator records the steps, and hands them off to two *keepers* before
//! it commits. The holder that missed the write takes the same steps when it gets to that entry of the log, and the
//! keepers delete them once every holder has the write.

use std::io::{self, Read, Seek, Write};
use std::path::PathBuf;
use std::time::Duration;

use bytes::Bytes;
use tempfile::SpooledTempFile;
use tropism_query::Cancellation;
use tropism_storage::{ErrorKind, Operation, Result, Shards, WireFormat, WriteTarget};

use crate::error::{PeerError, PeerResult};
use crate::files;
use crate::health::Condition;
use crate::metadata::cluster_metadata::DURABLE_COPIES;
use crate::metadata::command::HandoffId;
use crate::node_id::NodeId;
use crate::timeouts::with_call_timeout;
use crate::transport::links::PeerLinks;
use crate::transport::messages::StreamJob;
use crate::transport::pending_call::PendingCall;

/// With this many, the loss of any one disk leaves either a staged copy of each shard or the steps.
pub(crate) const KEEPERS: usize = DURABLE_COPIES;
/// A recording this small stays in memory, and a larger one is sent in pieces of this size.
const PIECE_BYTES: usize = 1 << 20;
/// If no keeper answers for this long, a node has its shards copied from the other holders instead.
const KEEPER_TIMEOUT: Duration = Duration::from_secs(10);

/// On the coordinator, a write's steps so far: a record for each list of operations.
pub(crate) struct HandoffRecording {
    /// Or the first failure to write it.
    file: io::Result<SpooledTempFile>,
}

impl HandoffRecording {
    pub(crate) fn new(scratch: PathBuf) -> Self {
        Self { file: Ok(tempfile::spooled_tempfile_in(PIECE_BYTES, scratch)) }
    }

    /// A failure counts only if the recording turns out to be needed.
    pub(crate) fn add(&mut self, operations: &Bytes) {
        if let Ok(file) = &mut self.file
            && let Err(error) = files::record(operations).and_then(|record| file.write_all(&record))
        {
            self.file = Err(error);
        }
    }

    /// Makes it durable on the first candidates that can take it, and returns those.
    pub(crate) fn hand_off(
        mut self,
        links: &PeerLinks,
        id: HandoffId,
        candidates: impl Iterator<Item = NodeId>,
        cancellation: &Cancellation,
    ) -> Vec<NodeId> {
        // An empty record ends it, so that a reader can tell that it is whole.
        self.add(&Bytes::new());
        let mut keepers = Vec::new();
        for candidate in candidates {
            match self.send(links, id, candidate, cancellation) {
                Ok(()) => keepers.push(candidate),
                Err(error) => tracing::warn!("cannot hand a write off to node {candidate}: {error}"),
            }
            if keepers.len() == KEEPERS {
                break;
            }
        }
        keepers
    }

    /// Sends it to one keeper, which fsyncs each piece before it gets the next.
    fn send(
        &mut self,
        links: &PeerLinks,
        id: HandoffId,
        keeper: NodeId,
        cancellation: &Cancellation,
    ) -> PeerResult<()> {
        let unreadable =
            |cause: &io::Error| PeerError::Unavailable(format!("its steps could not be recorded: {cause}"));
        let file = self.file.as_mut().map_err(|cause| unreadable(cause))?;
        file.rewind().map_err(|cause| unreadable(&cause))?;
        let mut offset = 0;
        loop {
            let mut piece = Vec::new();
            let length = file.take(PIECE_BYTES as u64).read_to_end(&mut piece).map_err(|cause| unreadable(&cause))?;
            if length == 0 {
                return Ok(());
            }
            let call = links
                .call(keeper, move |peer, context| async move { peer.keep(context, id, offset, piece.into()).await });
            PendingCall::spawn(&links.runtime, with_call_timeout(call)).wait(cancellation)?;
            offset += length as u64;
        }
    }
}

/// On a holder that missed a write: commits it, from the first keeper that has its steps.
///
/// It fails as unavailable if another try may do, and as damaged if the store is to be repaired instead.
pub(crate) fn replay_handoff(links: &PeerLinks, id: HandoffId, keepers: &[NodeId]) -> Result<()> {
    let machine = &links.local.machine;
    let shards = machine.store.snapshot().held();
    let mut unreachable = None;
    for &keeper in keepers {
        // Each keeper gets a new transaction, because the one before may have failed halfway.
        let mut transaction = machine.store.begin()?;
        let mut steps = links.start_stream(keeper, StreamJob::Handoff { id, shards }, &Cancellation::default());
        let outcome = loop {
            match steps.packet() {
                Ok(Some(packet)) => {
                    metrics::counter!("tropism_handoff_bytes_total").increment(packet.len() as u64);
                    transaction.draft.apply(Operation::from_wire(&packet)?)?;
                }
                end => break end,
            }
        };
        match outcome {
            Ok(_) => {
                transaction.touch();
                return transaction.commit().map(drop);
            }
            // This keeper does not have the steps, and never will.
            Err(PeerError::Refused(_)) => {}
            Err(error) => unreachable = Some(error),
        }
    }
    let sound = links.others().into_iter().filter(|link| link.health().condition == Condition::Sound);
    let has_other_copies = (shards - sound.map(|link| link.last_ping().held).collect::<Shards>()).is_empty();
    Err(match unreachable {
        // This copy and the keepers' steps may be all that is left of some shard, and then the wait has no end.
        Some(error) if !has_other_copies || machine.apply_monitor.waited() < KEEPER_TIMEOUT => {
            ErrorKind::Unavailable(format!("it cannot fetch the write of version {}: {error}", id.version))
        }
        _ => ErrorKind::Damaged(format!("no node has the steps of version {}, which it missed", id.version)),
    }
    .into())
}
