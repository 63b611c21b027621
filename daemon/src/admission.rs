//! Bounds the requests that hold a thread. Reads and writes have places of their own, so a load stops no query.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tropism_client::{Error, ErrorKind};

/// A burst waits this long for places before it is refused.
const WAIT: Duration = Duration::from_secs(1);

/// Held for as long as its request has a thread.
pub(crate) type Place = OwnedSemaphorePermit;

pub(crate) struct Places {
    free: Arc<Semaphore>,
    count: usize,
    what: &'static str,
}

impl Places {
    pub(crate) fn new(count: usize, what: &'static str) -> Self {
        Self { free: Arc::new(Semaphore::new(count)), count, what }
    }

    pub(crate) async fn take(&self) -> Result<Place, Error> {
        let place = tokio::time::timeout(WAIT, Arc::clone(&self.free).acquire_owned()).await;
        place.ok().and_then(Result::ok).ok_or_else(|| overloaded(self.count, self.what, "max-queries"))
    }
}

pub(crate) fn overloaded(limit: usize, what: &str, setting: &str) -> Error {
    metrics::counter!("tropism_overloads_total").increment(1);
    Error::new(ErrorKind::Unavailable, format!("the node has its limit of {limit} {what} ({setting}); try again"))
}
