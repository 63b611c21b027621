//! A write, on the node that coordinates it.
//!
//! Every live holder takes each step on a draft, which gives new terms their ids, counts the changes and lets later
//! steps read the earlier ones. A small write is then logged as its steps. A large one is made durable on the holders,
//! and the log carries only the word to use it; a holder that missed it loses its shards, and is given them again.

use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashSet;
use parking_lot::Mutex;
use tropism_query::{Cancellation, Peers, Transact};
use tropism_storage::{
    Changes, ErrorKind, Feed, Intake, Operation, PackedQuads, Packet, Result, Shards, Snapshot, Tag, Target, TermId,
};

use crate::cluster::PATIENCE;
use crate::ledger::{Body, Commit};
use crate::map::ShardMap;
use crate::read::View;
use crate::stream::Pending;
use crate::versions::Kept;
use crate::wire::{At, Fault, Reply, Stepped};
use crate::{Cluster, NodeId};

/// Bounds an entry of the log, which must reach a follower within a heartbeat.
const MOST_LOGGED_BYTES: usize = 256 << 10;
/// A step is sent in parts of this many quads.
const QUADS_AT_ONCE: usize = 1 << 18;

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

impl Drop for Attempt {
    fn drop(&mut self) {
        self.0.turns.attempts.lock().retain(|attempt| *attempt != self.1);
    }
}

impl Cluster {
    /// Blocks until it is this write's turn. Every try of one request gives the same `request`.
    pub fn begin(self: &Arc<Self>, request: u128, cancellation: &Cancellation) -> Result<Begun> {
        let slot = Pending::spawn(&self.runtime, Arc::clone(self).take_turn()).wait(cancellation)?;
        if let Some(changes) = self.replica.ledger().recall(request) {
            return Ok(Begun::Done(changes));
        }
        self.live(&slot.base.map, Shards::ALL)?;
        let holders =
            Holders { map: slot.base.map.only(|node| self.links.is(node, |link| link.is_up())), ..Holders::default() };
        let (holders, logged, cancellation) = (Mutex::new(holders), Some(Vec::new()), cancellation.clone());
        let (pending, graphs, view) = Default::default();
        Ok(Begun::Open(Box::new(Write {
            slot,
            request,
            cancellation,
            holders,
            pending,
            logged,
            logged_bytes: 0,
            graphs,
            view,
            is_begun: false,
        })))
    }

    pub(crate) async fn take_turn(self: Arc<Self>) -> Reply<Slot> {
        self.check_disk()?;
        let (number, own) = (fastrand::u64(..), self.id);
        self.turns.attempts.lock().push(number);
        let attempt = Attempt(Arc::clone(&self), number);
        let turn = self
            .patiently(|| self.ask_leader(async move |peer, context| peer.begin(context, own, number).await))
            .await?;
        self.reach(turn.index).await?;
        Ok(Slot { base: self.latest()?, cluster: self, tag: turn.tag, is_ended: false, _attempt: attempt })
    }
}

impl Slot {
    /// A commit that changes nothing.
    pub(crate) fn blank_commit(&self) -> Commit {
        let (tag, base, body) = (self.tag, self.base.version, Body::Staged(Vec::new()));
        Commit { tag, base, request: fastrand::u128(..), body, map: None, changes: Changes::default(), terms: None }
    }

