//! How a query reaches the shards that this node lacks: it sends tasks to their holders, and asks those for terms.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use tropism_query::{Cancellation, ChangeLog, Packets, Peers};
use tropism_storage::{
    IdSet, Operation, RemoteTerms, Result, RowChange, Shards, Snapshot, TermId, Version, WriteTarget,
};

use crate::error::{PeerError, PeerResult};
use crate::metadata::shard_map::ShardMap;
use crate::node_id::NodeId;
use crate::read::routing::live_holders;
use crate::read::term_cache::TermIdCache;
use crate::store::versions::RetainedVersion;
use crate::transport::direct::{DirectCall, DirectCaller};
use crate::transport::links::PeerLinks;
use crate::transport::messages::{DirectAnswer, DirectRequest, ReadPoint, StreamJob};
use crate::transport::pending_call::PendingCall;

/// The way to the other nodes' shards, as of one version or one open write.
pub(crate) struct RemoteShards {
    pub(super) links: Arc<PeerLinks>,
    pub(super) term_ids: Arc<TermIdCache>,
    /// The version that is read, or that the open write follows.
    pub(super) retained: Arc<RetainedVersion>,
    pub(super) at: ReadPoint,
    /// For an open write, the nodes that take part in it.
    pub(super) holders: Option<ShardMap>,
    /// For a small query, which is always of a committed version.
    pub(super) direct: Option<Arc<DirectCaller>>,
    /// A small query is too short for the nodes' health to matter twice, so it keeps the first view of that.
    pub(super) first_live: OnceLock<PeerResult<ShardMap>>,
}

/// Waits for the answer to a call that is under way.
type Awaited<'a, T> = Box<dyn FnOnce() -> PeerResult<Vec<T>> + 'a>;

fn awaited<T: Send + 'static>(call: PendingCall<Vec<T>>) -> Awaited<'static, T> {
    Box::new(move || call.wait(&Cancellation::default()))
}

fn call_directly<'a, T: 'a>(
    caller: &'a DirectCaller,
    node: NodeId,
    request: DirectRequest,
    pick: fn(DirectAnswer) -> Vec<T>,
) -> Awaited<'a, T> {
    let call = caller.send(node, &request);
    Box::new(move || caller.wait(call?).map(pick))
}

/// The answer to a task that was sent by a direct call.
struct DirectPackets {
    caller: Arc<DirectCaller>,
    /// `None` once it has been waited for.
    call: Option<PeerResult<DirectCall>>,
    arrived: std::vec::IntoIter<Bytes>,
}

impl Packets for DirectPackets {
    fn next(&mut self) -> tropism_query::Result<Option<Vec<u8>>> {
        if let Some(call) = self.call.take() {
            self.arrived = self.caller.wait(call?)?.packets.into_iter();
        }
        Ok(self.arrived.next().map(Into::into))
    }
}

impl RemoteShards {
    /// This node's part, with the other nodes' terms, and with the graphs if it holds no shard to know them from.
    pub(crate) fn complete(self: &Arc<Self>, own: &Snapshot) -> Result<Snapshot> {
        let mut own = own.clone();
        if own.held().is_empty() {
            let at = self.at;
            let mut draft = self.links.local.machine.store.draft(&own);
            // Every shard lists the graphs, so any one will do.
            for (node, _) in self.cover(Shards::one(0, own.shards()))? {
                let graphs =
                    self.links.start_call(node, move |peer, context| async move { peer.graphs(context, at).await });
                draft.apply(Operation::Create(graphs.wait(&Cancellation::default())?))?;
            }
            own = draft.snapshot()?;
        }
        Ok(own.with_remote_terms(self.clone()))
    }

    /// Asks each holder about its part of `items`, whose shards `shard` tells, and puts the answers in their order.
    fn scatter_gather<'a, I, T: Clone + Default>(
        &self,
        items: &[I],
        shard: impl Fn(&I) -> usize,
        ask: impl Fn(NodeId, Vec<&I>) -> Awaited<'a, T>,
    ) -> Result<Vec<T>> {
        let count = self.retained.snapshot.shards();
        let holders = self.cover(items.iter().map(|item| Shards::one(shard(item), count)).collect())?;
        let start = |(node, shards): (NodeId, Shards)| {
            let (indices, own): (Vec<usize>, _) =
                items.iter().enumerate().filter(|(_, item)| shards.has(shard(item))).unzip();
            (indices, ask(node, own))
        };
        let mut answers = vec![T::default(); items.len()];
        // All the calls are started before any is waited for.
        let calls: Vec<_> = holders.into_iter().map(start).collect();
        for (indices, call) in calls {
            for (index, answer) in indices.into_iter().zip(call()?) {
                answers[index] = answer;
            }
        }
        Ok(answers)
    }
}

