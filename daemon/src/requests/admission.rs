//! Admission control: bounds the requests that hold a thread.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tropism_client::{Error, ErrorKind};

/// A burst waits this long for permits before it is refused.
const MAX_WAIT: Duration = Duration::from_secs(1);

/// Held for as long as its request has a thread.
pub(crate) type Permit = OwnedSemaphorePermit;

pub(crate) struct ConcurrencyLimit {
    free: Arc<Semaphore>,
    limit: usize,
    /// What is limited, for the error message.
    what: &'static str,
}

impl ConcurrencyLimit {
    pub(crate) fn new(limit: usize, what: &'static str) -> Self {
        Self { free: Arc::new(Semaphore::new(limit)), limit, what }
    }

    pub(crate) async fn acquire(&self) -> Result<Permit, Error> {
        match tokio::time::timeout(MAX_WAIT, Arc::clone(&self.free).acquire_owned()).await {
            Ok(Ok(permit)) => Ok(permit),
            _ => Err(overloaded(self.limit, self.what, "max-queries")),
        }
    }
}

/// Counts a request that is turned away, and names the setting that would let it in.
pub(crate) fn overloaded(limit: usize, what: &str, setting: &str) -> Error {
    metrics::counter!("tropism_overloads_total").increment(1);
    Error::new(ErrorKind::Unavailable, format!("the node has its limit of {limit} {what} ({setting}); try again"))
}
