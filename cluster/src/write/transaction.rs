//! An open write, on the node that coordinates it.
//!
//! Every participant takes each step in a transaction of its own, which gives new terms their ids, counts the changes
//! and lets later steps read the earlier ones. A small write is then logged as its steps. A large one is *staged*: it
//! is made durable on the participants, and the log carries only the word to use it. If a holder has missed it, its
//! steps are handed off first.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashSet;
use futures::future::join_all;
use parking_lot::Mutex;
use tokio::time::timeout;
use tropism_query::{Cancellation, Peers, Transact};
use tropism_storage::{
    BulkInput, BulkSink, ChangeCounts, Error, ErrorKind, Operation, PackedQuads, RequestId, Result, Shards, Snapshot,
    TermId, WireFormat, WriteTarget,
};

use crate::consensus::handle::Consensus;
use crate::error::PeerError;
use crate::health::Condition;
use crate::metadata::cluster_metadata::DURABLE_COPIES;
use crate::metadata::command::{CommitBody, CommitCommand, HandoffId};
use crate::node_id::NodeId;
use crate::read::coordinator::ReadCoordinator;
use crate::read::remote_shards::RemoteShards;
use crate::transport::links::PeerLinks;
use crate::transport::local_node::LocalNode;
use crate::transport::messages::{ReadPoint, StepOutcome};
use crate::transport::pending_call::PendingCall;
use crate::write::fan_out::FanOut;
use crate::write::handoff::{HandoffRecording, KEEPERS};
use crate::write::lease::WriteLease;
use crate::write::participant::Participant;

/// Bounds an entry of the log, which must reach a follower within a heartbeat.
const MAX_LOGGED_BYTES: usize = 256 << 10;
/// A step is sent in parts of this many quads, or of about this many bytes of terms.
const QUADS_PER_STEP: usize = 1 << 16;
const TERM_BYTES_PER_STEP: usize = 1 << 20;
/// After a large write, its caller waits up to this long for a holder that is catching up, which so gains on the
/// writes.
const MAX_THROTTLE: Duration = Duration::from_millis(250);

/// What one shard has become under a write's steps so far.
#[derive(Clone, Copy, Default)]
struct ShardTotals {
    changes: ChangeCounts,
    terms: u64,
}

/// The parts of this node that its writes use.
pub(super) struct WriteContext {
    pub local: Arc<LocalNode>,
    pub links: Arc<PeerLinks>,
    pub consensus: Arc<Consensus>,
    pub reads: Arc<ReadCoordinator>,
    pub participant: Arc<Participant>,
}

/// An open write.
pub(super) struct ClusterTransaction {
    node: Arc<WriteContext>,
    lease: WriteLease,
    request: RequestId,
    cancellation: Cancellation,
    participants: FanOut,
    by_shard: Vec<ShardTotals>,
    /// The steps that have not been sent.
    pending: Vec<Operation>,
    /// The steps that have been sent. `None` once they are too much for the log, and the write is to be staged.
    logged: Option<Vec<Operation>>,
    logged_bytes: usize,
    /// Any holder may fail at the last step, so every write is recorded from its first.
    recording: Mutex<HandoffRecording>,
    /// The graphs that a bulk load has named.
    graphs: Mutex<HashSet<TermId>>,
    /// The way to the shards that the latest snapshot lacks.
    remote: Option<Arc<RemoteShards>>,
    /// Whether the participants have had a step, and so have a transaction.
    is_begun: bool,
}

impl ClusterTransaction {
    /// Chooses the participants. They hear of the write only with its first step.
    pub(super) fn new(
        node: Arc<WriteContext>,
        lease: WriteLease,
        request: RequestId,
        cancellation: &Cancellation,
    ) -> Result<Self> {
        Ok(Self {
            participants: FanOut::choose(&node.links, &lease.base)?,
            lease,
            request,
            cancellation: cancellation.clone(),
            by_shard: Vec::new(),
            pending: Vec::new(),
            logged: Some(Vec::new()),
            logged_bytes: 0,
            recording: Mutex::new(HandoffRecording::new(node.local.machine.store.scratch())),
            graphs: Mutex::default(),
            remote: None,
            is_begun: false,
            node,
        })
    }

    /// Records some steps, and sends each holder the `part` of them for its shards.
    fn send(&self, steps: &Bytes, part: impl Fn(Shards) -> Result<Bytes>) -> Result<Vec<(Shards, StepOutcome)>> {
        let links = &self.node.links;
        let tag = self.lease.tag;
        // The first step names the version on which the participants are to begin.
        let base = (!self.is_begun).then_some(self.lease.base.version);
        self.recording.lock().add(steps);
        self.participants.call(links, &self.cancellation, |node, shards| {
            let steps = if shards == Shards::ALL { steps.clone() } else { part(shards)? };
            Ok(links.call(node, move |peer, context| async move { peer.step(context, tag, base, steps).await }))
        })
    }

