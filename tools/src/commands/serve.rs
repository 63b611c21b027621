//! `tropism serve`.

use anyhow::{Context, Result};
use tokio::net::TcpListener;
use tropism_daemon::Node;

use crate::cli::Serve;
use crate::display::count;

pub(super) async fn run(arguments: Serve) -> Result<()> {
    let Serve { data, listen, union_default_graph, join, advertise, replicas, log_entries, settings } = arguments;
    let config = settings.config(&[
        ("listen", &listen),
        ("union-default-graph", &union_default_graph),
        ("join", &join),
        ("advertise", &advertise),
        ("replicas", &replicas),
        ("log-entries", &log_entries),
    ])?;
    let address = config.listen();
    let node = Node::create_or_open(&data, config)?;
    let listener = TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}"))?;
    let (quads, stop) = (node.client().status().await?.quads, interrupted()?);
    tracing::info!(
        "serving {} quads from {} at http://{}/sparql",
        count(quads),
        data.display(),
        listener.local_addr()?
    );
    if !address.ip().is_loopback() {
        tracing::warn!("anyone who can reach {address} can read and write this store");
    }
    node.serve(listener, stop).await?;
    node.close().await;
    tracing::info!("stopped");
    Ok(())
}

/// Completes at Ctrl-C or SIGTERM.
pub(super) fn interrupted() -> Result<impl Future<Output = ()>> {
    #[cfg(unix)]
    {
        use tokio::signal::unix::{SignalKind, signal};
        let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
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
