//! A write, on the node that coordinates it.
//!
//! Every sound holder takes each step on a draft, which gives new terms their ids, counts the changes and lets later
//! steps read the earlier ones. A small write is then logged as its steps. A large one is made durable on the holders,
//! and the log carries only the word to use it. If a holder has missed it, its steps are handed off first.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashSet;
use futures::future::join_all;
use parking_lot::Mutex;
use tropism_query::{Cancellation, Peers, Transact};
use tropism_storage::{
    Changes, Error, ErrorKind, Feed, Intake, Operation, PackedQuads, Packet, RequestId, Result, Shards, Snapshot, Tag,
    Target, TermId,
};

use crate::cluster::within_patience;
use crate::handoff::{HandoffId, KEEPERS, Recording};
use crate::health::Condition;
use crate::holders::Holders;
use crate::ledger::{Body, Commit};
use crate::read::View;
use crate::stream::Pending;
use crate::versions::Kept;
use crate::wire::{At, Fault, Reply, Stepped};
use crate::{Cluster, NodeId};

/// Bounds an entry of the log, which must reach a follower within a heartbeat.
const MOST_LOGGED_BYTES: usize = 256 << 10;
/// A step is sent in parts of this many quads, or of about this many bytes of terms.
const QUADS_AT_ONCE: usize = 1 << 16;
const TERM_BYTES_AT_ONCE: usize = 1 << 20;
/// After a large write, its caller waits up to this long for a holder that is catching up, which so gains on the writes.
const LONGEST_THROTTLE: Duration = Duration::from_millis(250);

/// The start of a write.
pub enum Begun {
    /// It has its turn.
    Open(Box<dyn Transact>),
    /// Its request has been committed before, and did this.
    Done(Changes),
}

/// The turn to write, and the version that it follows. Dropping it gives the turn back.
pub(crate) struct Slot {
    cluster: Arc<Cluster>,
    pub tag: Tag,
    pub base: Arc<Kept>,
    is_ended: bool,
    _attempt: Attempt,
}

/// While it lives, this node tells the leader that it still wants the turn.
struct Attempt(Arc<Cluster>, u64);

impl Attempt {
    fn new(cluster: &Arc<Cluster>) -> Self {
        let number = fastrand::u64(..);
        cluster.turns.attempts.lock().push(number);
        Self(Arc::clone(cluster), number)
    }
}

impl Drop for Attempt {
    fn drop(&mut self) {
        self.0.turns.attempts.lock().retain(|attempt| *attempt != self.1);
    }
}

impl Cluster {
    /// Blocks until it is this write's turn. Every try of one request gives the same `request`.
    pub fn begin(self: &Arc<Self>, request: RequestId, cancellation: &Cancellation) -> Result<Begun> {
        let cluster = Arc::clone(self);
        let turn = async move {
            cluster.patiently(async || cluster.check_log_room()).await?;
            cluster.take_turn().await
        };
        let slot = Pending::spawn(&self.runtime, turn).wait(cancellation)?;
        if let Some(changes) = self.replica.ledger().recall(request)? {
            return Ok(Begun::Done(changes));
        }
        Ok(Begun::Open(Box::new(Write {
            holders: Holders::choose(self, &slot.base)?,
            slot,
            request,
            cancellation: cancellation.clone(),
            by_shard: Vec::new(),
            pending: Vec::new(),
            logged: Some(Vec::new()),
            logged_bytes: 0,
            recording: Mutex::new(Recording::new(self.replica.store.scratch())),
            graphs: Mutex::default(),
            view: None,
            is_begun: false,
        })))
    }

