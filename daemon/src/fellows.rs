//! Joins the cluster and adaptation, which know nothing of each other.

use std::sync::{Arc, Weak};

use tropism_adapt::{Adaptation, Basis, Fellows, Roster, Sample};
use tropism_cluster::{Cluster, Host, Seat};
use tropism_query::{Options, Report};
use tropism_storage::Result;

/// What the other nodes get of this one.
pub(crate) struct Worker {
    pub adaptation: Arc<Adaptation>,
    /// The memory and the limits that tasks share with the node's own requests.
    pub options: Options,
}

impl Host for Worker {
    fn options(&self) -> Options {
        Options { derived: self.adaptation.derived(), ..self.options.clone() }
    }

    fn observe(&self, report: Report) {
        self.adaptation.observe(report, Sample::default());
    }

    fn answer(&self, note: &[u8]) -> Result<Vec<u8>> {
        self.adaptation.answer(note)
    }
}

/// What this node's adaptation gets of the others.
pub(crate) struct Membership(pub Weak<Seat>);

impl Membership {
    fn cluster(&self) -> Option<Arc<Cluster>> {
        self.0.upgrade()?.cluster().ok()?.cloned()
    }
}

impl Fellows for Membership {
    fn latest(&self) -> Option<Basis> {
        let mut options = Options::default();
        let snapshot =
            self.cluster().filter(|cluster| cluster.is_store_sound())?.read().ok()?.open(&mut options).ok()?;
        Some(Basis { snapshot, peers: options.peers })
    }

    fn roster(&self) -> Option<Roster> {
        self.cluster().map(|cluster| Roster {
            own: cluster.id(),
            leader: cluster.leader_id(),
            live: cluster.live_members(),
        })
    }

    fn tell(&self, nodes: &[u64], note: Vec<u8>) {
        self.cluster().inspect(|cluster| cluster.tell(nodes, note));
    }

    fn ask(&self, nodes: &[u64], note: Vec<u8>) -> Vec<Result<Vec<u8>>> {
        self.cluster().map(|cluster| cluster.ask(nodes, note)).unwrap_or_default()
    }
}
