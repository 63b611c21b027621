//! The recent MVCC snapshots of this node's store, retained for the queries that other nodes began on them.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tropism_storage::{Snapshot, Version};

use crate::metadata::shard_map::ShardMap;
use crate::node_id::NodeId;

/// A version is retained this long after it was replaced, and after a node last said that it reads it. Each node says
/// so with every ping.
const GRACE: Duration = Duration::from_secs(3);

/// One version, as this node has it. Whoever holds one keeps it readable on every node.
pub(crate) struct RetainedVersion {
    pub version: Version,
    pub snapshot: Arc<Snapshot>,
    pub map: ShardMap,
    /// See [`tropism_storage::RemoteTerms::era`].
    pub era: u64,
}

struct HistoryEntry {
    retained: Arc<RetainedVersion>,
    /// When the next version was published. It means nothing for the latest.
    replaced_at: Instant,
}

impl HistoryEntry {
    /// Whether anything on this node holds it, besides the history.
    fn is_read_here(&self) -> bool {
        Arc::strong_count(&self.retained) > 1
    }
}

/// What another node last said that it reads.
struct RemoteReads {
    heard_at: Instant,
    versions: Vec<Version>,
}

/// The versions that can still be read on this node.
#[derive(Default)]
pub(crate) struct VersionHistory {
    entries: Mutex<BTreeMap<Version, HistoryEntry>>,
    remote_reads: Mutex<HashMap<NodeId, RemoteReads>>,
}

impl VersionHistory {
    /// Shows a version to readers. It `is_swept` if terms may have been deleted since the one before.
    pub(crate) fn publish(&self, version: Version, snapshot: Arc<Snapshot>, map: ShardMap, is_swept: bool) {
        let mut entries = self.entries.lock();
        let now = Instant::now();
        let mut era = 0;
        if let Some(mut previous) = entries.last_entry() {
            previous.get_mut().replaced_at = now;
            // A new era ends the use of what has been cached about the other nodes' terms.
            era = previous.get().retained.era + u64::from(is_swept);
        }
        let retained = Arc::new(RetainedVersion { version, snapshot, map, era });
        entries.insert(version, HistoryEntry { retained, replaced_at: now });
    }

    pub(crate) fn latest(&self) -> Option<Arc<RetainedVersion>> {
        self.entries.lock().last_key_value().map(|(_, entry)| Arc::clone(&entry.retained))
    }

    pub(crate) fn get(&self, version: Version) -> Option<Arc<RetainedVersion>> {
        self.entries.lock().get(&version).map(|entry| Arc::clone(&entry.retained))
    }

    /// The versions that this node is reading.
    pub(crate) fn in_use(&self) -> Vec<Version> {
        self.entries.lock().values().filter(|entry| entry.is_read_here()).map(|entry| entry.retained.version).collect()
    }

    /// Records the versions that another node says that it is reading.
    pub(crate) fn record_reader(&self, node: NodeId, versions: Vec<Version>) {
        self.remote_reads.lock().insert(node, RemoteReads { heard_at: Instant::now(), versions });
    }

    /// Lets go of the versions that nobody can still ask for.
    pub(crate) fn prune(&self) {
        let mut remote_reads = self.remote_reads.lock();
        remote_reads.retain(|_, reads| reads.heard_at.elapsed() < GRACE);
        let is_read = |entry: &HistoryEntry| {
            entry.is_read_here() || remote_reads.values().any(|reads| reads.versions.contains(&entry.retained.version))
        };
        let mut entries = self.entries.lock();
        let Some(latest) = entries.last_key_value().map(|(version, _)| *version) else { return };
        let unused: Vec<_> =
            entries.extract_if(..latest, |_, entry| entry.replaced_at.elapsed() > GRACE && !is_read(entry)).collect();
        // Freeing a snapshot can be slow, so the locks are released first.
        drop(entries);
        drop(remote_reads);
        drop(unused);
    }
}
