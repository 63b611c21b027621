//! `tropism bench`.
//!
//! It has two modes. A replay sends each query or update to every endpoint in turn, and compares the answers. A load
//! test runs a closed loop of clients against one endpoint at a time. Either ends in a `Score` for each endpoint.

mod endpoint;
mod plot;
mod score;

use std::collections::BTreeMap;
use std::io::{Write, stdout};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use anyhow::{Context, Result, bail};
use endpoint::Endpoint;
use indicatif::ProgressBar;
use score::Score;

use crate::cli::operation::BenchArgs;
use crate::connect::variable;
use crate::input::query_log::{LoggedRequest, read_log};
use crate::output::columns::print_listing;
use crate::output::text::{count, printable, spinner, time, write_json};

/// The failures and differences after these are only counted.
const MAX_SHOWN: u64 = 3;

struct ScoreBuilder<'a> {
    score: Score,
    times: Vec<QueryTiming<'a>>,
    timeout: f64,
    bar: &'a ProgressBar,
}

struct QueryTiming<'a> {
    query: &'a LoggedRequest,
    seconds: f64,
}

fn percentile(times: &mut [f64], share: f64) -> f64 {
    times.sort_by(f64::total_cmp);
    times.get((times.len() as f64 * share) as usize).copied().unwrap_or_default()
}

impl<'a> ScoreBuilder<'a> {
    fn complain(&self, query: &LoggedRequest, seen: u64, problem: &str) {
        if seen <= MAX_SHOWN {
            self.bar.suspend(|| eprintln!("{}, line {}: {}", self.score.name, query.line, printable(problem, false)));
        }
    }

    fn add(&mut self, query: &'a LoggedRequest, seconds: Result<f64>) {
        if let Err(error) = &seconds {
            self.score.failed += 1;
            self.complain(query, self.score.failed, &format!("{error:#}"));
        }
        self.score.answered += u64::from(seconds.is_ok());
        self.times.push(QueryTiming { query, seconds: seconds.unwrap_or(self.timeout) });
    }

    /// Without `elapsed`, its queries ran one after another.
    fn into_score(self, elapsed: Option<f64>) -> Score {
        let mut all = Vec::new();
        let mut by_name = BTreeMap::<String, Vec<f64>>::new();
        let mut writes = Vec::new();
        for QueryTiming { query, seconds } in self.times {
            writes.extend(query.is_update.then_some(seconds));
            by_name
                .entry(query.name.clone().unwrap_or_else(|| format!("line {}", query.line)))
                .or_default()
                .push(seconds);
            all.push(seconds);
        }
        let templates: BTreeMap<_, _> =
            by_name.into_iter().map(|(name, mut times)| (name, percentile(&mut times, 0.5))).collect();
        Score {
            queries_per_second: self.score.answered as f64 / elapsed.unwrap_or(all.iter().sum()),
            total_seconds: all.iter().sum(),
            writes: writes.len() as u64,
            median_write_seconds: percentile(&mut writes, 0.5),
            median_seconds: percentile(&mut all, 0.5),
            p90_seconds: percentile(&mut all, 0.9),
            p99_seconds: percentile(&mut all, 0.99),
            geometric_mean_seconds: (templates.values().map(|time| time.ln()).sum::<f64>() / templates.len() as f64)
                .exp(),
            templates,
            ..self.score
        }
    }
}

/// Asks the endpoints each query in turn, and compares their answers.
fn replay<'a>(queries: &'a [LoggedRequest], rounds: usize, endpoints: &[Endpoint], builders: &mut [ScoreBuilder<'a>]) {
    // An endpoint that has failed at a query is not kept waiting on it again.
    let mut failures = BTreeMap::<_, String>::new();
    builders[0].bar.set_length((queries.len() * rounds) as u64);
    for (turn, query) in queries.iter().cycle().take(queries.len() * rounds).enumerate() {
        let mut digests = vec![None; endpoints.len()];
        // Each goes first as often as the others do.
        for index in (0..endpoints.len()).map(|index| (index + turn) % endpoints.len()) {
            let reply = match failures.get(&(index, query.line)) {
                Some(cause) => Err(anyhow::Error::msg(cause.clone())),
                None => endpoints[index].ask(query),
            };
            let seconds = reply.and_then(|reply| {
                digests[index] = reply.digest(&query.text)?;
                Ok(reply.seconds)
            });
            if let Err(error) = &seconds {
                failures.insert((index, query.line), format!("{error:#}"));
            }
            builders[index].add(query, seconds);
        }
        for (builder, digest) in builders.iter_mut().zip(&digests) {
            if let Some((own, first)) = digest.zip(digests[0]).filter(|(own, first)| own != first) {
                builder.score.differing += 1;
                builder.complain(
                    query,
                    builder.score.differing,
                    &format!("its {} rows are not the first endpoint's {}", own.rows, first.rows),
                );
            }
        }
        builders[0].bar.inc(1);
    }
}

