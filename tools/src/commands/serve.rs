//! `tropism serve`.

use anyhow::{Context, Result};
use tokio::net::TcpListener;
use tropism_daemon::Node;

use crate::cli::operation::ServeArgs;
use crate::logging;
use crate::output::text::count;
use crate::signals::interrupted;

/// With less `memory`, what the allocator keeps would be a large share of the process.
const MIN_MEMORY_FOR_IDLE_PAGES: u64 = 256 << 20;

pub(super) async fn run(arguments: ServeArgs) -> Result<()> {
    let config = arguments.settings.config_with(&arguments.flags)?;
    let address = config.listen();
    let scheme = config.scheme();
    let data = &arguments.data;
    config.check(address)?;
    logging::start(&config);
    allow_many_files();
    if config.memory() < MIN_MEMORY_FOR_IDLE_PAGES {
        avoid_huge_pages();
        if arguments.settings.can_be_read_again() {
            shorten_purge_delay();
        }
    }
    // The port comes first, so that a node that cannot listen creates no store.
    let listener = TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}"))?;
    let node = Node::create_or_open(data, config)?;
    let quads = node.client().status().await?.quads;
    // Whoever reads the next line may send a signal at once.
    let stop = interrupted()?;
    tracing::info!(
        "serving {} quads from {} at {scheme}://{}/sparql",
        count(quads),
        data.display(),
        listener.local_addr()?
    );
    if !address.ip().is_loopback() && scheme == "http" {
        tracing::warn!("without TLS, whoever can watch the network can read the data and the tokens");
    }
    let served = node.serve(listener, stop).await;
    node.close().await;
    served?;
    tracing::info!("stopped");
    Ok(())
}

/// Each connection takes one, and the usual soft limit is below `max-connections`.
fn allow_many_files() {
    #[cfg(unix)]
    {
        use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
        let maximum = getrlimit(Resource::Nofile).maximum;
        let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    }
}

fn avoid_huge_pages() {
    #[cfg(target_os = "linux")]
    let _ = rustix::thread::disable_transparent_huge_pages(true);
}

/// Has mimalloc give free memory back after 10 ms. It would keep it for a second, in which a query can free and allocate
/// the whole budget many times over.
///
/// mimalloc reads its options before `main`, and has no safe way to change them. So the program takes its own place,
/// with the same process id and arguments. If that fails, it goes on as it is.
fn shorten_purge_delay() {
    #[cfg(target_os = "linux")]
    {
        use std::os::unix::process::CommandExt;
        const VARIABLE: &str = "MIMALLOC_PURGE_DELAY";
        let (None, Ok(program)) = (std::env::var_os(VARIABLE), std::env::current_exe()) else { return };
        let mut arguments = std::env::args_os();
        let name = arguments.next().unwrap_or_default();
        let cause = std::process::Command::new(program).arg0(name).args(arguments).env(VARIABLE, "10").exec();
        tracing::warn!("cannot start again with {VARIABLE} set, so the process may take more memory: {cause}");
    }
}
