//! Disk work for Raft, which takes any failure as final. So a write that the disk refuses is tried until it succeeds.

use std::io;
use std::time::Duration;

use openraft::StorageIOError;
use parking_lot::Mutex;

use super::Stored;

const RETRY: Duration = Duration::from_millis(500);

/// Why the disk refuses a write, for as long as it does.
#[derive(Default)]
pub(crate) struct Trouble(Mutex<Option<String>>);

fn may_pass(error: &io::Error) -> bool {
    let stored = error.get_ref().and_then(|cause| cause.downcast_ref());
    error.raw_os_error().is_some() || stored.is_some_and(tropism_storage::Error::is_about_disk)
}

impl Trouble {
    pub(crate) fn cause(&self) -> Option<String> {
        self.0.lock().clone()
    }

    /// Runs `work` off the threads that send heartbeats. Damage stops this node's part in Raft.
    pub(super) async fn on_disk<T: Send + 'static>(
        &self,
        mut work: impl FnMut() -> io::Result<T> + Send + 'static,
    ) -> Stored<T> {
        let error = loop {
            match tokio::task::spawn_blocking(move || (work(), work)).await {
                Ok((Ok(value), _)) => {
                    self.0.lock().take().inspect(|_| tracing::info!("the disk takes the cluster's writes again"));
                    return Ok(value);
                }
                Ok((Err(error), again)) if may_pass(&error) => {
                    if self.0.lock().replace(error.to_string()).is_none() {
                        tracing::error!("this node falls behind the cluster until its disk takes writes: {error}");
                    }
                    work = again;
                    tokio::time::sleep(RETRY).await;
                }
                Ok((Err(error), _)) => break error,
                Err(panic) => break panic.into(),
            }
        };
        tracing::error!("this node leaves the cluster until it is restarted: {error}");
        Err(StorageIOError::write(&error).into())
    }
}
