//! The links to all nodes, and the pings that they exchange.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::RwLock;
use tokio_util::sync::CancellationToken;
use tropism_client::rpc::Dialer;
use tropism_storage::Version;

use crate::NodeId;
use crate::health::{Condition, Health, Local};
use crate::link::{Connection, Link};
use crate::seat::Identity;
use crate::wire::{Fault, Impression, PeerClient, Ping, REVISION, Reply};

pub(crate) struct Links {
    pub own: NodeId,
    pub url: String,
    pub cluster: String,
    /// Set once another node has said that this one was removed.
    pub is_gone: AtomicBool,
    pub dialer: Dialer,
    pub local: Arc<Local>,
    links: RwLock<HashMap<NodeId, Arc<Link>>>,
    stopping: CancellationToken,
}

impl Links {
    /// Through `own`, this node calls itself as it calls the others.
    pub(crate) fn new(
        identity: &Identity,
        own: PeerClient,
        dialer: Dialer,
        local: Arc<Local>,
        stopping: CancellationToken,
    ) -> Arc<Self> {
        let connection = Connection::Up { control: own.clone(), data: own };
        let link = Link::new(identity.node, &identity.url, connection, stopping.child_token());
        Arc::new(Self {
            own: identity.node,
            url: identity.url.clone(),
            cluster: identity.cluster.clone(),
            is_gone: false.into(),
            dialer,
            local,
            links: RwLock::new(HashMap::from([(identity.node, Arc::new(link))])),
            stopping,
        })
    }

    /// The link to a node. If there is none yet, it is opened to `url`.
    pub(crate) fn open(self: &Arc<Self>, node: NodeId, url: &str) -> Arc<Link> {
        if let Ok(link) = self.get(node) {
            return link;
        }
        let connect = || {
            let link = Arc::new(Link::new(node, url, Connection::Opening, self.stopping.child_token()));
            let kept = Arc::clone(&link);
            let links = Arc::clone(self);
            tokio::spawn(async move { kept.keep_open(&links).await });
            link
        };
        Arc::clone(self.links.write().entry(node).or_insert_with(connect))
    }

    pub(crate) fn get(&self, node: NodeId) -> Reply<Arc<Link>> {
        let link = self.links.read().get(&node).cloned();
        link.ok_or_else(|| Fault::Unavailable(format!("node {node} is not known here yet")))
    }

    pub(crate) fn others(&self) -> Vec<Arc<Link>> {
        self.links.read().values().filter(|link| link.node != self.own).cloned().collect()
    }

    pub(crate) fn health(&self, node: NodeId) -> Health {
        match self.get(node) {
            _ if node == self.own => self.local.health(),
            Ok(link) => link.health(),
            Err(fault) => Health::new(Condition::Down, fault),
        }
    }

    pub(crate) fn condition(&self, node: NodeId) -> Condition {
        if node == self.own {
            return self.local.health().condition;
        }
        self.get(node).map_or(Condition::Down, |link| link.condition())
    }

    /// A node's condition for a read of `version`, which may be from before the node was repaired.
    pub(crate) fn condition_at(&self, node: NodeId, version: Version) -> Condition {
        let condition = self.condition(node);
        let repaired_at = match node == self.own {
            true => self.local.replica.damage.repaired_at(),
            false => self.get(node).map(|link| link.repaired_at()).unwrap_or_default(),
        };
        if version < repaired_at { condition.max(Condition::Damaged) } else { condition }
    }

    pub(crate) fn is_up(&self, node: NodeId) -> bool {
        self.condition(node) != Condition::Down
    }

    /// What a node last said of itself.
    pub(crate) fn last_pong(&self, node: NodeId) -> Ping {
        if node == self.own { self.ping(node) } else { self.get(node).map(|link| link.last_pong()).unwrap_or_default() }
    }

    /// What this node says to another, in a ping or in its answer to one.
    pub(crate) fn ping(&self, to: NodeId) -> Ping {
        let replica = &self.local.replica;
        let is_up = self.get(to).is_ok_and(|link| link.is_connected());
        // These come before the health, which is then at least as new as they are.
        let applied = replica.index();
        let store = replica.store.snapshot();
        Ping {
            node: self.own,
            url: self.url.clone(),
            revision: REVISION,
            release: env!("CARGO_PKG_VERSION").into(),
            applied,
            stored: store.version(),
            held: store.held(),
            live_bytes: replica.store.live_bytes(),
            handoff_bytes: self.local.handoffs.bytes(),
            memory: self.local.memory,
            health: self.local.health(),
            repaired_at: replica.damage.repaired_at(),
            reading: replica.versions.in_use(),
            you: Impression { is_up, is_gone: replica.is_gone(to), applied: self.local.progress.of(to) },
        }
    }

    /// Takes in what another node says about this one.
    pub(crate) fn take_ping(&self, ping: &Ping) -> Reply<()> {
        ping.check_adjacent()?;
        self.is_gone.fetch_or(ping.you.is_gone, Relaxed);
        if ping.you.applied > self.local.last_logged() {
            self.local.fence.close();
        }
        Ok(())
    }

    /// Closes the links to the nodes that have left.
    pub(crate) fn prune(&self) {
        let is_gone = |link: &Arc<Link>| self.local.replica.is_gone(link.node);
        for link in self.others().into_iter().filter(is_gone) {
            self.links.write().remove(&link.node);
            link.closed.cancel();
        }
    }
}
