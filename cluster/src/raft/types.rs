//! openraft's generic types, as this crate fills them in. The answer to a command is whether it counted.

use openraft::BasicNode;
use openraft::type_config::alias;

use crate::metadata::command::RaftCommand;
use crate::node_id::NodeId;

openraft::declare_raft_types!(pub(crate) RaftTypes: D = RaftCommand, R = bool, NodeId = NodeId, Node = BasicNode);

pub(crate) type RaftEntry = alias::EntryOf<RaftTypes>;
pub(crate) type LogId = alias::LogIdOf<RaftTypes>;
pub(crate) type Vote = alias::VoteOf<RaftTypes>;
pub(crate) type RaftMembership = alias::StoredMembershipOf<RaftTypes>;
pub(crate) type SnapshotMeta = alias::SnapshotMetaOf<RaftTypes>;
pub(crate) type RaftSnapshot = alias::SnapshotOf<RaftTypes, Vec<u8>>;
