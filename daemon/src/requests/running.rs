//! The requests that are running, for an operator to see and to kill, and the log of the slow ones.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tropism_client::{Error, ErrorKind, Running};
use tropism_query::Cancellation;

const MAX_SHOWN_BYTES: usize = 4 << 10;

#[derive(Default)]
pub(crate) struct RunningRequests {
    /// A query or an update that takes this long is logged.
    slow_after: Option<Duration>,
    last_id: AtomicU64,
    running: Mutex<BTreeMap<u64, RunningRequest>>,
}

struct RunningRequest {
    /// Such as `query`, `load` or `backup`.
    operation: &'static str,
    text: String,
    started: Instant,
    cancellation: Cancellation,
}

/// Its request is listed until this is dropped.
pub(crate) struct Registration {
    requests: Arc<RunningRequests>,
    id: u64,
}

fn start_of(text: &str) -> &str {
    &text[..text.floor_char_boundary(MAX_SHOWN_BYTES)]
}

impl RunningRequests {
    pub(crate) fn new(slow_after: Option<Duration>) -> Arc<Self> {
        Arc::new(Self { slow_after, ..Self::default() })
    }

    pub(crate) fn register(
        self: &Arc<Self>,
        operation: &'static str,
        text: &str,
        cancellation: &Cancellation,
    ) -> Registration {
        let request = RunningRequest {
            operation,
            text: start_of(text).to_owned(),
            started: Instant::now(),
            cancellation: cancellation.clone(),
        };
        let id = self.last_id.fetch_add(1, Relaxed) + 1;
        self.running.lock().insert(id, request);
        Registration { requests: Arc::clone(self), id }
    }

    pub(crate) fn log_if_slow(&self, operation: &str, text: &str, time: Duration) {
        // Loads, dumps and backups are expected to take long.
        if self.slow_after.is_some_and(|slow| time >= slow) && ["query", "update"].contains(&operation) {
            tracing::warn!(seconds = time.as_secs_f64(), text = start_of(text), "slow {operation}");
        }
    }

    pub(crate) fn list(&self) -> Vec<Running> {
        let describe = |(id, request): (&u64, &RunningRequest)| {
            let mut running = Running::default();
            running.id = *id;
            running.kind = request.operation.into();
            running.text = request.text.clone();
            running.seconds = request.started.elapsed().as_secs_f64();
            running
        };
        self.running.lock().iter().map(describe).collect()
    }

    pub(crate) fn count(&self) -> u64 {
        self.running.lock().len() as u64
    }

    pub(crate) fn kill(&self, id: u64) -> Result<(), Error> {
        let gone = || Error::new(ErrorKind::Invalid, format!("request {id} is not running on this node"));
        self.running.lock().get(&id).ok_or_else(gone)?.cancellation.cancel();
        tracing::info!(id, "an operator killed a request");
        Ok(())
    }

    pub(crate) fn kill_all(&self) {
        for request in self.running.lock().values() {
            request.cancellation.cancel();
        }
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        // The lock is released before anything is logged.
        let ended = self.requests.running.lock().remove(&self.id);
        if let Some(request) = ended {
            self.requests.log_if_slow(request.operation, &request.text, request.started.elapsed());
        }
    }
}
