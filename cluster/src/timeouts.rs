//! The time limits that several parts of the cluster must agree on.

use std::time::Duration;

use tokio::time::timeout;

use crate::error::{PeerError, PeerResult};

/// How long a request waits for a leader, or for this node to catch up. An election takes less.
pub(crate) const CALL_TIMEOUT: Duration = Duration::from_secs(4);
/// How often each node pings each other node.
pub(crate) const PING_INTERVAL: Duration = Duration::from_millis(250);
/// A node that takes longer to answer a ping, or to connect, is down. Every call to it then fails.
pub(crate) const FAILURE_TIMEOUT: Duration = Duration::from_secs(2);
/// How soon a node that is down is called again. One that has lost its folder learns of its cluster this way.
pub(crate) const REDIAL_INTERVAL: Duration = Duration::from_millis(100);

/// Gives a call up after [`CALL_TIMEOUT`].
pub(crate) async fn with_call_timeout<T>(call: impl Future<Output = PeerResult<T>>) -> PeerResult<T> {
    timeout(CALL_TIMEOUT, call)
        .await
        .unwrap_or_else(|_| Err(PeerError::Unavailable(format!("no answer came in {CALL_TIMEOUT:?}"))))
}
