//! What the Raft log carries.
//!
//! These types are on disk in bincode, which names nothing. A release may add variants at the end, and no field. They
//! are also on the wire, where the names of their fields and variants count.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tropism_storage::{AttemptId, ChangeCounts, Receipt, Version};

use crate::metadata::shard_map::ShardMap;
use crate::node_id::NodeId;

/// What an entry of the Raft log asks of the state machine.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum RaftCommand {
    /// The first node brings its store in.
    #[serde(rename = "Found")]
    Bootstrap(Bootstrap),
    /// A write, or a change of the shard map.
    Commit(CommitCommand),
    /// A node is to give up its shards and its membership.
    Leave(NodeId),
    /// Every holder has the log up to this index, so any node may purge it.
    #[serde(rename = "Floor")]
    PurgeFloor(u64),
    /// Before `Bootstrap`, the first node brings in the receipts of its own writes, oldest first.
    Receipts(Vec<Receipt>),
}

/// The first node's store as it was when the cluster began.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Bootstrap {
    pub node: NodeId,
    pub replicas: usize,
    pub version: Version,
    pub quads: u64,
    pub terms: u64,
}

/// The version after `base`. It is void unless `base` is the latest, and it is logged in the term that its tag names.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct CommitCommand {
    /// Names the write lease under which it was made.
    pub tag: AttemptId,
    pub base: Version,
    /// See [`tropism_storage::RequestId::packed`].
    pub request: u128,
    pub body: CommitBody,
    /// The new shard map, if it moves shards.
    pub map: Option<ShardMap>,
    pub changes: ChangeCounts,
    /// The terms in the dictionary afterwards, if that can have changed.
    pub terms: Option<u64>,
}

/// Where a holder gets the new version from.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum CommitBody {
    /// A list of operations, for each holder to apply.
    Logged(Bytes),
    /// These nodes have the new version on disk already. Nothing changes for the other holders.
    Staged(Vec<NodeId>),
    /// The `staged` nodes have the new version on disk already. The other holders get its steps from the `keepers`.
    Handoff { staged: Vec<NodeId>, keepers: Vec<NodeId> },
}

impl CommitBody {
    pub(crate) fn is_staged_on(&self, node: NodeId) -> bool {
        matches!(self, Self::Staged(staged) | Self::Handoff { staged, .. } if staged.contains(&node))
    }
}

impl CommitCommand {
    /// The term of the leader that granted its lease.
    pub(crate) fn lease_term(&self) -> u64 {
        self.tag.term
    }

    /// The name under which its steps are kept, if they were handed off.
    pub(crate) fn handoff(&self) -> HandoffId {
        HandoffId { version: self.base.next(), tag: self.tag }
    }
}

impl std::fmt::Display for RaftCommand {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Commit(commit) => write!(f, "the commit after version {}", commit.base),
            Self::Receipts(receipts) => write!(f, "{} receipts", receipts.len()),
            small => write!(f, "{small:?}"),
        }
    }
}

/// Names the steps of one attempt at a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct HandoffId {
    /// The version that the write makes.
    pub version: Version,
    pub tag: AttemptId,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn commands_have_their_released_names_on_the_wire() {
        let bootstrap = Bootstrap { node: 1, replicas: 2, version: Version(5), quads: 10, terms: 3 };
        for (command, name) in [(RaftCommand::Bootstrap(bootstrap), "Found"), (RaftCommand::PurgeFloor(1), "Floor")] {
            assert!(serde_json::to_value(command).unwrap().get(name).is_some(), "{name}");
        }
    }
}
