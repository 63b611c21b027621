//! The threads that merge a store's commits and compact its volumes.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;

use crate::error::{Error, Result};
use crate::transaction::manager::TransactionManager;

/// How often a background thread looks for work. After each failure in a row it waits twice as long.
const POLL_INTERVAL: Duration = Duration::from_secs(1);
const MAX_BACKOFF: Duration = Duration::from_secs(60);

type BackgroundWork = fn(&TransactionManager) -> Result<()>;

pub(super) struct BackgroundThread {
    wake: mpsc::SyncSender<()>,
    thread: JoinHandle<()>,
}

impl BackgroundThread {
    /// Does `work` now and then, and when it is woken, until the store closes.
    pub(super) fn spawn(
        name: &'static str,
        manager: &Arc<TransactionManager>,
        wake: mpsc::SyncSender<()>,
        woken: mpsc::Receiver<()>,
        work: BackgroundWork,
    ) -> Result<Self> {
        let own = Arc::clone(manager);
        let thread = std::thread::Builder::new().name(name.into()).spawn(move || maintain(&own, name, &woken, work));
        Ok(Self { wake, thread: thread.map_err(Error::io("start a thread for", manager.pages.folder.path()))? })
    }

    /// Waits for it to end, once the store is marked as closing.
    pub(super) fn join(self) {
        // If the channel is full, the thread is about to wake anyway.
        let _ = self.wake.try_send(());
        if self.thread.join().is_err() {
            tracing::error!("a background thread panicked");
        }
    }
}

fn maintain(manager: &TransactionManager, name: &str, woken: &mpsc::Receiver<()>, work: BackgroundWork) {
    let mut pause = POLL_INTERVAL;
    loop {
        let _ = woken.recv_timeout(pause);
        if manager.pages.is_closing.load(SeqCst) {
            return;
        }
        pause = match work(manager) {
            Ok(()) => POLL_INTERVAL,
            Err(error) => {
                metrics::counter!("tropism_maintenance_failures_total").increment(1);
                tracing::error!("the {name} failed, and will try again: {error}");
                MAX_BACKOFF.min(2 * pause)
            }
        };
    }
}