impl Peers for RemoteShards {
    fn cover(&self, shards: Shards) -> Result<Vec<(u64, Shards)>> {
        let map = self.holders.as_ref().unwrap_or(&self.retained.map);
        let live = |wanted| live_holders(&self.links, map, self.retained.version, wanted);
        // Each node prefers the one after it, which spreads the work and keeps the others' caches warm.
        let cover = |live: &ShardMap| {
            live.cover(shards, live.holders().take_while(|(node, _)| *node <= self.links.local.id).count() + 1)
        };
        if self.is_direct()
            && let Ok(live) = self.first_live.get_or_init(|| live(Shards::ALL))
        {
            return Ok(cover(live));
        }
        Ok(cover(&live(shards)?))
    }

    fn start(&self, node: u64, task: Vec<u8>, cancellation: &Cancellation) -> Box<dyn Packets> {
        if let Some(caller) = self.direct.clone() {
            let call = caller.send(node, &DirectRequest::Task { version: self.retained.version, task: task.into() });
            return Box::new(DirectPackets { caller, call: Some(call), arrived: Default::default() });
        }
        let job = StreamJob::Task { at: self.at, task: task.into(), time: cancellation.remaining() };
        Box::new(self.links.start_stream(node, job, cancellation))
    }

    fn is_direct(&self) -> bool {
        self.direct.is_some()
    }

    fn changes_since(&self, version: Version, predicate: TermId) -> Option<Vec<RowChange>> {
        self.links.local.machine.recent_changes.read().between(version, self.version()?, predicate)
    }
}

impl ChangeLog for RemoteShards {
    fn read_version(&self) -> Version {
        self.retained.version
    }

    fn unchanged_since(&self, predicate: TermId) -> Version {
        self.links.local.machine.recent_changes.read().unchanged_since(predicate, self.retained.version)
    }
}

impl RemoteTerms for RemoteShards {
    fn find(&self, terms: &[(usize, &str)]) -> Result<Vec<TermId>> {
        let shard_at = |index: &usize| {
            let (shard, _) = terms[*index];
            shard
        };
        let term_at = |index: &usize| {
            let (_, term) = terms[*index];
            term
        };
        let mut ids = self.term_ids.get_all(terms.iter().map(|(_, term)| *term), &self.retained);
        let unknown: Vec<usize> = (0..terms.len()).filter(|index| ids[*index].is_none()).collect();
        let at = self.at;
        let found = self.scatter_gather(&unknown, shard_at, |node, indices| {
            let terms = indices.into_iter().map(|index| term_at(index).to_owned()).collect();
            if let Some(caller) = &self.direct {
                let request = DirectRequest::FindTerms { version: self.retained.version, terms };
                return call_directly(caller, node, request, |answer| answer.ids);
            }
            awaited(
                self.links
                    .start_call(node, move |peer, context| async move { peer.find_terms(context, at, terms).await }),
            )
        })?;
        for (index, id) in unknown.into_iter().zip(found).filter(|(_, id)| !id.is_none()) {
            ids[index] = id;
            // An open write may be aborted, and its ids given to other terms.
            if self.version().is_some() {
                self.term_ids.insert(term_at(&index), id, &self.retained);
            }
        }
        Ok(ids)
    }

    fn pages(&self, ids: &[TermId]) -> Result<Vec<Vec<u8>>> {
        let at = self.at;
        let pages = self.scatter_gather(
            ids,
            // The low bits of an id are its shard's number.
            |id| id.bits() as usize,
            |node, ids| {
                let ids = ids.into_iter().copied().collect();
                if let Some(caller) = &self.direct {
                    let request = DirectRequest::TermPages { version: self.retained.version, ids };
                    return call_directly(caller, node, request, |answer| answer.packets);
                }
                awaited(
                    self.links
                        .start_call(node, move |peer, context| async move { peer.term_pages(context, at, ids).await }),
                )
            },
        )?;
        metrics::counter!("tropism_term_bytes_total").increment(pages.iter().map(|page| page.len() as u64).sum());
        Ok(pages.into_iter().map(Into::into).collect())
    }

    fn version(&self) -> Option<Version> {
        if let ReadPoint::Committed(version) = self.at { Some(version) } else { None }
    }

    fn era(&self) -> u64 {
        self.retained.era
    }

    fn used(&self, shards: Shards) -> Result<Vec<IdSet>> {
        let at = self.at;
        let ask = |(node, _)| {
            let asked =
                self.links.start_call(node, move |peer, context| async move { peer.used_terms(context, at).await });
            let set = IdSet::from_bytes(&asked.wait(&Cancellation::default())?);
            Ok(set.ok_or_else(|| PeerError::Failed("it sent a malformed set of terms".into()))?)
        };
        self.cover(shards)?.into_iter().map(ask).collect()
    }
}
