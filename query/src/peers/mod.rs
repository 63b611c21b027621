//! The other nodes of a cluster, as a query sees them: the way to reach them, and the messages.
//!
//! A node sends another a [`task`], which that one runs on some of its shards (see [`crate::serve`]), and streams
//! [`page`]s of rows back. A [`selection`] is the task that fills a replica.

pub(crate) mod page;
pub(crate) mod selection;
pub(crate) mod task;

use std::sync::atomic::AtomicU64;

use tropism_storage::{RowChange, Shards, TermId, Version};

use crate::cancellation::Cancellation;
use crate::error::Result;

/// Reaches the nodes that hold the shards which a snapshot lacks, at that snapshot's version.
pub trait Peers: Send + Sync {
    /// Divides shards among as few live holders as it can.
    fn cover(&self, shards: Shards) -> tropism_storage::Result<Vec<(u64, Shards)>>;

    /// Has a node serve `task`, which is a [`crate::Task`]. This does not wait. Dropping the result cancels the task.
    fn start(&self, node: u64, task: Vec<u8>, cancellation: &Cancellation) -> Box<dyn Packets>;

    /// Whether each task is answered whole and at once, or else refused, as a small query wants. A node that is asked
    /// in this way knows every kind of task.
    fn is_direct(&self) -> bool {
        false
    }

    /// The rows of a predicate, on any shard, that the commits after `version` have named, each as it is now and with
    /// its subject as the key. `None` if one of those commits was large, or is no longer remembered.
    fn changes_since(&self, version: Version, predicate: TermId) -> Option<Vec<RowChange>>;
}

/// What a task writes, as it is asked for.
pub trait Packets {
    /// The next packet, or `None` once the task has succeeded.
    fn next(&mut self) -> Result<Option<Vec<u8>>>;
}

/// The bytes that one step of a plan has moved.
#[derive(Default)]
pub(crate) struct Traffic {
    /// Its own tasks and their answers.
    pub own: AtomicU64,
    /// What the nodes that ran those exchanged in turn.
    pub further: AtomicU64,
}

/// Where a task writes the packets of its answer.
pub(crate) type PacketSink<'a> = &'a mut dyn FnMut(Vec<u8>) -> Result<()>;