    pub(crate) async fn take_turn(self: Arc<Self>) -> Reply<Slot> {
        self.check_disk()?;
        // Each try is an attempt of its own. If the answer to one is lost, the leader must find that turn unwanted, or
        // the next try would wait behind it for ever.
        let ask = || {
            let attempt = Attempt::new(&self);
            let own = self.id;
            let number = attempt.1;
            let turn = self.ask_leader(async move |peer, context| peer.begin(context, own, number).await);
            async move { Ok((turn.await?, attempt)) }
        };
        let (turn, attempt) = self.patiently(ask).await?;
        self.reach(turn.index).await?;
        Ok(Slot { base: self.latest()?, cluster: self, tag: turn.tag, is_ended: false, _attempt: attempt })
    }
}

impl Slot {
    /// A commit that changes nothing.
    pub(crate) fn blank_commit(&self) -> Commit {
        let tag = self.tag;
        let base = self.base.version;
        let body = Body::Staged(Vec::new());
        Commit { tag, base, request: 0, body, map: None, changes: Changes::default(), terms: None }
    }

    /// If the leader's answer is lost, the next turn shows what became of the commit.
    pub(crate) async fn commit(mut self, mut commit: Commit, request: RequestId) -> Result<()> {
        let cluster = Arc::clone(&self.cluster);
        let tag = self.tag;
        commit.request = request.packed();
        let sent = cluster.ask_leader(async move |peer, context| peer.end(context, tag, Some(commit)).await);
        let outcome = within_patience(sent).await;
        self.is_ended = outcome.is_ok();
        drop(self);
        let Err(fault) = outcome else { return Ok(()) };
        let _later = Arc::clone(&cluster).take_turn().await.map_err(|cause| ErrorKind::InDoubt(cause.to_string()))?;
        cluster.replica.ledger().recall(request)?.map(drop).ok_or_else(|| fault.into())
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        if !self.is_ended {
            let cluster = Arc::clone(&self.cluster);
            let tag = self.tag;
            let base = Arc::clone(&self.base);
            self.cluster.runtime.spawn(async move {
                let _ = cluster.ask_leader(async |peer, context| peer.end(context, tag, None).await).await;
                for link in base.map.holders().filter_map(|(node, _)| cluster.links.get(node).ok()) {
                    let _ = link.call(async |peer, context| peer.discard(context, tag).await).await;
                }
            });
        }
    }
}

struct Write {
    slot: Slot,
    request: RequestId,
    cancellation: Cancellation,
    holders: Holders,
    /// For each shard, the quads added and removed so far, and its terms.
    by_shard: Vec<(Changes, u64)>,
    /// The steps that have not been sent, and all that have, unless they are too much for the log.
    pending: Vec<Operation>,
    logged: Option<Vec<Operation>>,
    logged_bytes: usize,
    /// Any holder may fail at the last step, so every write is recorded from its first.
    recording: Mutex<Recording>,
    /// The graphs that a bulk load has named.
    graphs: Mutex<HashSet<TermId>>,
    /// The way to the shards that the latest snapshot lacks.
    view: Option<Arc<View>>,
    is_begun: bool,
}

impl Write {
    /// Records some steps, and sends each holder the `part` of them for its shards.
    fn send(&self, steps: &Bytes, part: impl Fn(Shards) -> Result<Bytes>) -> Result<Vec<(Shards, Stepped)>> {
        let Slot { cluster, tag, base, .. } = &self.slot;
        let tag = *tag;
        let base = (!self.is_begun).then_some(base.version);
        self.recording.lock().add(steps);
        self.holders.call(cluster, &self.cancellation, |node, shards| {
            let steps = if shards == Shards::ALL { steps.clone() } else { part(shards)? };
            Ok(cluster.call(node, move |peer, context| async move { peer.step(context, tag, base, steps).await }))
        })
    }

