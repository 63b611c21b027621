//! One state of the whole store, as this node can read it.

use std::sync::Arc;

use tropism_query::{Cancellation, Options, Packets, Peers};
use tropism_storage::{Change, ForeignTerms, IdSet, Operation, Result, Shards, Snapshot, Target, TermId, Version};

use crate::health::Condition;
use crate::map::ShardMap;
use crate::stream::Incoming;
use crate::versions::Kept;
use crate::wire::{At, Fault, Job, Reply};
use crate::{Cluster, NodeId};

/// Longer terms are not worth remembering the ids of.
const LONGEST_KNOWN: usize = 512;

/// A committed version. Every node keeps it for as long as this lives.
pub struct Read {
    view: Arc<View>,
    own: Arc<Snapshot>,
}

/// The way to the other nodes' shards.
pub(crate) struct View {
    pub cluster: Arc<Cluster>,
    pub kept: Arc<Kept>,
    pub at: At,
    /// For a draft, the nodes that have it.
    pub holders: Option<ShardMap>,
}

impl Cluster {
    /// The latest version that this node has. [`Self::catch_up`] tells whether the cluster has a later one.
    pub fn read(self: &Arc<Self>) -> Result<Read> {
        let mut read = self.read_at(self.latest()?);
        // Its own shards are then read as any others are, from the best copy.
        if !self.is_store_sound() || read.version() < self.replica.damage.repaired_at() {
            read.own = Arc::new(read.own.emptied());
        }
        Ok(read)
    }

    /// This node's own shards, for a node that takes it to have them.
    pub(crate) async fn held_at(&self, version: Version) -> Reply<Arc<Kept>> {
        let kept = self.version(version).await?;
        let stale = || Fault::Unavailable(format!("the store of node {} is waiting to be repaired", self.id));
        (kept.snapshot.held() == kept.map.of(self.id)).then_some(kept).ok_or_else(stale)
    }

    pub(crate) fn read_at(self: &Arc<Self>, kept: Arc<Kept>) -> Read {
        // A merge replaces the latest snapshot by one of the same version, and the derived tables follow that one.
        let is_same =
            |latest: &Arc<Snapshot>| latest.version() == kept.version && latest.held() == kept.snapshot.held();
        let own = Some(self.replica.store.snapshot()).filter(is_same).unwrap_or_else(|| Arc::clone(&kept.snapshot));
        Read {
            view: Arc::new(View { cluster: Arc::clone(self), at: At::Committed(kept.version), kept, holders: None }),
            own,
        }
    }

    /// The holders to ask for `wanted`. One that is not sound is listed only for the shards that no better one has.
    pub(crate) fn live(&self, map: &ShardMap, version: Version, wanted: Shards) -> Reply<ShardMap> {
        let mut holders: Vec<_> =
            map.holders().map(|(node, shards)| (self.links.condition_at(node, version), node, shards)).collect();
        holders.sort_by_key(|(condition, ..)| *condition);
        let mut live = Vec::new();
        let mut missing = wanted;
        for &(condition, node, shards) in holders.iter().filter(|(condition, ..)| *condition < Condition::Stale) {
            live.push((node, if condition == Condition::Sound { shards } else { shards & missing }));
            missing = missing - shards;
        }
        if missing.is_empty() {
            return Ok(live.into_iter().collect());
        }
        let explain = |node: NodeId| match (self.links.condition(node), self.links.get(node)) {
            (Condition::Down, Ok(link)) => link.fault().to_string(),
            _ => format!("node {node} cannot serve ({})", self.links.health(node).cause),
        };
        let absent = holders.iter().filter(|(.., held)| !(*held & missing).is_empty());
        let causes: Vec<String> = absent.map(|(_, node, _)| explain(*node)).collect();
        Err(Fault::Unavailable(format!(
            "shards {} have no live copy: {}",
            missing.display(self.shards()),
            causes.join("; ")
        )))
    }
}

impl Read {
    /// Its version.
    pub fn version(&self) -> Version {
        self.view.kept.version
    }

    /// Whether this node has every shard, and so reads without the others.
    pub fn is_local(&self) -> bool {
        self.own.held() == Shards::ALL
    }

    /// The snapshot to run a query on. It gives `options` the way to the other nodes, and may block.
    pub fn open(&self, options: &mut Options) -> Result<Arc<Snapshot>> {
        if self.is_local() {
            return Ok(Arc::clone(&self.own));
        }
        options.peers = Some(self.view.clone());
        // The derived tables are of the store, which this read may be passing over.
        options
            .derived
            .take_if(|_| self.own.held().is_empty() && !self.view.kept.map.of(self.view.cluster.id).is_empty());
        self.view.complete(&self.own).map(Arc::new)
    }
}