    /// Sends the pending steps, and returns what the last one gave.
    fn flush(&mut self) -> Result<Vec<TermId>> {
        if self.pending.is_empty() {
            return Ok(Vec::new());
        }
        let packet = Bytes::from(self.pending.to_wire()?);
        self.logged_bytes += packet.len();
        if self.logged_bytes > MAX_LOGGED_BYTES {
            self.logged = None;
        }
        let steps = std::mem::take(&mut self.pending);
        if let Some(logged) = &mut self.logged {
            logged.extend(steps);
        }
        let mut ids = Vec::new();
        for (shards, outcome) in self.send(&packet, |_| Ok(packet.clone()))? {
            // Each participant speaks only for its own shards.
            let count = outcome.by_shard.len();
            self.by_shard.resize(count, ShardTotals::default());
            for number in shards.numbers(count) {
                let (changes, terms) = outcome.by_shard[number];
                self.by_shard[number] = ShardTotals { changes, terms };
            }
            if outcome.is_large {
                self.logged = None;
            }
            // It has ids only for the terms of those shards, and `TermId::NONE`, which is the least, for the others.
            ids.resize(outcome.ids.len().max(ids.len()), TermId::NONE);
            for (id, answered) in ids.iter_mut().zip(outcome.ids) {
                *id = answered.max(*id);
            }
        }
        self.is_begun = true;
        Ok(ids)
    }

    /// Makes a large write durable on enough disks to outlive the loss of any one.
    fn stage(&mut self) -> Result<CommitBody> {
        let WriteContext { local, links, consensus, .. } = &*self.node;
        let WriteLease { tag, base, .. } = &self.lease;
        let id = HandoffId { version: base.version.next(), tag: *tag };
        self.participants.call(links, &self.cancellation, |node, _| {
            Ok(links.call(node, move |peer, context| async move { peer.stage(context, id.tag).await }))
        })?;
        let holders = self.participants.map();
        let staged: Vec<NodeId> = holders.holders().map(|(node, _)| node).collect();
        if holders == base.map {
            return Ok(CommitBody::Staged(staged));
        }
        // The nodes that have just staged it have shown that their disks work.
        let others =
            consensus.staying_members().into_iter().filter(|node| !staged.contains(node) && links.is_up(*node));
        let recording =
            std::mem::replace(self.recording.get_mut(), HandoffRecording::new(local.machine.store.scratch()));
        let keepers = recording.hand_off(links, id, staged.iter().copied().chain(others), &self.cancellation);
        // These shards would have had two copies of the write, but for the holders that were passed over.
        let exposed = holders.with_fewer_copies(DURABLE_COPIES) - base.map.with_fewer_copies(DURABLE_COPIES);
        if keepers.len() < KEEPERS && !exposed.is_empty() {
            let shards = exposed.display(local.machine.shard_count());
            return Err(Error::unavailable(format!("no second disk can take this write's part for shards {shards}")));
        }
        Ok(CommitBody::Handoff { staged, keepers })
    }
}

impl WriteTarget for ClusterTransaction {
    fn snapshot(&mut self) -> Result<Snapshot> {
        self.flush()?;
        let WriteContext { local, reads, participant, .. } = &*self.node;
        let WriteLease { tag, base, .. } = &self.lease;
        let holders = self.participants.map();
        // A node that is passed over reads its own shards from the others.
        let own = match holders.of(local.id).is_empty() {
            true => base.snapshot.emptied(),
            false if self.is_begun => participant.snapshot(*tag)?,
            false => Snapshot::clone(&base.snapshot),
        };
        let remote = match self.is_begun {
            true => Arc::new(reads.remote_shards(Arc::clone(base), ReadPoint::Draft(*tag), Some(holders))),
            false => Arc::new(reads.remote_shards(Arc::clone(base), ReadPoint::Committed(base.version), None)),
        };
        self.remote = (own.held() != Shards::ALL).then(|| Arc::clone(&remote));
        remote.complete(&own)
    }

    fn intern(&mut self, terms: &[&str]) -> Result<Vec<TermId>> {
        let mut ids = Vec::with_capacity(terms.len());
        let mut part = Vec::new();
        let mut bytes = 0;
        for (index, term) in terms.iter().enumerate() {
            part.push((*term).to_owned());
            bytes += term.len();
            if bytes >= TERM_BYTES_PER_STEP || index + 1 == terms.len() {
                bytes = 0;
                self.pending.push(Operation::Intern(std::mem::take(&mut part)));
                ids.extend(self.flush()?);
            }
        }
        if ids.len() != terms.len() {
            return Err(PeerError::Failed("it did not number every term".into()).into());
        }
        Ok(ids)
    }

    fn apply(&mut self, operation: Operation) -> Result<()> {
        let (quads, step): (_, fn(_) -> _) = match operation {
            Operation::Insert(quads) => (quads, Operation::Insert),
            Operation::Remove(quads) => (quads, Operation::Remove),
            other => {
                self.pending.push(other);
                return Ok(());
            }
        };
        // A part that is not full waits, to be sent with the next steps.
        for part in quads.chunks(QUADS_PER_STEP) {
            self.pending.push(step(part.to_vec()));
            if part.len() == QUADS_PER_STEP {
                self.flush()?;
            }
        }
        Ok(())
    }