    /// If the leader's answer is lost, the next turn shows what became of the commit.
    pub(crate) async fn commit(mut self, commit: Commit) -> Result<()> {
        let (cluster, tag, request) = (Arc::clone(&self.cluster), self.tag, commit.request);
        let sent = cluster.ask_leader(async move |peer, context| peer.end(context, tag, Some(commit)).await);
        let outcome = tokio::time::timeout(PATIENCE, sent)
            .await
            .unwrap_or_else(|_| Err(Fault::unavailable("the leader did not answer")));
        self.is_ended = outcome.is_ok();
        drop(self);
        let Err(fault) = outcome else { return Ok(()) };
        let _later = Arc::clone(&cluster).take_turn().await.map_err(|cause| ErrorKind::InDoubt(cause.to_string()))?;
        cluster.replica.ledger().recall(request).map(drop).ok_or_else(|| fault.into())
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        if !self.is_ended {
            let (cluster, tag, base) = (Arc::clone(&self.cluster), self.tag, Arc::clone(&self.base));
            self.cluster.runtime.spawn(async move {
                let _ = cluster.ask_leader(async |peer, context| peer.end(context, tag, None).await).await;
                for link in base.map.holders().filter_map(|(node, _)| cluster.links.get(node).ok()) {
                    let _ = link.call(async |peer, context| peer.discard(context, tag).await).await;
                }
            });
        }
    }
}

/// The holders that have taken every step so far, and what they last said.
#[derive(Default)]
struct Holders {
    map: ShardMap,
    by_shard: Vec<(Changes, u64)>,
    is_large: bool,
}

struct Write {
    slot: Slot,
    request: u128,
    cancellation: Cancellation,
    holders: Mutex<Holders>,
    /// The steps that have not been sent, and all that have, unless they are too many for the log.
    pending: Vec<Operation>,
    logged: Option<Vec<Operation>>,
    logged_bytes: usize,
    /// The graphs that a bulk load has named.
    graphs: Mutex<HashSet<TermId>>,
    view: Option<Arc<View>>,
    is_begun: bool,
}

