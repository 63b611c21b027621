//! One state of the whole store, as this node can read it.

use std::sync::Arc;

use tropism_query::{Cancellation, Options, Packets, Peers};
use tropism_storage::{Change, ForeignTerms, IdSet, Operation, Result, Shards, Snapshot, Target, TermId, Version};

use crate::link::Link;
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
        Ok(self.read_at(self.latest()?))
    }

    pub(crate) fn read_at(self: &Arc<Self>, kept: Arc<Kept>) -> Read {
        // A merge replaces the latest snapshot by one of the same version, and the derived tables follow that one.
        let own = Some(self.replica.store.snapshot()).filter(|latest| latest.version() == kept.version);
        let own = own.unwrap_or_else(|| Arc::clone(&kept.snapshot));
        Read {
            view: Arc::new(View { cluster: Arc::clone(self), at: At::Committed(kept.version), kept, holders: None }),
            own,
        }
    }

    /// The holders that are fit to be asked for `wanted`. One that lags is among them only if it has to be.
    pub(crate) fn live(&self, map: &ShardMap, wanted: Shards) -> Reply<ShardMap> {
        let passing =
            [Link::is_current, Link::is_up].into_iter().map(|test| map.only(|node| self.links.is(node, test)));
        let mut missing = wanted;
        for live in passing {
            missing = live.missing() & wanted;
            if missing.is_empty() {
                return Ok(live);
            }
        }
        let holders = map.holders().filter(|(_, held)| !(*held & missing).is_empty());
        let causes: Vec<String> = holders
            .map(|(node, _)| self.links.get(node).map_or_else(|fault| fault, |link| link.fault()).to_string())
            .collect();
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
        self.view.complete(&self.own).map(Arc::new)
    }

    /// Fails unless every shard has a live copy.
    pub fn check_whole(&self) -> Result<()> {
        self.view.cover(Shards::ALL).map(drop)
    }
}

impl View {
    /// This node's part, with the other nodes' terms, and with the graphs if it holds no shard to know them from.
    pub(crate) fn complete(self: &Arc<Self>, own: &Snapshot) -> Result<Snapshot> {
        let mut own = own.clone();
        if own.held().is_empty() {
            let (at, mut draft) = (self.at, self.cluster.replica.store.draft(&own));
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
        let live = self.cluster.live(self.holders.as_ref().unwrap_or(&self.kept.map), shards)?;
        // Each node prefers the one after it, which spreads the work and keeps the others' caches warm.
        Ok(live.cover(shards, live.holders().take_while(|(node, _)| *node <= self.cluster.id).count() + 1))
    }

    fn start(&self, node: u64, task: Vec<u8>, cancellation: &Cancellation) -> Box<dyn Packets> {
        let job = Job::Task(task.into(), cancellation.remaining());
        Box::new(Incoming::start(&self.cluster.runtime, self.cluster.links.get(node), self.at, job, cancellation))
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
        let (new, at): (Vec<usize>, _) = ((0..terms.len()).filter(|place| ids[*place].is_none()).collect(), self.at);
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
