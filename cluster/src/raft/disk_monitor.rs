//! Disk work for Raft, which takes any failure as final. So a write that the disk refuses is tried until it succeeds.

use std::io;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;
use tropism_storage::Result;

const RETRY_INTERVAL: Duration = Duration::from_millis(250);
/// A node whose disk takes longer than this over one write is passed over.
const SLOW_WRITE: Duration = Duration::from_secs(2);

/// Watches one sequence of writes, and tells whether it is held up.
pub(crate) struct DiskMonitor {
    current: Mutex<Option<DiskWrite>>,
    stopping: CancellationToken,
}

/// The write that is under way.
struct DiskWrite {
    started: Instant,
    /// Why its last try failed.
    failure: Option<String>,
}

impl DiskMonitor {
    pub(crate) fn new(stopping: CancellationToken) -> Self {
        Self { current: Mutex::default(), stopping }
    }

    /// Why the present write fails, for as long as it does.
    pub(crate) fn failure(&self) -> Option<String> {
        self.current.lock().as_ref()?.failure.clone()
    }

    /// How long the present write has taken.
    pub(crate) fn waited(&self) -> Duration {
        self.current.lock().as_ref().map_or(Duration::ZERO, |write| write.started.elapsed())
    }

    /// Why the present write fails, or that it is slow.
    pub(crate) fn cause(&self) -> Option<String> {
        self.failure().or_else(|| {
            (self.waited() > SLOW_WRITE).then(|| format!("a write to its disk has taken over {SLOW_WRITE:?}"))
        })
    }

    /// Blocks until `work` succeeds. It gives up at a failure that cannot pass, or when the node stops.
    pub(super) fn retry_until_done<T>(&self, mut work: impl FnMut() -> Result<T>) -> Result<T> {
        let started = Instant::now();
        *self.current.lock() = Some(DiskWrite { started, failure: None });
        loop {
            let has_failed = self.failure().is_some();
            match work() {
                Err(error) if (error.is_about_disk() || error.is_unavailable()) && !self.stopping.is_cancelled() => {
                    // Only the first failure of a write is logged.
                    if !has_failed {
                        tracing::error!("this node falls behind the cluster until it can write to its disk: {error}");
                    }
                    *self.current.lock() = Some(DiskWrite { started, failure: Some(error.to_string()) });
                    std::thread::sleep(RETRY_INTERVAL);
                }
                outcome => {
                    if has_failed && outcome.is_ok() {
                        tracing::info!("the disk takes the cluster's writes again");
                    }
                    *self.current.lock() = None;
                    return outcome;
                }
            }
        }
    }
}

/// Runs `work` off the threads that send heartbeats. If it fails, Raft stops, and the process with it.
pub(super) async fn on_blocking_thread<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> io::Result<T> {
    tokio::task::spawn_blocking(work).await?.map_err(io::Error::other)
}
