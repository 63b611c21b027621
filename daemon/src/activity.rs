//! The requests that are running, for an operator to see and to kill, and the log of the slow ones.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tropism_client::{Error, ErrorKind, Running};
use tropism_query::Cancellation;

const MOST_SHOWN_BYTES: usize = 4 << 10;

#[derive(Default)]
pub(crate) struct Activity {
    slow: Option<Duration>,
    last: AtomicU64,
    running: Mutex<BTreeMap<u64, Entry>>,
}

struct Entry {
    kind: &'static str,
    text: String,
    started: Instant,
    cancellation: Cancellation,
}

/// Its request is listed until this is dropped.
pub(crate) struct Listed(Arc<Activity>, u64);

fn start_of(text: &str) -> &str {
    &text[..text.floor_char_boundary(MOST_SHOWN_BYTES)]
}

impl Activity {
    pub(crate) fn new(slow: Option<Duration>) -> Arc<Self> {
        Arc::new(Self { slow, ..Self::default() })
    }

    pub(crate) fn list(self: &Arc<Self>, kind: &'static str, text: &str, cancellation: &Cancellation) -> Listed {
        let entry = Entry {
            kind,
            text: start_of(text).to_owned(),
            started: Instant::now(),
            cancellation: cancellation.clone(),
        };
        let id = self.last.fetch_add(1, Relaxed) + 1;
        self.running.lock().insert(id, entry);
        Listed(Arc::clone(self), id)
    }

    pub(crate) fn log_if_slow(&self, kind: &str, text: &str, time: Duration) {
        if self.slow.is_some_and(|slow| time >= slow) && ["query", "update"].contains(&kind) {
            tracing::warn!(seconds = time.as_secs_f64(), text = start_of(text), "slow {kind}");
        }
    }

    pub(crate) fn running(&self) -> Vec<Running> {
        let describe = |(id, entry): (&u64, &Entry)| {
            let mut running = Running::default();
            running.id = *id;
            running.kind = entry.kind.into();
            running.text = entry.text.clone();
            running.seconds = entry.started.elapsed().as_secs_f64();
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
        self.running.lock().values().for_each(|entry| entry.cancellation.cancel());
    }
}

impl Drop for Listed {
    fn drop(&mut self) {
        let entry = self.0.running.lock().remove(&self.1);
        entry.inspect(|entry| self.0.log_if_slow(entry.kind, &entry.text, entry.started.elapsed()));
    }
}