    /// Sends the pending steps, and returns what the last one gave.
    fn flush(&mut self) -> Result<Vec<TermId>> {
        if self.pending.is_empty() {
            return Ok(Vec::new());
        }
        let packet = Bytes::from(self.pending.to_packet()?);
        self.logged_bytes += packet.len();
        self.logged.take_if(|_| self.logged_bytes > MOST_LOGGED_BYTES);
        let steps = std::mem::take(&mut self.pending);
        if let Some(logged) = &mut self.logged {
            logged.extend(steps);
        }
        let mut ids = Vec::new();
        for (shards, Stepped { ids: own, by_shard, is_large }) in self.send(&packet, |_| Ok(packet.clone()))? {
            self.by_shard.resize(by_shard.len(), Default::default());
            shards.numbers(by_shard.len()).for_each(|number| self.by_shard[number] = by_shard[number]);
            self.logged.take_if(|_| is_large);
            ids.resize(own.len().max(ids.len()), TermId::NONE);
            ids.iter_mut().zip(own).for_each(|(id, own)| *id = own.max(*id));
        }
        self.is_begun = true;
        Ok(ids)
    }

    /// Makes a large write durable on enough disks to outlive the loss of any one.
    fn stage(&mut self) -> Result<Body> {
        let Slot { cluster, tag, base, .. } = &self.slot;
        let id = HandoffId { version: base.version.next(), tag: *tag };
        self.holders.call(cluster, &self.cancellation, |node, _| {
            Ok(cluster.call(node, move |peer, context| async move { peer.stage(context, id.tag).await }))
        })?;
        let holders = self.holders.map();
        let staged: Vec<NodeId> = holders.holders().map(|(node, _)| node).collect();
        if holders == base.map {
            return Ok(Body::Staged(staged));
        }
        // The nodes that have just staged it have shown that their disks work.
        let others = cluster.staying().into_iter().filter(|node| !staged.contains(node) && cluster.links.is_up(*node));
        let recording = std::mem::replace(self.recording.get_mut(), Recording::new(cluster.replica.store.scratch()));
        let keepers = recording.hand_off(cluster, id, staged.iter().copied().chain(others), &self.cancellation);
        let exposed = holders.scarce(2) - base.map.scarce(2);
        if keepers.len() < KEEPERS && !exposed.is_empty() {
            let shards = exposed.display(cluster.shards());
            return Err(Error::unavailable(format!("no second disk can take this write's part for shards {shards}")));
        }
        Ok(Body::Handoff { staged, keepers })
    }
}

impl Target for Write {
    fn snapshot(&mut self) -> Result<Snapshot> {
        self.flush()?;
        let Slot { cluster, tag, base, .. } = &self.slot;
        let holders = self.holders.map();
        // A node that is passed over reads its own shards from the others.
        let own = match holders.of(cluster.id).is_empty() {
            true => base.snapshot.emptied(),
            false if self.is_begun => cluster.drafts.snapshot(*tag)?,
            false => Snapshot::clone(&base.snapshot),
        };
        let view = Arc::new(View {
            cluster: Arc::clone(cluster),
            kept: Arc::clone(base),
            at: if self.is_begun { At::Draft(*tag) } else { At::Committed(base.version) },
            holders: self.is_begun.then_some(holders),
        });
        self.view = (own.held() != Shards::ALL).then(|| Arc::clone(&view));
        view.complete(&own)
    }

    fn intern(&mut self, terms: &[&str]) -> Result<Vec<TermId>> {
        let mut ids = Vec::with_capacity(terms.len());
        let mut part = Vec::new();
        let mut bytes = 0;
        for (place, term) in terms.iter().enumerate() {
            part.push((*term).to_owned());
            bytes += term.len();
            if bytes >= TERM_BYTES_AT_ONCE || place + 1 == terms.len() {
                bytes = 0;
                self.pending.push(Operation::Intern(std::mem::take(&mut part)));
                ids.extend(self.flush()?);
            }
        }
        Some(ids)
            .filter(|ids| ids.len() == terms.len())
            .ok_or_else(|| Fault::Failed("it did not number every term".into()).into())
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
        for part in quads.chunks(QUADS_AT_ONCE) {
            self.pending.push(step(part.to_vec()));
            if part.len() == QUADS_AT_ONCE {
                self.flush()?;
            }
        }
        Ok(())
    }

