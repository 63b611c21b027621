//! The report that an operator sees before a recovery is committed.

use tropism_storage::{Shards, Version};

/// What a recovery keeps and loses.
#[derive(Clone, Debug, Default)]
pub struct Losses {
    /// The last commit that a survivor knows of. Any later one is lost.
    pub version: Version,
    /// The quads that the cluster had then.
    pub cluster_quads: u64,
    /// The quads that are kept.
    pub kept_quads: u64,
    /// The store's count of shards.
    pub shards: usize,
    /// The shards that no survivor has.
    pub lost: Shards,
    /// The shards that the survivors have only as of an earlier commit, each group with that commit.
    pub outdated: Vec<(Shards, Version)>,
    /// The quads on the surviving shards that go too, because they name a term that is lost.
    pub dangling_quads: u64,
    /// The survivors whose shards cannot be read, each with the damage.
    pub unreadable: Vec<(u64, String)>,
    /// The members whose folders were not given, each with its address and its shards.
    pub absent: Vec<(u64, String, Shards)>,
}

impl Losses {
    /// Whether every shard is there as of [`Self::version`].
    pub fn is_whole(&self) -> bool {
        self.lost.is_empty() && self.outdated.is_empty()
    }
}
