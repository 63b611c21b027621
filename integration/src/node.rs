//! A node for the tests to start, pause and kill: `test-node DIR KEY=VALUE…`.
//!
//! It prints its address, and ends when its standard input does, so that none outlives its test.

use std::error::Error;

use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;
use tropism_daemon::{Config, Node};

#[tokio::main(worker_threads = 2)]
async fn main() -> Result<(), Box<dyn Error>> {
    let log = tracing_subscriber::fmt::layer().with_writer(std::io::stderr);
    tracing_subscriber::registry().with(log).with(Targets::new().with_target("tropism", tracing::Level::INFO)).init();
    let (mut arguments, mut config) = (std::env::args().skip(1), Config::default());
    let data = arguments.next().ok_or("no folder")?;
    for setting in arguments {
        let (key, value) = setting.split_once('=').ok_or("a setting has no value")?;
        config.set(key, value)?;
    }
    let (node, listener) =
        (Node::create_or_open(data.as_ref(), config)?, tokio::net::TcpListener::bind("127.0.0.1:0").await?);
    // With SIGXFSZ handled, a limit on the size of files makes writes fail as a full disk does.
    let _handled = tokio::signal::unix::signal(tokio::signal::unix::SignalKind::from_raw(25))?;
    println!("{}", listener.local_addr()?);
    std::thread::spawn(|| {
        let _ = std::io::copy(&mut std::io::stdin(), &mut std::io::sink());
        std::process::exit(0);
    });
    Ok(node.serve(listener, std::future::pending()).await?)
}