    fn take_in(&mut self, feed: Feed<'_>) -> Result<()> {
        self.logged = None;
        self.pending.push(Operation::BulkIntern(Vec::new()));
        self.flush()?;
        feed.send(self, self.memory() / 4)?;
        self.pending.extend([Operation::BulkEnd, Operation::Create(self.graphs.get_mut().drain().collect())]);
        Ok(())
    }

    fn changes(&mut self) -> Result<Changes> {
        self.flush()?;
        Ok(self.by_shard.iter().map(|(changes, _)| *changes).sum())
    }

    fn memory(&self) -> usize {
        self.slot.cluster.settings.memory
    }
}

fn packet(step: Operation) -> Result<Bytes> {
    Ok(vec![step].to_packet()?.into())
}

impl Intake for Write {
    fn intern(&self, terms: &[&str]) -> Result<Vec<TermId>> {
        let numbers: Vec<usize> = terms.iter().map(|term| self.slot.base.snapshot.shard_of(term)).collect();
        let places = |shards: Shards| {
            numbers.iter().enumerate().filter(move |(_, number)| shards.has(**number)).map(|(place, _)| place)
        };
        let part =
            |shards| packet(Operation::BulkIntern(places(shards).map(|place| terms[place].to_owned()).collect()));
        let mut ids = vec![TermId::NONE; terms.len()];
        for (shards, stepped) in if terms.is_empty() { Vec::new() } else { self.send(&part(Shards::ALL)?, part)? } {
            places(shards).zip(stepped.ids).for_each(|(place, id)| ids[place] = id);
        }
        Ok(ids)
    }

    fn add(&self, quads: &[[TermId; 4]]) -> Result<()> {
        self.graphs.lock().extend(quads.chunk_by(|a, b| a[3] == b[3]).map(|same| same[0][3]));
        let part = |shards: Shards| {
            let mut own = Vec::with_capacity(quads.len());
            own.extend(quads.iter().filter(|quad| shards.owns(quad[0])));
            packet(Operation::BulkInsert(PackedQuads::of(&own)))
        };
        self.send(&packet(Operation::BulkInsert(PackedQuads::of(quads)))?, part).map(drop)
    }
}

impl Transact for Write {
    fn target(&mut self) -> &mut dyn Target {
        self
    }

    fn peers(&self) -> Option<Arc<dyn Peers>> {
        self.view.clone().map(|view| view as _)
    }

    fn commit(mut self: Box<Self>) -> Result<Changes> {
        let changes = self.changes()?;
        let mut commit = Commit { changes, ..self.slot.blank_commit() };
        if self.is_begun {
            commit.terms = Some(self.by_shard.iter().map(|(_, terms)| terms).sum());
            commit.body = match self.logged.take() {
                Some(steps) => Body::Logged(steps.to_packet()?.into()),
                None => self.stage()?,
            };
        } else if self.request.body.is_none() {
            // A write with a key is committed even if it did nothing, or else it might do something when sent again.
            return Ok(changes);
        }
        let Self { slot, request, .. } = *self;
        let runtime = slot.cluster.runtime.clone();
        let committed = async move {
            let cluster = Arc::clone(&slot.cluster);
            let version = slot.base.version.next();
            let is_handed_off = matches!(commit.body, Body::Handoff { .. });
            let missed = slot.base.map.only(|node| is_handed_off && !commit.body.is_staged_on(node));
            let outcome = slot.commit(commit, request).await;
            let lagging = missed.only(|node| outcome.is_ok() && cluster.links.condition(node) <= Condition::Lagging);
            let reach =
                |(node, _)| cluster.call(node, move |peer, context| async move { peer.reach(context, version).await });
            let reached: Vec<_> = lagging.holders().map(reach).collect();
            let _ = tokio::time::timeout(LONGEST_THROTTLE, join_all(reached)).await;
            Ok(outcome)
        };
        let outcome = Pending::spawn(&runtime, committed).wait(&Cancellation::default());
        outcome.map_err(|cause| ErrorKind::InDoubt(cause.to_string()))?.map(|()| changes)
    }
}
