//! A node for the tests to start, pause, stop and kill: `test-node DIR KEY=VALUE…`.
//!
//! It prints its address, and ends when its standard input does, so that none outlives its test. Each line of that
//! input gives its disk a fault, in the place of any earlier one, and is echoed once it holds:
//!
//! - `fail PART` makes the writes fail to the files whose paths in DIR start with PART, as a full disk does.
//! - `slow PART` makes each fsync of those files take [`SLOW_SYNC`].
//! - `panic PART` makes a write to them meet a bug.
//! - `sound` ends the fault.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;
use tropism_daemon::{Config, Node};
use tropism_storage::DiskStep;

const SLOW_SYNC: Duration = Duration::from_secs(5);
const SIGXFSZ: i32 = 25;

struct FaultyDisk {
    folder: PathBuf,
    fault: Mutex<String>,
}

impl FaultyDisk {
    fn see(&self, step: DiskStep, path: &Path) -> std::io::Result<()> {
        let fault = self.fault.lock().unwrap_or_else(PoisonError::into_inner).clone();
        let (effect, part) = fault.split_once(' ').unwrap_or((&fault, ""));
        if !path.strip_prefix(&self.folder).is_ok_and(|inner| inner.to_string_lossy().starts_with(part)) {
            return Ok(());
        }
        match (effect, step) {
            ("fail", DiskStep::Write) => return Err(std::io::ErrorKind::StorageFull.into()),
            ("slow", DiskStep::Sync) => std::thread::sleep(SLOW_SYNC),
            ("panic", DiskStep::Write) => std::panic::resume_unwind(Box::new("a bug")),
            _ => {}
        }
        Ok(())
    }
}

#[tokio::main(worker_threads = 2)]
async fn main() -> Result<(), Box<dyn Error>> {
    let log = tracing_subscriber::fmt::layer().with_writer(std::io::stderr);
    tracing_subscriber::registry().with(log).with(Targets::new().with_target("tropism", tracing::Level::INFO)).init();
    let mut arguments = std::env::args().skip(1);
    let mut config = Config::default();
    let disk = Arc::new(FaultyDisk { folder: arguments.next().ok_or("no folder")?.into(), fault: Mutex::default() });
    for setting in arguments {
        let (key, value) = setting.split_once('=').ok_or("a setting has no value")?;
        config.set(key, value)?;
    }
    let watched = Arc::clone(&disk);
    let node = Node::create_watched(&disk.folder, config, Arc::new(move |step, path| watched.see(step, path)))?;
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    // With SIGXFSZ handled, a limit on the size of files makes writes fail as a full disk does.
    let _handled = signal(SignalKind::from_raw(SIGXFSZ))?;
    let mut terminate = signal(SignalKind::terminate())?;
    println!("{}", listener.local_addr()?);
    // Standard input closes when the test's process ends, however it ends.
    std::thread::spawn(move || {
        for line in std::io::stdin().lines().map_while(Result::ok) {
            disk.fault.lock().unwrap_or_else(PoisonError::into_inner).clone_from(&line);
            println!("{line}");
        }
        std::process::exit(0);
    });
    let served = node.serve(listener, async { _ = terminate.recv().await }).await;
    node.close().await;
    Ok(served?)
}
