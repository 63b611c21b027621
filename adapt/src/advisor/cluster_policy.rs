//! The hooks for a kind whose tables the nodes of a cluster must agree on.

use std::sync::Arc;

use parking_lot::Mutex;
use tropism_query::QueryReport;
use tropism_storage::{Result, WireFormat};

use super::environment::Environment;
use super::manager::TableManager;
use super::request::{BuildRequest, Built, Steering};
use super::rounds::Advisor;
use crate::cluster::Roster;
use crate::info::{ShapeInfo, TableInfo};
use crate::kind::Definition;

/// Makes a node's cluster policy.
pub(crate) type StartClusterPolicy = fn(&Arc<Environment>) -> Box<dyn ClusterPolicy>;

/// Chooses one kind's tables together with the other nodes. A kind whose tables each node chooses alone needs none.
pub(crate) trait ClusterPolicy: Send + Sync {
    /// The name of its kind, which its messages are addressed to.
    fn kind(&self) -> &'static str;

    /// Takes in a finished query, on the advisor's thread.
    fn observe(&self, report: &QueryReport);

    /// Whether the advisor should start its next round with no pause.
    fn has_work(&self) -> bool;

    /// Forgets that work after a round has failed, so that the advisor does not spin on it.
    fn abandon_work(&self);

    /// Its part of each round.
    fn round(&self, manager: &mut TableManager) -> Result<()>;

    /// Answers a message from the same kind's [`Messenger`] on some node. It may block.
    fn answer(&self, message: &[u8], roster: &Roster, advisor: &Mutex<Advisor>) -> Result<Vec<u8>>;

    /// Has all nodes build the tables for patterns that are spread over the cluster, for an operator.
    fn build_requested(&self, request: &BuildRequest) -> Result<Built>;

    /// An operator has pinned, unpinned or dropped a table, of any kind, on this node.
    fn steered(&self, definition: &Definition, steering: Steering) -> Result<()>;

    /// Adds what the other nodes know to the listing of its kind's tables.
    fn describe(&self, tables: &mut [TableInfo]) -> Result<()>;

    /// The shapes that it knows of in the whole cluster.
    fn shapes(&self) -> Result<Vec<ShapeInfo>>;
}

/// One node's answer to a message.
pub(crate) struct NodeAnswer<T> {
    pub node: u64,
    pub answer: T,
}

/// Sends messages to one kind's cluster policy on other nodes.
pub(crate) struct Messenger {
    environment: Arc<Environment>,
    kind: &'static str,
}

/// The message in an envelope, if it is for `kind`. An envelope is the kind's name, a zero byte and the message.
pub(crate) fn open_envelope<'a>(envelope: &'a [u8], kind: &str) -> Option<&'a [u8]> {
    envelope.strip_prefix(kind.as_bytes())?.strip_prefix(&[0])
}

impl Messenger {
    pub(crate) fn new(environment: &Arc<Environment>, kind: &'static str) -> Self {
        Self { environment: Arc::clone(environment), kind }
    }

    fn envelope(&self, message: &impl WireFormat) -> Result<Vec<u8>> {
        Ok([self.kind.as_bytes(), &[0], &message.to_wire()?].concat())
    }

    /// It waits for no answer, and the message may be lost.
    pub(crate) fn tell(&self, nodes: &[u64], message: &impl WireFormat) -> Result<()> {
        if let Some(cluster) = self.environment.cluster.get() {
            cluster.tell(nodes, self.envelope(message)?);
        }
        Ok(())
    }

    /// The answers of the nodes that gave one.
    pub(crate) fn ask<T: WireFormat>(&self, nodes: &[u64], message: &impl WireFormat) -> Result<Vec<NodeAnswer<T>>> {
        let Some(cluster) = self.environment.cluster.get() else { return Ok(Vec::new()) };
        let mut answers = Vec::new();
        for (&node, bytes) in nodes.iter().zip(cluster.ask(nodes, self.envelope(message)?)) {
            if let Ok(answer) = bytes.and_then(|bytes| T::from_wire(&bytes)) {
                answers.push(NodeAnswer { node, answer });
            }
        }
        Ok(answers)
    }
}