/// Has some clients ask the queries, in one random order, until the time is up. Returns the seconds that it took.
fn load_test<'a>(
    queries: &'a [LoggedRequest],
    clients: u16,
    arguments: &BenchArgs,
    endpoint: &Endpoint,
    builder: &mut ScoreBuilder<'a>,
) -> f64 {
    let mut order = Vec::from_iter(queries);
    let next = AtomicUsize::new(0);
    let started = Instant::now();
    fastrand::Rng::with_seed(0).shuffle(&mut order);
    let client = || {
        let turns = std::iter::repeat_with(|| order[next.fetch_add(1, Relaxed) % order.len()]);
        let turns = turns.take_while(|_| started.elapsed() < arguments.duration);
        turns.map(|query| (query, endpoint.ask(query).map(|reply| reply.seconds))).collect::<Vec<_>>()
    };
    std::thread::scope(|scope| {
        let clients = Vec::from_iter((0..clients).map(|_| scope.spawn(client)));
        let outcomes = clients
            .into_iter()
            .flat_map(|client| client.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
        for (query, seconds) in outcomes {
            builder.add(query, seconds);
        }
    });
    builder.bar.inc(1);
    started.elapsed().as_secs_f64()
}

pub(super) fn run(arguments: BenchArgs) -> Result<()> {
    let queries = read_log(&arguments.log)?;
    let mut token = variable("TROPISM_TOKEN");
    if queries.is_empty() {
        bail!("{} has no query", arguments.log.display());
    }
    // Only the first endpoint gets the token.
    let endpoints = arguments
        .endpoints
        .iter()
        .map(|text| Endpoint::new(text, token.take(), &arguments))
        .collect::<Result<Vec<_>>>()?;
    let bar = spinner("Replaying", "{wide_bar} {pos}/{len}");
    let timeout = arguments.timeout.as_secs_f64();
    let start = |endpoint: &Endpoint| ScoreBuilder {
        score: Score { name: endpoint.name.clone(), ..Score::default() },
        times: Vec::new(),
        timeout,
        bar: &bar,
    };
    let mut builders = Vec::from_iter(endpoints.iter().map(start));
    let mut scores = Vec::new();
    if let Some(clients) = arguments.clients {
        bar.set_length(endpoints.len() as u64);
        for (endpoint, mut builder) in endpoints.iter().zip(builders) {
            let elapsed = load_test(&queries, clients, &arguments, endpoint, &mut builder);
            scores.push(builder.into_score(Some(elapsed)));
        }
    } else {
        replay(&queries, arguments.rounds.into(), &endpoints, &mut builders);
        scores.extend(builders.into_iter().map(|builder| builder.into_score(None)));
    }
    drop(bar);
    if scores[0].answered == 0 {
        bail!("{} answered no query of {}", scores[0].name, arguments.log.display());
    }
    if let Some(path) = &arguments.plot {
        std::fs::write(path, plot::plot(&scores)).with_context(|| format!("cannot write {}", path.display()))?;
    }
    if arguments.json { write_json(&scores) } else { write_scores(&scores) }
}

fn write_scores(scores: &[Score]) -> Result<()> {
    let row = |score: &Score| {
        let counts =
            [score.answered, score.failed, score.differing, score.queries_per_second.round() as u64].map(count);
        let times =
            [score.median_seconds, score.p90_seconds, score.p99_seconds, score.geometric_mean_seconds].map(time);
        let ratio = format!("{:.2}×", score.geometric_mean_seconds / scores[0].geometric_mean_seconds);
        [score.name.clone()].into_iter().chain(counts).chain(times).chain([ratio]).collect()
    };
    let heading =
        ["endpoint", "answered", "failed", "differing", "per second", "median", "p90", "p99", "geomean", "ratio"];
    print_listing(&heading, scores.iter().map(row))?;
    // A log with writes is a history, whose whole time says more than a mean of its templates does.
    for score in scores.iter().filter(|score| score.writes > 0) {
        let [total, write] = [score.total_seconds, score.median_write_seconds].map(time);
        let name = printable(&score.name, false);
        writeln!(stdout(), "{name}: {total} in all; the median of its {} writes took {write}", count(score.writes))?;
    }
    Ok(())
}
