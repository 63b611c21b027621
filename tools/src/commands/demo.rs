//! `tropism demo`.

use std::io::{Write, stdout};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use tokio::net::TcpListener;
use tokio::sync::oneshot;
use tropism_client::{Client, Document};
use tropism_daemon::{Config, Node};

use super::serve::interrupted;
use super::tables::write_tables;
use crate::cli::{Demo, Sample};
use crate::display::count;
use crate::sample::{self, PHASES};

const QUERIES_PER_PHASE: usize = 100;
/// The pause between queries, as users would leave.
const THINK: Duration = Duration::from_millis(10);

pub(super) async fn run(Demo { sample, listen, keep_serving }: Demo) -> Result<()> {
    let folder = tempfile::tempdir().context("cannot create a temporary folder")?;
    let mut config = Config::default();
    config.set("listen", &listen)?;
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
        let _stop = stop;
        let tour = async {
            replay([&adaptive.client(), &plain.client()], sample, &url).await?;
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

/// The clients are those of the node that adapts, and of one with the same data that does not.
async fn replay(clients: [&Client; 2], sample: Sample, url: &str) -> Result<()> {
    let mut graph = Vec::new();
    sample::generate(sample, &mut graph)?;
    let graph = bytes::Bytes::from(graph);
    let started = Instant::now();
    let added = load(clients[0], graph.clone()).await?;
    writeln!(
        stdout(),
        "Loaded a social network of {} triples in {:.1} s, served at {url}/sparql",
        count(added),
        started.elapsed().as_secs_f64()
    )?;
    load(clients[1], graph).await?;
    writeln!(stdout(), "Each query also goes to a second store with the same data and adaptation off.")?;

    let mut random = fastrand::Rng::with_seed(sample.seed);
    let mut known = 0;
    for (number, phase) in (1..).zip(&PHASES) {
        writeln!(stdout(), "\nPhase {number}: {}\n", phase.question)?;
        let mut times = [Vec::new(), Vec::new()];
        for _ in 0..QUERIES_PER_PHASE {
            let query = phase.query(&mut random);
            let first = random.usize(..2);
            for store in [first, 1 - first] {
                let started = Instant::now();
                let mut solutions = clients[store].select(&query).await?;
                while solutions.next().await?.is_some() {}
                times[store].push(started.elapsed());
            }
            tokio::time::sleep(THINK).await;
        }
        let mut tables = clients[0].tables().await?;
        tables.retain(|table| table.id > known);
        known = tables.last().map_or(known, |table| table.id);
        write_tables(&tables)?;
        let [adapted, plain] = times.map(|mut times| {
            let settled = &mut times[QUERIES_PER_PHASE / 2..];
            settled.sort();
            settled[settled.len() / 2].as_secs_f64() * 1e3
        });
        writeln!(
            stdout(),
            "\nMedian of the last {} queries: {adapted:.2} ms with these tables, {plain:.2} ms without.",
            QUERIES_PER_PHASE / 2
        )?;
    }
    let plan = clients[0].explain(PHASES[0].query(&mut random), true).await?;
    Ok(write!(stdout(), "\nThe plan of a query of phase 1 is now:\n\n{plan}")?)
}

async fn load(client: &Client, graph: bytes::Bytes) -> Result<u64> {
    let mut load = client.load(false).await?;
    load.document(Document::named("demo.nt")).await?;
    load.write(graph).await?;
    Ok(load.commit(drop).await?)
}
