//! The state that all nodes derive from the log's commands.
//!
//! It is in Raft's snapshot in bincode, which names nothing, so a release may add no field.

use std::collections::{BTreeSet, VecDeque};

use serde::{Deserialize, Serialize};
use tropism_storage::{ChangeCounts, MAX_RECEIPTS, Receipt, RequestId, Result, Shards, Version};

use crate::metadata::command::{Bootstrap, CommitCommand, RaftCommand};
use crate::metadata::shard_map::ShardMap;
use crate::node_id::NodeId;

/// A write outlives the loss of any one disk once this many disks have it.
pub(crate) const DURABLE_COPIES: usize = 2;

/// What every node knows of the cluster, as of some entry of the log.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct ClusterMetadata {
    /// The copies of each shard. It is zero until the cluster is bootstrapped.
    pub replicas: usize,
    /// The latest committed version.
    pub version: Version,
    pub map: ShardMap,
    pub quads: u64,
    pub terms: u64,
    /// The nodes that are leaving or have left.
    pub leaving: BTreeSet<NodeId>,
    /// Every holder has the log up to this index.
    pub purge_floor: u64,
    /// Of the latest commits, newest first. They let a request be sent again and still count once.
    receipts: VecDeque<Receipt>,
}

/// The version that a command makes, and who holds its shards.
pub(crate) struct NextVersion {
    pub version: Version,
    pub map: ShardMap,
}

impl ClusterMetadata {
    /// Whether the first node has brought its store in.
    pub(crate) fn is_bootstrapped(&self) -> bool {
        self.replicas > 0
    }

    /// The copies below which a shard is not as safe as was promised: two, or one if only one was asked for.
    pub(crate) fn required_copies(&self) -> usize {
        self.replicas.clamp(1, DURABLE_COPIES)
    }

    /// The new version and its map, if a command that is logged in `term` makes one.
    pub(crate) fn next_version(&self, command: &RaftCommand, term: u64) -> Option<NextVersion> {
        match command {
            RaftCommand::Bootstrap(bootstrap) if !self.is_bootstrapped() => Some(NextVersion {
                version: bootstrap.version,
                map: [(bootstrap.node, Shards::ALL)].into_iter().collect(),
            }),
            // This rule is what serializes writes. It voids a commit that another has overtaken, and one whose lease
            // came from the leader of an earlier term.
            RaftCommand::Commit(commit) if commit.base == self.version && commit.lease_term() == term => {
                Some(NextVersion {
                    version: self.version.next(),
                    map: commit.map.as_ref().unwrap_or(&self.map).clone(),
                })
            }
            _ => None,
        }
    }

    /// Returns false if the command is void.
    pub(crate) fn apply(&mut self, command: &RaftCommand, term: u64) -> bool {
        match (command, self.next_version(command, term)) {
            (RaftCommand::Leave(node), _) => _ = self.leaving.insert(*node),
            (RaftCommand::PurgeFloor(floor), _) => self.purge_floor = self.purge_floor.max(*floor),
            (RaftCommand::Receipts(receipts), _) if !self.is_bootstrapped() => {
                self.receipts = receipts.iter().rev().copied().collect()
            }
            // A second bootstrap is void, and so is a commit that makes no version.
            (RaftCommand::Receipts(_), _) | (_, None) => return false,
            (&RaftCommand::Bootstrap(Bootstrap { replicas, quads, terms, .. }), Some(NextVersion { version, map })) => {
                self.replicas = replicas;
                self.version = version;
                self.map = map;
                self.quads = quads;
                self.terms = terms;
            }
            (
                &RaftCommand::Commit(CommitCommand { request, changes, terms, .. }),
                Some(NextVersion { version, map }),
            ) => {
                self.version = version;
                self.map = map;
                self.terms = terms.unwrap_or(self.terms);
                self.quads = (self.quads + changes.added).saturating_sub(changes.removed);
                self.receipts.truncate(MAX_RECEIPTS - 1);
                self.receipts.push_front(Receipt { request, changes });
            }
        }
        true
    }

    /// Oldest first.
    pub(crate) fn receipts(&self) -> Vec<Receipt> {
        self.receipts.iter().rev().copied().collect()
    }

    /// What a recent request did, if it was committed. It fails if its key was used for another.
    pub(crate) fn committed_changes(&self, request: RequestId) -> Result<Option<ChangeCounts>> {
        self.receipts
            .iter()
            .find(|receipt| request.has_key_of(receipt))
            .map(|receipt| request.redeem(receipt))
            .transpose()
    }
}

#[cfg(test)]
mod tests {
    use tropism_storage::AttemptId;

    use super::*;
    use crate::metadata::command::CommitBody;

    #[test]
    fn a_commit_counts_only_on_its_own_base_and_in_its_own_term() {
        let mut metadata = ClusterMetadata::default();
        let bootstrap =
            RaftCommand::Bootstrap(Bootstrap { node: 1, replicas: 2, version: Version(5), quads: 10, terms: 3 });
        let changes = ChangeCounts { added: 2, removed: 1 };
        let body = CommitBody::Staged(Vec::new());
        let commit = RaftCommand::Commit(CommitCommand {
            tag: AttemptId { term: 7, sequence: 1 },
            base: Version(5),
            request: 9 << 64,
            body,
            map: None,
            changes,
            terms: None,
        });
        let outcomes = [(&bootstrap, 1), (&commit, 8), (&commit, 7), (&commit, 7), (&bootstrap, 7)]
            .map(|(command, term)| metadata.apply(command, term));
        assert_eq!(outcomes, [true, false, true, false, false]);
        let committed_changes =
            |key: u128| metadata.committed_changes(RequestId { key: key << 64, body: None }).unwrap();
        assert_eq!(
            (metadata.version, metadata.quads, committed_changes(9), committed_changes(8)),
            (Version(6), 11, Some(changes), None)
        );
    }
}
