//! What the cluster needs from the program around it.

use tropism_query::{Options, QueryReport};
use tropism_storage::Result;

/// The rest of the node, as the work for other nodes needs it.
pub trait NodeServices: Send + Sync {
    /// The options of a task that starts now.
    fn options(&self) -> Options;

    /// Records what a finished task did.
    fn observe(&self, report: QueryReport);

    /// Answers a message of adaptation's, from another node or from this one. It may block.
    fn answer(&self, message: &[u8]) -> Result<Vec<u8>>;
}