impl Write {
    /// Calls each holder. One that is lost is left out from then on, if the others have all its shards.
    fn on_holders<T: Send + 'static>(
        &self,
        call: impl Fn(NodeId, Shards) -> Result<Pending<T>>,
    ) -> Result<Vec<(Shards, T)>> {
        self.cancellation.as_stop().check()?;
        let map = self.holders.lock().map.clone();
        let calls =
            map.holders().map(|(node, shards)| Ok((node, shards, call(node, shards)?))).collect::<Result<Vec<_>>>()?;
        let mut replies = Vec::new();
        for (node, shards, pending) in calls {
            match pending.wait(&self.cancellation) {
                Ok(reply) => replies.push((shards, reply)),
                Err(fault @ Fault::Unavailable(_)) if node != self.slot.cluster.id => {
                    let holders = &mut self.holders.lock().map;
                    *holders = holders.only(|other| other != node);
                    holders.missing().is_empty().then_some(()).ok_or(fault)?;
                }
                Err(fault) => return Err(fault.into()),
            }
        }
        Ok(replies)
    }

    /// Sends each holder the steps for its shards.
    fn send(&self, steps: impl Fn(Shards) -> Result<Bytes>) -> Result<Vec<(Shards, Stepped)>> {
        let (tag, base) = (self.slot.tag, (!self.is_begun).then_some(self.slot.base.version));
        self.on_holders(|node, shards| {
            let steps = steps(shards)?;
            Ok(self
                .slot
                .cluster
                .send(node, move |peer, context| async move { peer.step(context, tag, base, steps).await }))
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
        let (replies, mut ids) = (self.send(|_| Ok(packet.clone()))?, Vec::new());
        let holders = self.holders.get_mut();
        for (shards, Stepped { ids: own, by_shard, is_large }) in replies {
            holders.by_shard.resize(by_shard.len(), Default::default());
            shards.numbers(by_shard.len()).for_each(|number| holders.by_shard[number] = by_shard[number]);
            holders.is_large |= is_large;
            ids.resize(own.len().max(ids.len()), TermId::NONE);
            ids.iter_mut().zip(own).for_each(|(id, own)| *id = own.max(*id));
        }
        self.is_begun = true;
        Ok(ids)
    }
}

impl Target for Write {
    fn snapshot(&mut self) -> Result<Snapshot> {
        self.flush()?;
        let Slot { cluster, tag, base, .. } = &self.slot;
        let (at, holders) = if self.is_begun {
            (At::Draft(*tag), Some(self.holders.lock().map.clone()))
        } else {
            (At::Committed(base.version), None)
        };
        let own = if self.is_begun && !base.snapshot.held().is_empty() {
            cluster.drafts.snapshot(*tag)?
        } else {
            Snapshot::clone(&base.snapshot)
        };
        self.view
            .insert(Arc::new(View { cluster: Arc::clone(cluster), kept: Arc::clone(base), at, holders }))
            .complete(&own)
    }

    fn intern(&mut self, terms: &[&str]) -> Result<Vec<TermId>> {
        if terms.is_empty() {
            return Ok(Vec::new());
        }
        self.pending.push(Operation::Intern(terms.iter().map(|term| (*term).to_owned()).collect()));
        Some(self.flush()?)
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
        Ok(self.holders.get_mut().by_shard.iter().map(|(changes, _)| *changes).sum())
    }

    fn memory(&self) -> usize {
        self.slot.cluster.settings.memory
    }
}

impl Intake for Write {
    fn intern(&self, terms: &[&str]) -> Result<Vec<TermId>> {
        let numbers: Vec<usize> = terms.iter().map(|term| self.slot.base.snapshot.shard_of(term)).collect();
        let places = |shards: Shards| {
            numbers.iter().enumerate().filter(move |(_, number)| shards.has(**number)).map(|(place, _)| place)
        };
        let steps = |shards| {
            Ok(vec![Operation::BulkIntern(places(shards).map(|place| terms[place].to_owned()).collect())]
                .to_packet()?
                .into())
        };
        let mut ids = vec![TermId::NONE; terms.len()];
        for (shards, stepped) in if terms.is_empty() { Vec::new() } else { self.send(steps)? } {
            places(shards).zip(stepped.ids).for_each(|(place, id)| ids[place] = id);
        }
        Ok(ids)
    }

    fn add(&self, quads: &[[TermId; 4]]) -> Result<()> {
        self.graphs.lock().extend(quads.chunk_by(|a, b| a[3] == b[3]).map(|same| same[0][3]));
        let steps = |shards: Shards| {
            let mut own = Vec::with_capacity(quads.len());
            own.extend(quads.iter().filter(|quad| shards.owns(quad[0])));
            Ok(vec![Operation::BulkInsert(PackedQuads::of(&own))].to_packet()?.into())
        };
        self.send(steps).map(drop)
    }
}

impl Transact for Write {
    fn target(&mut self) -> &mut dyn Target {
        self
    }

    fn peers(&self) -> Option<Arc<dyn Peers>> {
        self.view.clone().filter(|_| self.slot.base.snapshot.held() != Shards::ALL).map(|view| view as _)
    }

    fn commit(mut self: Box<Self>) -> Result<Changes> {
        let (changes, tag) = (self.changes()?, self.slot.tag);
        if !self.is_begun {
            return Ok(changes);
        }
        let terms = Some(self.holders.get_mut().by_shard.iter().map(|(_, terms)| terms).sum());
        let mut commit = Commit { request: self.request, changes, terms, ..self.slot.blank_commit() };
        if let Some(steps) = self.logged.take().filter(|_| !self.holders.get_mut().is_large) {
            commit.body = Body::Logged(steps.to_packet()?.into());
        } else {
            self.on_holders(|node, _| {
                Ok(self.slot.cluster.send(node, move |peer, context| async move { peer.stage(context, tag).await }))
            })?;
            let map = self.holders.get_mut().map.clone();
            (commit.body, commit.map) = (Body::Staged(map.holders().map(|(node, _)| node).collect()), Some(map));
        }
        let (runtime, slot) = (self.slot.cluster.runtime.clone(), self.slot);
        let outcome =
            Pending::spawn(&runtime, async move { Ok(slot.commit(commit).await) }).wait(&Cancellation::default());
        outcome.map_err(|cause| ErrorKind::InDoubt(cause.to_string()))?.map(|()| changes)
    }
}
