//! The recent versions of this node's store, kept for the queries that other nodes began on them.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tropism_storage::{Snapshot, Version};

use crate::NodeId;
use crate::map::ShardMap;

/// A version is kept this long after it was replaced, and after a node last said that it reads it. Each node says so
/// with every ping.
const GRACE: Duration = Duration::from_secs(3);

/// One version, as this node has it.
pub(crate) struct Kept {
    pub version: Version,
    pub snapshot: Arc<Snapshot>,
    pub map: ShardMap,
    /// See [`tropism_storage::ForeignTerms::era`].
    pub era: u64,
}

#[derive(Default)]
pub(crate) struct Versions {
    /// Each with the time when it was replaced. Whoever else holds one is reading it.
    kept: Mutex<BTreeMap<Version, (Arc<Kept>, Instant)>>,
    read_elsewhere: Mutex<HashMap<NodeId, (Instant, Vec<Version>)>>,
}

impl Versions {
    pub(crate) fn publish(&self, version: Version, snapshot: Arc<Snapshot>, map: ShardMap, is_swept: bool) {
        let mut kept = self.kept.lock();
        let now = Instant::now();
        kept.last_entry().into_iter().for_each(|mut previous| previous.get_mut().1 = now);
        let era = kept.last_key_value().map_or(0, |(_, (previous, _))| previous.era + u64::from(is_swept));
        kept.insert(version, (Arc::new(Kept { version, snapshot, map, era }), now));
    }

    pub(crate) fn latest(&self) -> Option<Arc<Kept>> {
        self.kept.lock().last_key_value().map(|(_, (kept, _))| Arc::clone(kept))
    }

    pub(crate) fn get(&self, version: Version) -> Option<Arc<Kept>> {
        self.kept.lock().get(&version).map(|(kept, _)| Arc::clone(kept))
    }

    /// The versions that this node is reading.
    pub(crate) fn in_use(&self) -> Vec<Version> {
        self.kept
            .lock()
            .values()
            .filter(|(kept, _)| Arc::strong_count(kept) > 1)
            .map(|(kept, _)| kept.version)
            .collect()
    }

    pub(crate) fn note_reader(&self, node: NodeId, versions: Vec<Version>) {
        self.read_elsewhere.lock().insert(node, (Instant::now(), versions));
    }

    /// Lets go of the versions that nobody can still ask for.
    pub(crate) fn prune(&self) {
        let mut readers = self.read_elsewhere.lock();
        readers.retain(|_, (said, _)| said.elapsed() < GRACE);
        let is_read = |kept: &Arc<Kept>| {
            Arc::strong_count(kept) > 1 || readers.values().any(|(_, versions)| versions.contains(&kept.version))
        };
        let mut all = self.kept.lock();
        let Some(latest) = all.last_key_value().map(|(version, _)| *version) else { return };
        let unused: Vec<_> =
            all.extract_if(..latest, |_, (kept, replaced)| replaced.elapsed() > GRACE && !is_read(kept)).collect();
        drop((all, readers));
        drop(unused);
    }
}
