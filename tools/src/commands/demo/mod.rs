//! `tropism demo`.

mod site;
mod tour;

use std::io::{Write, stdout};

use anyhow::{Context, Result};
use tokio::net::TcpListener;
use tokio::sync::oneshot;
use tropism_daemon::{Config, Node};

use crate::cli::arguments::DemoArgs;
use crate::signals::interrupted;
use tour::Tour;

pub(super) async fn run(DemoArgs { sample, listen, keep_serving }: DemoArgs) -> Result<()> {
    let folder = tempfile::tempdir().context("cannot create a temporary folder")?;
    let mut config = Config::default();
    config.set("listen", &listen)?;
    // The demo has no tokens, so others may only read.
    if !config.listen().ip().is_loopback() {
        config.set("anonymous", "read")?;
    }
    let listener = TcpListener::bind(config.listen()).await.with_context(|| format!("cannot listen on {listen}"))?;
    let url = format!("http://{}", listener.local_addr()?);
    let adaptive = Node::create_or_open(&folder.path().join("adaptive"), config.clone())?;
    config.set("adapt", "off")?;
    let plain = Node::create_or_open(&folder.path().join("plain"), config)?;

    let (stop, stopped) = oneshot::channel::<()>();
    let interrupt = interrupted()?;
    let show = async {
        // Dropping this, however the show ends, stops the server.
        let _stop = stop;
        let tour = async {
            Tour { adaptive: adaptive.client(), plain: plain.client() }.run(sample, &url).await?;
            if keep_serving {
                writeln!(stdout(), "\nStill serving. Open the console at {url}/, and stop with Ctrl-C.")?;
                std::future::pending::<()>().await;
            }
            anyhow::Ok(())
        };
        tokio::select! {
            outcome = tour => outcome,
            () = interrupt => Ok(()),
        }
    };
    let (served, shown) = tokio::join!(adaptive.serve(listener, async { _ = stopped.await }), show);
    tokio::join!(adaptive.close(), plain.close());
    shown.and(served.map_err(Into::into))
}
