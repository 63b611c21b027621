//! `tropism serve`.

use anyhow::{Context, Result};
use tokio::net::TcpListener;
use tropism_daemon::Node;

use crate::cli::Serve;
use crate::display::count;

/// With less `memory`, the allocator's partly used huge pages would be a large share of the process.
const LEAST_FOR_HUGE_PAGES: u64 = 256 << 20;

pub(super) async fn run(arguments: Serve) -> Result<()> {
    let config = arguments.settings.config(&[
        ("listen", &arguments.listen),
        ("union-default-graph", &arguments.union_default_graph),
        ("join", &arguments.join),
        ("advertise", &arguments.advertise),
        ("replicas", &arguments.replicas),
        ("log-entries", &arguments.log_entries),
        ("rebuild-after", &arguments.rebuild_after),
        ("anonymous", &arguments.anonymous),
        ("host-names", &arguments.host_names),
        ("cors-origins", &arguments.cors_origins),
        ("tls-certificate", &arguments.tls_certificate),
        ("tls-key", &arguments.tls_key),
        ("tls-ca", &arguments.tls_ca),
        ("log-level", &arguments.log_level),
        ("log-format", &arguments.log_format),
        ("slow-query", &arguments.slow_query),
        ("query-log", &arguments.query_log),
        ("max-upload-size", &arguments.max_upload_size),
        ("max-connections", &arguments.max_connections),
        ("max-queries", &arguments.max_queries),
        ("client-timeout", &arguments.client_timeout),
    ])?;
    let address = config.listen();
    let scheme = config.scheme();
    let data = &arguments.data;
    config.check(address)?;
    crate::start_logging(&config);
    allow_many_files();
    if config.memory() < LEAST_FOR_HUGE_PAGES {
        avoid_huge_pages();
    }
    let listener = TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}"))?;
    let node = Node::create_or_open(data, config)?;
    let quads = node.client().status().await?.quads;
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

/// Completes at Ctrl-C or SIGTERM.
pub(super) fn interrupted() -> Result<impl Future<Output = ()>> {
    #[cfg(unix)]
    {
        use tokio::signal::unix::{SignalKind, signal};
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut terminate = signal(SignalKind::terminate())?;
        Ok(async move {
            tokio::select! {
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
            }
        })
    }
    #[cfg(not(unix))]
    Ok(async { _ = tokio::signal::ctrl_c().await })
}
