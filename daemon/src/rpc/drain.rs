//! Graceful shutdown, for HTTP connections and for those that were upgraded to RPC.

use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

/// How a listener's connections end when it stops serving.
#[derive(Clone, Default)]
pub(crate) struct Drain {
    /// From then on, results and loads that have begun go on, and other calls are told to go elsewhere.
    pub begun: CancellationToken,
    pub connections: TaskTracker,
}
