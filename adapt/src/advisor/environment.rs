//! What the advisor's thread shares with the threads that run queries and operators' requests.

use std::sync::{Arc, OnceLock};
use std::thread::Thread;

use parking_lot::Mutex;
use tropism_query::Cancellation;
use tropism_storage::Store;

use crate::catalog::{AdvisorMemory, Catalog, History};
use crate::cluster::{ClusterAccess, ReadView, Roster};
use crate::kind::{Effort, RegisteredKind};
use crate::options::AdaptOptions;
use crate::summary::SummarySlot;
use crate::workload::{ShapeMonitor, TemplateMonitor};

pub(crate) struct Environment {
    pub store: Arc<Store>,
    pub options: AdaptOptions,
    pub kinds: &'static [RegisteredKind],
    pub catalog: Arc<Catalog>,
    pub summary: Arc<SummarySlot>,
    pub shapes: Mutex<ShapeMonitor>,
    pub templates: Mutex<TemplateMonitor>,
    pub history: Mutex<History>,
    /// Cancels the advisor's work when the node stops.
    pub stopping: Cancellation,
    /// Set once, if the store can be a member of a cluster.
    pub cluster: OnceLock<Box<dyn ClusterAccess>>,
    /// Set once, if the advisor has a thread of its own.
    pub thread: OnceLock<Thread>,
}

impl Environment {
    pub(crate) fn new(
        store: Arc<Store>,
        options: AdaptOptions,
        kinds: &'static [RegisteredKind],
        catalog: Catalog,
        memory: AdvisorMemory,
    ) -> Self {
        Self {
            store,
            kinds,
            catalog: Arc::new(catalog),
            summary: Arc::default(),
            shapes: Mutex::new(ShapeMonitor::new(options.half_life, memory.now, memory.shapes)),
            templates: Mutex::new(TemplateMonitor::new(options.half_life)),
            history: Mutex::new(History::of(memory.history)),
            stopping: Cancellation::default(),
            cluster: OnceLock::new(),
            thread: OnceLock::new(),
            options,
        }
    }

    /// The latest version, with the aliased tables that are right for it.
    pub(crate) fn read_view(&self) -> ReadView {
        let Some(mut view) = self.cluster.get().and_then(|cluster| cluster.latest()) else {
            return self.local_view();
        };
        if let Some(peers) = &view.peers
            && let Some(snapshot) = self.catalog.with_aliases(&view.snapshot, peers, &self.stopping)
        {
            view.snapshot = Arc::new(snapshot);
        }
        view
    }

    /// The latest version of just this node's store.
    pub(crate) fn local_view(&self) -> ReadView {
        ReadView { snapshot: self.store.snapshot(), peers: None, change_log: None }
    }

    /// `None` for a store that stands alone.
    pub(crate) fn roster(&self) -> Option<Roster> {
        self.cluster.get()?.roster()
    }

    /// So many units of work, which end when the node stops.
    pub(crate) fn effort(&self, units: u64) -> Effort {
        Effort::of(units, Some(&self.stopping)).within(self.options.memory)
    }

    /// Ends the advisor's pause between two rounds.
    pub(crate) fn wake(&self) {
        if let Some(thread) = self.thread.get() {
            thread.unpark();
        }
    }
}
