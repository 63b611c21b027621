//! How a node asks for the terms of shards that other nodes hold.

use crate::bitmap::id_set::IdSet;
use crate::error::Result;
use crate::term::id::TermId;
use crate::term::shards::Shards;
use crate::version::Version;

/// Asks the nodes that hold them.
pub trait RemoteTerms: Send + Sync {
    /// The id of each encoded term, or [`TermId::NONE`]. Each comes with the number of its shard.
    fn find(&self, terms: &[(usize, &str)]) -> Result<Vec<TermId>>;

    /// [`crate::Snapshot::term_page`] of each id.
    fn pages(&self, ids: &[TermId]) -> Result<Vec<Vec<u8>>>;

    /// The version that the answers are for, if it is a committed one, so that they may be kept.
    fn version(&self) -> Option<Version>;

    /// A number that is the same for two versions only if no sweep lies between them.
    fn era(&self) -> u64;

    /// [`crate::Snapshot::own_used_terms`] of nodes that together hold `shards`.
    fn used(&self, shards: Shards) -> Result<Vec<IdSet>>;
}
