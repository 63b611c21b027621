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
const MOST_PENDING_BYTES: usize = 16 << 20;
const WRITE_EVERY: Duration = Duration::from_millis(200);

pub(crate) struct QueryLog {
    shared: Arc<(Mutex<Pending>, Condvar)>,
    writer: Option<JoinHandle<()>>,
}

#[derive(Default)]
struct Pending {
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

fn keep_writing(path: &Path, (pending, wake): &(Mutex<Pending>, Condvar)) {
    let mut pending = pending.lock();
    let mut is_failing = false;
    while !pending.is_closed || !pending.lines.is_empty() {
        if !pending.is_closed {
            wake.wait_for(&mut pending, WRITE_EVERY);
        }
        let lines = std::mem::take(&mut pending.lines);
        if !lines.is_empty() {
            let outcome = MutexGuard::unlocked(&mut pending, || append(path, &lines));
            if let (Err(error), false) = (&outcome, is_failing) {
                tracing::warn!("cannot write the query log {}: {error}", path.display());
            }
            is_failing = outcome.inspect_err(|_| count_dropped(lines.lines().count())).is_err();
        }
    }
}

impl QueryLog {
    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        append(path, "")
            .map_err(|error| io::Error::other(format!("cannot write the query log {}: {error}", path.display())))?;
        let shared = Arc::<(Mutex<Pending>, Condvar)>::default();
        let path = path.to_owned();
        let own = Arc::clone(&shared);
        let writer = std::thread::Builder::new().name("query log".into()).spawn(move || keep_writing(&path, &own))?;
        Ok(Self { shared, writer: Some(writer) })
    }

    pub(crate) fn add(&self, request: &Request, time: Duration, error: Option<&Error>) {
        let now = humantime::format_rfc3339_millis(SystemTime::now()).to_string();
        let mut line = serde_json::json!({ "time": now, "seconds": time.as_secs_f64(), "query": request.text });
        if let Some(error) = error {
            line["error"] = error.to_string().into();
        }
        let line = format!("{line}\n");
        let mut pending = self.shared.0.lock();
        if pending.lines.len() < MOST_PENDING_BYTES { pending.lines.push_str(&line) } else { count_dropped(1) }
    }
}

impl Drop for QueryLog {
    fn drop(&mut self) {
        self.shared.0.lock().is_closed = true;
        self.shared.1.notify_one();
        self.writer.take().map(JoinHandle::join);
    }
}