impl View {
    /// This node's part, with the other nodes' terms, and with the graphs if it holds no shard to know them from.
    pub(crate) fn complete(self: &Arc<Self>, own: &Snapshot) -> Result<Snapshot> {
        let mut own = own.clone();
        if own.held().is_empty() {
            let at = self.at;
            let mut draft = self.cluster.replica.store.draft(&own);
            for (node, _) in self.cover(Shards::one(0, own.shards()))? {
                let graphs =
                    self.cluster.send(node, move |peer, context| async move { peer.graphs(context, at).await });
                draft.apply(Operation::Create(graphs.wait(&Cancellation::default())?))?;
            }
            own = draft.snapshot()?;
        }
        Ok(own.with_foreign(self.clone()))
    }

    /// Asks each holder about its part of `items`, whose shards `shard` tells, and puts the answers in their order.
    fn ask_holders<I, T: Clone + Default + Send + 'static>(
        &self,
        items: &[I],
        shard: impl Fn(&I) -> usize,
        ask: impl Fn(NodeId, Vec<&I>) -> crate::stream::Pending<Vec<T>>,
    ) -> Result<Vec<T>> {
        let count = self.kept.snapshot.shards();
        let holders = self.cover(items.iter().map(|item| Shards::one(shard(item), count)).collect())?;
        let start = |(node, shards): (NodeId, Shards)| {
            let (places, own): (Vec<usize>, _) =
                items.iter().enumerate().filter(|(_, item)| shards.has(shard(item))).unzip();
            (places, ask(node, own))
        };
        let mut answers = vec![T::default(); items.len()];
        for (places, pending) in holders.into_iter().map(start).collect::<Vec<_>>() {
            places
                .into_iter()
                .zip(pending.wait(&Cancellation::default())?)
                .for_each(|(place, answer)| answers[place] = answer);
        }
        Ok(answers)
    }
}

impl Peers for View {
    fn cover(&self, shards: Shards) -> Result<Vec<(u64, Shards)>> {
        let live = self.cluster.live(self.holders.as_ref().unwrap_or(&self.kept.map), self.kept.version, shards)?;
        // Each node prefers the one after it, which spreads the work and keeps the others' caches warm.
        Ok(live.cover(shards, live.holders().take_while(|(node, _)| *node <= self.cluster.id).count() + 1))
    }

    fn start(&self, node: u64, task: Vec<u8>, cancellation: &Cancellation) -> Box<dyn Packets> {
        let job = Job::Task { at: self.at, task: task.into(), time: cancellation.remaining() };
        Box::new(Incoming::start(&self.cluster.runtime, self.cluster.links.get(node), job, cancellation))
    }

    fn changes_since(&self, version: Version, predicate: TermId) -> Option<Vec<Change>> {
        self.cluster.replica.journal.read().between(version, self.version()?, predicate)
    }
}

impl ForeignTerms for View {
    fn find(&self, terms: &[(usize, &str)]) -> Result<Vec<TermId>> {
        let mut known = self.cluster.known_terms.lock();
        let mut ids: Vec<TermId> = terms
            .iter()
            .map(|(_, term)| {
                known
                    .get(*term)
                    .filter(|(_, since, era)| *since <= self.kept.version && *era == self.kept.era)
                    .map_or(TermId::NONE, |(id, ..)| *id)
            })
            .collect();
        drop(known);
        let new: Vec<usize> = (0..terms.len()).filter(|place| ids[*place].is_none()).collect();
        let at = self.at;
        let found = self.ask_holders(
            &new,
            |place| terms[*place].0,
            |node, places| {
                let terms = places.into_iter().map(|place| terms[*place].1.to_owned()).collect();
                self.cluster.send(node, move |peer, context| async move { peer.find_terms(context, at, terms).await })
            },
        )?;
        for (place, id) in new.into_iter().zip(found).filter(|(_, id)| !id.is_none()) {
            ids[place] = id;
            if self.version().is_some() && terms[place].1.len() <= LONGEST_KNOWN {
                self.cluster.known_terms.lock().put(terms[place].1.into(), (id, self.kept.version, self.kept.era));
            }
        }
        Ok(ids)
    }

    fn pages(&self, ids: &[TermId]) -> Result<Vec<Vec<u8>>> {
        let at = self.at;
        let pages = self.ask_holders(
            ids,
            |id| id.bits() as usize,
            |node, ids| {
                let ids = ids.into_iter().copied().collect();
                self.cluster.send(node, move |peer, context| async move { peer.term_pages(context, at, ids).await })
            },
        )?;
        metrics::counter!("tropism_term_bytes_total").increment(pages.iter().map(|page| page.len() as u64).sum());
        Ok(pages.into_iter().map(Into::into).collect())
    }

    fn version(&self) -> Option<Version> {
        if let At::Committed(version) = self.at { Some(version) } else { None }
    }

    fn era(&self) -> u64 {
        self.kept.era
    }

    fn used(&self, shards: Shards) -> Result<Vec<IdSet>> {
        let at = self.at;
        let ask = |(node, _)| {
            let asked = self.cluster.send(node, move |peer, context| async move { peer.used_terms(context, at).await });
            let set = IdSet::from_bytes(&asked.wait(&Cancellation::default())?);
            Ok(set.ok_or_else(|| Fault::Failed("it sent a malformed set of terms".into()))?)
        };
        self.cover(shards)?.into_iter().map(ask).collect()
    }
}
