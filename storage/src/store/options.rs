//! How to open a store.

use crate::disk::file_ops::DiskWatcher;
use crate::term::shards::MAX_SHARDS;

/// How to open a [`crate::Store`].
#[derive(Clone)]
pub struct StoreOptions {
    /// Half is for the block cache, up to half for a bulk load while it runs, and an eighth for unmerged commits.
    pub memory: usize,
    /// The shard count of a new store, a power of two. An existing store keeps its own.
    pub shards: usize,
    /// Whether to create the store if there is none.
    pub create: bool,
    /// Whether threads merge commits and reclaim space.
    /// Without them, [`crate::Store::merge`] and [`crate::Store::reclaim`] do.
    pub maintain: bool,
    /// For tests of crashes and of failing disks.
    pub watcher: Option<DiskWatcher>,
}

impl Default for StoreOptions {
    fn default() -> Self {
        Self { memory: 2 << 30, shards: MAX_SHARDS, create: true, maintain: true, watcher: None }
    }
}
