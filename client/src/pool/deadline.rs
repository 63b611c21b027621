//! The time by which a call must have ended, with all of its attempts.

use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use crate::error::{Error, ErrorKind};

/// The client waits this much longer. The node has the same deadline, and its account of a timeout is the more exact.
const GRACE: Duration = Duration::from_millis(500);

/// The default never passes.
#[derive(Clone, Copy, Default)]
pub(crate) struct CallDeadline(Option<Expiry>);

#[derive(Clone, Copy)]
struct Expiry {
    at: Instant,
    /// As the caller gave it.
    timeout: Duration,
}

impl CallDeadline {
    pub(crate) fn after(timeout: Option<Duration>) -> Self {
        let Some(timeout) = timeout else { return Self(None) };
        // A timeout that is too long to count is the same as none.
        let at = timeout.checked_add(GRACE).and_then(|wait| Instant::now().checked_add(wait));
        Self(at.map(|at| Expiry { at, timeout }))
    }

    /// What the node is told, rounded up so that its message shows the timeout as the caller gave it.
    pub(crate) fn remaining(self) -> Option<Duration> {
        let left = self.0?.at.saturating_duration_since(Instant::now()).saturating_sub(GRACE);
        Some(Duration::from_millis(u64::try_from(left.as_millis() + 1).unwrap_or(u64::MAX)))
    }

    pub(crate) async fn limit<T>(self, work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        let Some(Expiry { at, timeout }) = self.0 else { return work.await };
        let late = |_| Error::new(ErrorKind::Timeout, format!("no answer came within the timeout of {timeout:?}"));
        timeout_at(at, work).await.map_err(late)?
    }
}
