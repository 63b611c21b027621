//! `tropism demo`.

use std::io::{Write, stdout};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use tokio::net::TcpListener;
use tokio::sync::oneshot;
use tropism_client::{Client, Document, Table};
use tropism_daemon::{Config, Node};

use super::tables::write_tables;
use crate::cli::arguments::{DemoArgs, SampleArgs};
use crate::output::text::count;
use crate::sample::{self, PHASES, Phase};
use crate::signals::interrupted;

const QUERIES_PER_PHASE: usize = 100;
/// The pause between queries, as users would leave.
const THINK_TIME: Duration = Duration::from_millis(10);
/// The longest wait for the advisor to measure what the tables of a phase save.
const MAX_TRIAL_WAIT: Duration = Duration::from_secs(5);
const POLL_EVERY: Duration = Duration::from_millis(50);

/// The clients of two nodes with the same data.
struct DemoClients {
    adaptive: Client,
    plain: Client,
}

/// What one phase of the workload has shown.
struct PhaseOutcome {
    number: usize,
    question: &'static str,
    /// The ids of the tables that were built during it.
    tables: Vec<u64>,
    adaptive_median: Duration,
    plain_median: Duration,
}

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
            let clients = DemoClients { adaptive: adaptive.client(), plain: plain.client() };
            replay(&clients, sample, &url).await?;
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

async fn replay(clients: &DemoClients, sample: SampleArgs, url: &str) -> Result<()> {
    let mut graph = Vec::new();
    sample::generate(sample, &mut graph)?;
    let graph = bytes::Bytes::from(graph);
    let started = Instant::now();
    let added = load(&clients.adaptive, graph.clone()).await?;
    writeln!(
        stdout(),
        "Loaded a social network of {} triples in {:.1} s, served at {url}/sparql",
        count(added),
        started.elapsed().as_secs_f64()
    )?;
    load(&clients.plain, graph).await?;
    writeln!(stdout(), "Each query also goes to a second store with the same data and adaptation off.")?;

    let mut random = fastrand::Rng::with_seed(sample.seed);
    let mut newest_table = 0;
    let mut unreported = None;
    for (number, phase) in (1..).zip(&PHASES) {
        let outcome = run_phase(clients, number, phase, newest_table, &mut random).await?;
        newest_table = outcome.tables.last().copied().unwrap_or(newest_table);
        // The advisor first measures a table at an age that is more than a phase lasts. So a phase is reported after
        // the next has run, and only the last has to be waited for.
        if let Some(previous) = unreported.replace(outcome) {
            report(&clients.adaptive, &previous).await?;
        }
    }
    if let Some(last) = unreported {
        report(&clients.adaptive, &last).await?;
    }
    let plan = clients.adaptive.explain(PHASES[0].query(&mut random), true).await?;
    Ok(write!(stdout(), "\nThe plan of a query of phase 1 is now:\n\n{plan}")?)
}

/// `newest_table` is the highest id among the tables of the earlier phases.
async fn run_phase(
    clients: &DemoClients,
    number: usize,
    phase: &Phase,
    newest_table: u64,
    random: &mut fastrand::Rng,
) -> Result<PhaseOutcome> {
    let mut adaptive_times = Vec::new();
    let mut plain_times = Vec::new();
    for _ in 0..QUERIES_PER_PHASE {
        let query = phase.query(random);
        // The order is random, so that neither store gains from its place in it.
        let mut turns = [(&clients.adaptive, &mut adaptive_times), (&clients.plain, &mut plain_times)];
        turns.rotate_left(random.usize(..2));
        for (client, times) in turns {
            let started = Instant::now();
            let mut solutions = client.select(&query).await?;
            while solutions.next().await?.is_some() {}
            times.push(started.elapsed());
        }
        tokio::time::sleep(THINK_TIME).await;
    }
    let tables = clients.adaptive.tables().await?;
    Ok(PhaseOutcome {
        number,
        question: phase.question,
        tables: tables.iter().map(|table| table.id).filter(|id| *id > newest_table).collect(),
        adaptive_median: settled_median(adaptive_times),
        plain_median: settled_median(plain_times),
    })
}

/// The median of the second half, by when the tables are built.
fn settled_median(mut times: Vec<Duration>) -> Duration {
    let settled = &mut times[QUERIES_PER_PHASE / 2..];
    settled.sort();
    settled[settled.len() / 2]
}

async fn report(client: &Client, outcome: &PhaseOutcome) -> Result<()> {
    writeln!(stdout(), "\nPhase {}: {}\n", outcome.number, outcome.question)?;
    write_tables(&measured_tables(client, &outcome.tables).await?)?;
    Ok(writeln!(
        stdout(),
        "\nMedian of the last {} queries: {:.2} ms with these tables, {:.2} ms without.",
        QUERIES_PER_PHASE / 2,
        outcome.adaptive_median.as_secs_f64() * 1e3,
        outcome.plain_median.as_secs_f64() * 1e3,
    )?)
}

/// The tables with these ids, once the advisor's trials have measured what they save.
async fn measured_tables(client: &Client, ids: &[u64]) -> Result<Vec<Table>> {
    let started = Instant::now();
    loop {
        let mut tables = client.tables().await?;
        tables.retain(|table| ids.contains(&table.id));
        // A trial repeats a query that has read the table, so a table with no hit gets none.
        let is_measured = tables.iter().all(|table| table.saved_seconds.is_some() || table.hits == 0);
        if is_measured || started.elapsed() >= MAX_TRIAL_WAIT {
            return Ok(tables);
        }
        tokio::time::sleep(POLL_EVERY).await;
    }
}

async fn load(client: &Client, graph: bytes::Bytes) -> Result<u64> {
    let mut load = client.load(false).await?;
    load.document(Document::named("demo.nt")).await?;
    load.write(graph).await?;
    Ok(load.commit(drop).await?)
}
