//! The name of a node.

/// A node's number, which it picks at random when it joins.
pub(crate) type NodeId = u64;

/// It has six digits, so that an operator can type it and the tag of a write lease has room for it.
pub(crate) fn random_node_id() -> NodeId {
    fastrand::u64(100_000..1_000_000)
}
