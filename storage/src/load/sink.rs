//! Where a node sends the terms and quads of a bulk load that other nodes store.

use crate::error::Result;
use crate::term::id::TermId;

/// Takes a bulk load for other stores.
pub trait BulkSink: Sync {
    /// The ids of encoded terms that are not inline. Only one call runs at a time.
    fn intern(&self, terms: &[&str]) -> Result<Vec<TermId>>;

    /// Adds rows of subject, predicate, object and graph.
    fn add(&self, quads: &[[TermId; 4]]) -> Result<()>;
}
