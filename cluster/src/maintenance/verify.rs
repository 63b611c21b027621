//! Checks every member's store, and compares the copies of each shard by their digests.

use std::collections::BTreeMap;
use std::sync::Arc;

use tropism_query::Cancellation;
use tropism_storage::{Result, Shards, VerifyReport};

use crate::consensus::applied_versions::AppliedVersions;
use crate::consensus::handle::Consensus;
use crate::metadata::shard_map::ShardMap;
use crate::node_id::NodeId;
use crate::transport::links::PeerLinks;
use crate::transport::local_node::LocalNode;

/// The shards in which the copies of two holders disagree.
struct CopyMismatch {
    node: NodeId,
    other: NodeId,
    shards: Shards,
}

/// For each pair of holders that disagree, the shards in which they do. A pair is listed once for each of the two.
fn differences(map: &ShardMap, digests: &BTreeMap<NodeId, Vec<u64>>, count: usize) -> Vec<CopyMismatch> {
    let mut found = Vec::new();
    for (&node, own) in digests {
        for (&other, theirs) in digests {
            let common = (map.of(node) & map.of(other)).numbers(count);
            let differing = common.filter(|number| own.get(*number) != theirs.get(*number));
            let shards: Shards = differing.map(|number| Shards::one(number, count)).collect();
            if !shards.is_empty() {
                found.push(CopyMismatch { node, other, shards });
            }
        }
    }
    found
}

/// Does the work of `tropism verify`.
pub(crate) struct ClusterVerifier {
    local: Arc<LocalNode>,
    consensus: Arc<Consensus>,
    links: Arc<PeerLinks>,
    versions: Arc<AppliedVersions>,
}

impl ClusterVerifier {
    pub(crate) fn new(consensus: &Arc<Consensus>, links: &Arc<PeerLinks>, versions: &Arc<AppliedVersions>) -> Self {
        Self {
            local: Arc::clone(&links.local),
            consensus: Arc::clone(consensus),
            links: Arc::clone(links),
            versions: Arc::clone(versions),
        }
    }

    /// Blocks until each member has been checked or is found to be down. One that finds damage asks to be repaired.
    pub(crate) fn verify(&self, cancellation: &Cancellation) -> Vec<(u64, Result<VerifyReport>)> {
        let start =
            |node| (node, self.links.start_call(node, |peer, context| async move { peer.verify(context).await }));
        // All the calls are started before any is waited for, so the nodes check their stores side by side.
        let calls: Vec<_> = self.consensus.members().into_keys().map(start).collect();
        let mut found: BTreeMap<NodeId, Result<VerifyReport>> =
            calls.into_iter().map(|(node, call)| (node, call.wait(cancellation).map_err(Into::into))).collect();
        for (node, problem) in self.compare_copies(&found, cancellation) {
            if let Some(Ok(verified)) = found.get_mut(&node) {
                verified.problems.push(problem);
            }
        }
        found.into_iter().collect()
    }

    /// Compares one version on the holders that are sound in themselves.
    fn compare_copies(
        &self,
        found: &BTreeMap<NodeId, Result<VerifyReport>>,
        cancellation: &Cancellation,
    ) -> Vec<(NodeId, String)> {
        let latest = match self.versions.latest() {
            Ok(latest) => latest,
            Err(error) => return vec![(self.local.id, format!("the copies were not compared: {error}"))],
        };
        let version = latest.version;
        let sound = latest.map.only(|node| matches!(found.get(&node), Some(Ok(verified)) if !verified.is_data_damaged));
        let start = |(node, _)| {
            (
                node,
                self.links.start_call(node, move |peer, context| async move { peer.digests(context, version).await }),
            )
        };
        let mut digests = BTreeMap::new();
        let mut problems = Vec::new();
        for (node, call) in sound.holders().map(start).collect::<Vec<_>>() {
            match call.wait(cancellation) {
                Ok(own) => _ = digests.insert(node, own),
                Err(error) => problems.push((node, format!("its copies were not compared: {error}"))),
            }
        }
        let count = self.local.machine.shard_count();
        for CopyMismatch { node, other, shards } in differences(&sound, &digests, count) {
            problems.push((
                node,
                format!("its copy of shards {} differs from that of node {other}", shards.display(count)),
            ));
        }
        problems
    }
}
