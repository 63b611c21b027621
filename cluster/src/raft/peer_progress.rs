//! How far this node has seen the others get. Its pings tell them, which is how one learns that it was rolled back.

use std::collections::BTreeMap;
use std::path::PathBuf;

use parking_lot::Mutex;
use tropism_storage::{Disk, Result};

use crate::files;
use crate::node_id::NodeId;

/// For each other node, the furthest that it has said that it has applied the log.
pub(crate) struct PeerProgress {
    disk: Disk,
    path: PathBuf,
    heard: Mutex<BTreeMap<NodeId, u64>>,
    /// What the file has.
    saved: Mutex<BTreeMap<NodeId, u64>>,
}

impl PeerProgress {
    /// An unreadable file counts as an empty one, because the next pings tell the same again.
    pub(crate) fn open(disk: Disk, path: PathBuf) -> Self {
        let saved: BTreeMap<NodeId, u64> = files::load_json(&path).ok().flatten().unwrap_or_default();
        Self { disk, path, heard: Mutex::new(saved.clone()), saved: Mutex::new(saved) }
    }

    pub(crate) fn of(&self, node: NodeId) -> u64 {
        self.heard.lock().get(&node).copied().unwrap_or(0)
    }

    pub(crate) fn record(&self, node: NodeId, applied: u64) {
        let mut heard = self.heard.lock();
        let furthest = heard.entry(node).or_default();
        *furthest = applied.max(*furthest);
    }

    /// Writes it to the disk, if it has changed, so that a rollback is noticed after this node's restart too.
    pub(crate) fn save(&self) -> Result<()> {
        let mut saved = self.saved.lock();
        let heard = self.heard.lock().clone();
        if heard != *saved {
            files::save_json(&self.disk, &self.path, &heard)?;
            *saved = heard;
        }
        Ok(())
    }
}
