//! A file with a line of JSON for each query. No query waits for it.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, SystemTime};

use parking_lot::{Condvar, Mutex, MutexGuard};
use tropism_client::{Error, Request};

/// While this much waits for the disk, further lines are dropped and counted.
const MAX_PENDING_BYTES: usize = 16 << 20;
const WRITE_EVERY: Duration = Duration::from_millis(200);

pub(super) struct QueryLog {
    buffer: Arc<QueryLogBuffer>,
    writer: Option<JoinHandle<()>>,
}

/// What the queries share with the thread that writes.
#[derive(Default)]
struct QueryLogBuffer {
    pending: Mutex<PendingLines>,
    /// Wakes the thread early, for its last write.
    closed: Condvar,
}

#[derive(Default)]
struct PendingLines {
    lines: String,
    is_closed: bool,
}

/// The file is opened for each write, so it can be rotated by renaming it.
fn append(path: &Path, lines: &str) -> io::Result<()> {
    let mut options = File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o640);
    let mut file = options.create(true).append(true).open(path)?;
    let before = file.metadata()?.len();
    // Half a line would spoil the next one.
    file.write_all(lines.as_bytes()).inspect_err(|_| _ = file.set_len(before))
}

fn count_dropped(lines: usize) {
    metrics::counter!("tropism_query_log_dropped_total").increment(lines as u64);
}

fn keep_writing(path: &Path, buffer: &QueryLogBuffer) {
    let mut pending = buffer.pending.lock();
    let mut is_failing = false;
    while !pending.is_closed || !pending.lines.is_empty() {
        if !pending.is_closed {
            buffer.closed.wait_for(&mut pending, WRITE_EVERY);
        }
        let lines = std::mem::take(&mut pending.lines);
        if lines.is_empty() {
            continue;
        }
        let outcome = MutexGuard::unlocked(&mut pending, || append(path, &lines));
        if let Err(error) = &outcome {
            // A run of failures is reported once.
            if !is_failing {
                tracing::warn!("cannot write the query log {}: {error}", path.display());
            }
            count_dropped(lines.lines().count());
        }
        is_failing = outcome.is_err();
    }
}

impl QueryLog {
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        // A path that cannot be written stops the node at its start.
        append(path, "")
            .map_err(|error| io::Error::other(format!("cannot write the query log {}: {error}", path.display())))?;
        let buffer = Arc::<QueryLogBuffer>::default();
        let path = path.to_owned();
        let own = Arc::clone(&buffer);
        let writer = std::thread::Builder::new().name("query log".into()).spawn(move || keep_writing(&path, &own))?;
        Ok(Self { buffer, writer: Some(writer) })
    }

    pub(super) fn add(&self, request: &Request, time: Duration, error: Option<&Error>) {
        let now = humantime::format_rfc3339_millis(SystemTime::now()).to_string();
        let mut line = serde_json::json!({ "time": now, "seconds": time.as_secs_f64(), "query": request.text });
        if let Some(error) = error {
            line["error"] = error.to_string().into();
        }
        let line = format!("{line}\n");
        let mut pending = self.buffer.pending.lock();
        if pending.lines.len() < MAX_PENDING_BYTES { pending.lines.push_str(&line) } else { count_dropped(1) }
    }
}

impl Drop for QueryLog {
    fn drop(&mut self) {
        self.buffer.pending.lock().is_closed = true;
        self.buffer.closed.notify_one();
        if let Some(writer) = self.writer.take() {
            let _ = writer.join();
        }
    }
}
