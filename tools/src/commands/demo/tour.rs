//! Sends the site's requests to two stores, and shows the time per query falling in the one that adapts.

use std::io::{Write, stdout};
use std::time::{Duration, Instant};

use anyhow::Result;
use tropism_client::{Client, Document, Table};

use super::site::{PHASES, Phase, SiteRequest};
use crate::cli::arguments::SampleArgs;
use crate::commands::tables::write_tables;
use crate::output::columns::print_listing;
use crate::output::text::{count, time};
use crate::sample;

/// A phase is shown in stretches that end at these requests. The first are short, since most changes then.
const STRETCH_ENDS: [usize; 6] = [6, 12, 24, 48, 96, 160];
/// The pause between requests, as users would leave.
const THINK_TIME: Duration = Duration::from_millis(5);
/// The longest wait for the advisor to measure what the tables save.
const MAX_TRIAL_WAIT: Duration = Duration::from_secs(5);
const POLL_EVERY: Duration = Duration::from_millis(50);

/// The clients of two nodes with the same data.
pub(super) struct Tour {
    pub adaptive: Client,
    pub plain: Client,
}

impl Tour {
    pub(super) async fn run(&self, sample: SampleArgs, url: &str) -> Result<()> {
        let mut graph = Vec::new();
        sample::generate(sample, &mut graph)?;
        let graph = bytes::Bytes::from(graph);
        let started = Instant::now();
        let added = count(load(&self.adaptive, graph.clone()).await?);
        let seconds = started.elapsed().as_secs_f64();
        writeln!(stdout(), "Loaded a social network of {added} triples in {seconds:.1} s, served at {url}/sparql")?;
        load(&self.plain, graph).await?;
        writeln!(stdout(), "Each request also goes to a second store with adaptation off. One in ten is a write.")?;

        let mut random = fastrand::Rng::with_seed(sample.seed);
        let mut newest_table = 0;
        for (number, phase) in (1..).zip(&PHASES) {
            writeln!(stdout(), "\nPhase {number}. {}\n", phase.question)?;
            self.run_phase(phase, &mut newest_table, &mut random).await?;
        }
        writeln!(stdout(), "\nThe store has built these by itself:\n")?;
        write_tables(&self.measured_tables().await?)?;
        let plan = self.adaptive.explain(PHASES[1].query(1, &mut random), true).await?;
        Ok(write!(stdout(), "\nThe plan of a report is now:\n\n{plan}")?)
    }

    /// `newest_table` is the highest id among the tables that have been shown.
    async fn run_phase(&self, phase: &Phase, newest_table: &mut u64, random: &mut fastrand::Rng) -> Result<()> {
        let mut rows = Vec::new();
        let mut start = 0;
        for end in STRETCH_ENDS {
            let mut totals = [Duration::ZERO; 2];
            let mut queries = 0;
            for number in start..end {
                let request = phase.request(number, random);
                let times = self.send(&request, random.bool()).await?;
                if matches!(request, SiteRequest::Query(_)) {
                    totals = [totals[0] + times[0], totals[1] + times[1]];
                    queries += 1;
                }
                tokio::time::sleep(THINK_TIME).await;
            }
            let mut tables = self.adaptive.tables().await?;
            tables.retain(|table| table.id > *newest_table);
            *newest_table = tables.last().map_or(*newest_table, |table| table.id);
            let built = Vec::from_iter(tables.iter().map(|table| format!("{} {}", table.kind, table.id)));
            let [adaptive, plain] = totals.map(|total| time(total.as_secs_f64() / f64::from(queries)));
            rows.push(vec![format!("{}-{end}", start + 1), plain, adaptive, built.join(", ")]);
            start = end;
        }
        Ok(print_listing(&["requests", "a query, off", "a query, on", "built meanwhile"], rows)?)
    }

    /// The times of the adaptive store and of the plain one. Either may go first, so that neither gains from its place.
    async fn send(&self, request: &SiteRequest, is_reversed: bool) -> Result<[Duration; 2]> {
        let mut times = [Duration::ZERO; 2];
        for index in if is_reversed { [1, 0] } else { [0, 1] } {
            let client = [&self.adaptive, &self.plain][index];
            let started = Instant::now();
            match request {
                SiteRequest::Update(text) => _ = client.update(text).await?,
                SiteRequest::Query(text) => {
                    let mut solutions = client.select(text).await?;
                    while solutions.next().await?.is_some() {}
                }
            }
            times[index] = started.elapsed();
        }
        Ok(times)
    }

    /// The tables, once the advisor's trials have measured what the views save.
    async fn measured_tables(&self) -> Result<Vec<Table>> {
        let started = Instant::now();
        loop {
            let tables = self.adaptive.tables().await?;
            // A trial repeats a query that has read the table, so a table with no hit gets none.
            let is_awaited = |table: &Table| table.kind == "view" && table.saved_seconds.is_none() && table.hits > 0;
            if !tables.iter().any(is_awaited) || started.elapsed() >= MAX_TRIAL_WAIT {
                return Ok(tables);
            }
            tokio::time::sleep(POLL_EVERY).await;
        }
    }
}

async fn load(client: &Client, graph: bytes::Bytes) -> Result<u64> {
    let mut load = client.load(false).await?;
    load.document(Document::named("demo.nt")).await?;
    load.write(graph).await?;
    Ok(load.commit(drop).await?)
}
