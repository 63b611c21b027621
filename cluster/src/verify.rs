//! Checks every member's store, and compares the copies of each shard.

use std::collections::BTreeMap;

use tropism_query::Cancellation;
use tropism_storage::{Result, Shards, Verified};

use crate::map::ShardMap;
use crate::{Cluster, NodeId};

/// For each pair of holders that disagree, the shards in which they do.
fn differences(map: &ShardMap, digests: &BTreeMap<NodeId, Vec<u64>>, count: usize) -> Vec<(NodeId, NodeId, Shards)> {
    let mut found = Vec::new();
    for (&node, own) in digests {
        for (&other, theirs) in digests {
            let common = (map.of(node) & map.of(other)).numbers(count);
            let differing = common.filter(|number| own.get(*number) != theirs.get(*number));
            let shards: Shards = differing.map(|number| Shards::one(number, count)).collect();
            found.extend((!shards.is_empty()).then_some((node, other, shards)));
        }
    }
    found
}

impl Cluster {
    /// Blocks until each member has been checked or is found to be down. One that finds damage asks to be repaired.
    pub fn verify(&self, cancellation: &Cancellation) -> Vec<(u64, Result<Verified>)> {
        let start = |node| (node, self.send(node, |peer, context| async move { peer.verify(context).await }));
        let calls: Vec<_> = self.nodes().into_keys().map(start).collect();
        let mut found: BTreeMap<NodeId, Result<Verified>> =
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
        found: &BTreeMap<NodeId, Result<Verified>>,
        cancellation: &Cancellation,
    ) -> Vec<(NodeId, String)> {
        let latest = match self.latest() {
            Ok(latest) => latest,
            Err(fault) => return vec![(self.id, format!("the copies were not compared: {fault}"))],
        };
        let version = latest.version;
        let sound = latest.map.only(|node| matches!(found.get(&node), Some(Ok(verified)) if !verified.is_data_damaged));
        let start = |(node, _)| {
            (node, self.send(node, move |peer, context| async move { peer.digests(context, version).await }))
        };
        let mut digests = BTreeMap::new();
        let mut problems = Vec::new();
        for (node, call) in sound.holders().map(start).collect::<Vec<_>>() {
            match call.wait(cancellation) {
                Ok(own) => _ = digests.insert(node, own),
                Err(fault) => problems.push((node, format!("its copies were not compared: {fault}"))),
            }
        }
        let count = self.shards();
        for (node, other, shards) in differences(&sound, &digests, count) {
            problems.push((
                node,
                format!("its copy of shards {} differs from that of node {other}", shards.display(count)),
            ));
        }
        problems
    }
}