    fn bulk_load(&mut self, feed: BulkInput<'_>) -> Result<()> {
        // A bulk load is always staged. An empty step begins the transactions, which `BulkSink` cannot do.
        self.logged = None;
        self.pending.push(Operation::BulkIntern(Vec::new()));
        self.flush()?;
        feed.send(self, self.memory() / 4)?;
        self.pending.extend([Operation::BulkEnd, Operation::Create(self.graphs.get_mut().drain().collect())]);
        Ok(())
    }

    fn changes(&mut self) -> Result<ChangeCounts> {
        self.flush()?;
        Ok(self.by_shard.iter().map(|shard| shard.changes).sum())
    }

    fn memory(&self) -> usize {
        self.node.local.memory as usize
    }
}

/// One step, encoded as a list of steps.
fn packet(step: Operation) -> Result<Bytes> {
    Ok(vec![step].to_wire()?.into())
}

impl BulkSink for ClusterTransaction {
    fn intern(&self, terms: &[&str]) -> Result<Vec<TermId>> {
        let numbers: Vec<usize> = terms.iter().map(|term| self.lease.base.snapshot.shard_of(term)).collect();
        let indices = |shards: Shards| {
            numbers.iter().enumerate().filter(move |(_, number)| shards.has(**number)).map(|(index, _)| index)
        };
        let part =
            |shards| packet(Operation::BulkIntern(indices(shards).map(|index| terms[index].to_owned()).collect()));
        let mut ids = vec![TermId::NONE; terms.len()];
        if terms.is_empty() {
            return Ok(ids);
        }
        // Each participant gets only the terms of its own shards, and answers in their order.
        for (shards, outcome) in self.send(&part(Shards::ALL)?, part)? {
            for (index, id) in indices(shards).zip(outcome.ids) {
                ids[index] = id;
            }
        }
        Ok(ids)
    }

    fn add(&self, quads: &[[TermId; 4]]) -> Result<()> {
        // A quad's first id is its subject, which decides its shard, and its last is its graph.
        self.graphs.lock().extend(quads.chunk_by(|a, b| a[3] == b[3]).map(|same| same[0][3]));
        let part = |shards: Shards| {
            let mut own = Vec::with_capacity(quads.len());
            own.extend(quads.iter().filter(|quad| shards.owns(quad[0])));
            packet(Operation::BulkInsert(PackedQuads::of(&own)))
        };
        self.send(&packet(Operation::BulkInsert(PackedQuads::of(quads)))?, part).map(drop)
    }
}

impl Transact for ClusterTransaction {
    fn target(&mut self) -> &mut dyn WriteTarget {
        self
    }

    fn peers(&self) -> Option<Arc<dyn Peers>> {
        self.remote.clone().map(|remote| remote as _)
    }

    fn commit(mut self: Box<Self>) -> Result<ChangeCounts> {
        let changes = self.changes()?;
        let mut commit = CommitCommand { changes, ..self.lease.blank_commit() };
        if self.is_begun {
            commit.terms = Some(self.by_shard.iter().map(|shard| shard.terms).sum());
            commit.body = match self.logged.take() {
                Some(steps) => CommitBody::Logged(steps.to_wire()?.into()),
                None => self.stage()?,
            };
        } else if self.request.body.is_none() {
            // There is nothing to commit. A write with a key is committed even so, or else it might do something when
            // sent again.
            return Ok(changes);
        }
        let Self { node, lease, request, .. } = *self;
        let links = Arc::clone(&node.links);
        let committed = async move { Ok(commit_and_throttle(&links, lease, commit, request).await) };
        // From here on the write cannot be cancelled, because the leader may have logged it.
        let outcome = PendingCall::spawn(&node.links.runtime, committed).wait(&Cancellation::default());
        outcome.map_err(|cause| ErrorKind::InDoubt(cause.to_string()))?.map(|()| changes)
    }
}

/// Commits, and then waits a little for the live holders that missed the write.
async fn commit_and_throttle(
    links: &PeerLinks,
    lease: WriteLease,
    commit: CommitCommand,
    request: RequestId,
) -> Result<()> {
    let version = lease.base.version.next();
    let is_handed_off = matches!(commit.body, CommitBody::Handoff { .. });
    let missed = lease.base.map.only(|node| is_handed_off && !commit.body.is_staged_on(node));
    lease.commit(commit, request).await?;
    let lagging = missed.only(|node| links.condition(node) <= Condition::Lagging);
    let reach = |(node, _)| links.call(node, move |peer, context| async move { peer.reach(context, version).await });
    let reached: Vec<_> = lagging.holders().map(reach).collect();
    let _ = timeout(MAX_THROTTLE, join_all(reached)).await;
    Ok(())
}
