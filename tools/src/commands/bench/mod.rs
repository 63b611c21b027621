//! `tropism bench`.

use std::io::stdout;
use std::time::Instant;

use anyhow::{Context, Result, bail};
use serde::Serialize;
use sparesults::{QueryResultsFormat, QueryResultsParser, SliceQueryResultsParserOutput as Parsed};
use ureq::tls::{PemItem, RootCerts, TlsConfig};

use super::{read_file, variable, write_json};
use crate::cli::Bench;
use crate::display::{Columns, count, printable, spinner, time};
use crate::query_log::read_log;

const ACCEPT: &str = "application/sparql-results+json, application/n-triples;q=0.9, text/turtle;q=0.5";
/// The failures and differences after these are only counted.
const SHOWN: u64 = 3;

/// One endpoint's part. The times are over the queries that every endpoint answered.
#[derive(Default, Serialize)]
struct Score {
    name: String,
    answered: u64,
    failed: u64,
    /// The answers that are not of the size of the first endpoint's.
    differing: u64,
    total_seconds: f64,
    median_seconds: f64,
    p99_seconds: f64,
    geometric_mean_seconds: f64,
}

struct Endpoint {
    url: String,
    token: Option<String>,
    times: Vec<f64>,
    score: Score,
}

/// The rows of solutions, or 1 for true. A graph may repeat triples, so its size tells nothing.
fn size_of_answer(body: &[u8]) -> Result<u64> {
    match QueryResultsParser::from_format(QueryResultsFormat::Json).for_slice(body)? {
        Parsed::Boolean(answer) => Ok(answer.into()),
        Parsed::Solutions(rows) => Ok(rows.map(|row| row.map(|_| 1)).sum::<Result<_, _>>()?),
    }
}

impl Endpoint {
    fn new(text: &str, token: Option<String>) -> Result<Self> {
        let (name, url) = text.split_once('=').filter(|(name, _)| !name.contains("://")).unwrap_or((text, text));
        tropism_client::rpc::parse_url(url)?;
        Ok(Self { url: url.into(), token, times: Vec::new(), score: Score { name: name.into(), ..Score::default() } })
    }

    /// The seconds until the last byte, and the size of the answer.
    fn ask(&self, agent: &ureq::Agent, query: &str) -> Result<(f64, Option<u64>)> {
        let request = agent.post(&self.url).header("accept", ACCEPT);
        let request = self
            .token
            .iter()
            .fold(request, |request, token| request.header("authorization", format!("Bearer {token}")));
        let started = Instant::now();
        let mut response = request.send_form([("query", query)])?;
        let body = response.body_mut().with_config().read_to_vec()?;
        let seconds = started.elapsed().as_secs_f64();
        if !response.status().is_success() {
            bail!("{}: {}", response.status(), String::from_utf8_lossy(&body).lines().next().unwrap_or_default());
        }
        let is_json = response.body().mime_type().is_some_and(|name| name.ends_with("json"));
        Ok((seconds, is_json.then(|| size_of_answer(&body)).transpose().context("the answer is unreadable")?))
    }

    fn into_score(mut self) -> Score {
        self.times.sort_by(f64::total_cmp);
        let at = |share: f64| self.times.get((self.times.len() as f64 * share) as usize).copied().unwrap_or_default();
        let logarithm = self.times.iter().map(|time| time.ln()).sum::<f64>() / self.times.len() as f64;
        Score {
            total_seconds: self.times.iter().sum(),
            median_seconds: at(0.5),
            p99_seconds: at(0.99),
            geometric_mean_seconds: logarithm.exp(),
            ..self.score
        }
    }
}

fn agent(arguments: &Bench) -> Result<ureq::Agent> {
    let mut tls = TlsConfig::builder();
    if let Some(path) = &arguments.tls_ca {
        let pem = read_file(path)?;
        let certificates = ureq::tls::parse_pem(&pem)
            .filter_map(|item| if let Ok(PemItem::Certificate(own)) = item { Some(own) } else { None });
        tls = tls.root_certs(RootCerts::from(certificates));
    }
    let config = ureq::Agent::config_builder().proxy(None).max_redirects(0).http_status_as_error(false);
    Ok(config.timeout_global(Some(arguments.timeout)).tls_config(tls.build()).build().into())
}

pub(super) fn run(arguments: Bench) -> Result<()> {
    let (queries, agent, mut token) = (read_log(&arguments.log)?, agent(&arguments)?, variable("TROPISM_TOKEN"));
    let mut endpoints =
        arguments.endpoints.iter().map(|text| Endpoint::new(text, token.take())).collect::<Result<Vec<_>>>()?;
    let (bar, turns) = (spinner("Replaying", "{wide_bar} {pos}/{len}"), queries.len() * usize::from(arguments.rounds));
    bar.set_length(turns as u64);
    for (turn, (line, query)) in queries.iter().cycle().take(turns).enumerate() {
        let mut answers = vec![None; endpoints.len()];
        let complain = |name: &str, seen: &mut u64, problem: String| {
            *seen += 1;
            if *seen <= SHOWN {
                bar.suspend(|| eprintln!("{name}, line {line}: {}", printable(&problem, false)));
            }
        };
        // Each goes first as often as the others do.
        for index in (0..endpoints.len()).map(|index| (index + turn) % arguments.endpoints.len()) {
            let (answer, Score { name, failed, answered, .. }) =
                (endpoints[index].ask(&agent, query), &mut endpoints[index].score);
            answers[index] =
                answer.map_err(|error| complain(name, failed, format!("{error:#}"))).inspect(|_| *answered += 1).ok();
        }
        let answers: Vec<_> = answers.into_iter().collect::<Option<_>>().unwrap_or_default();
        for (Endpoint { times, score, .. }, (seconds, size)) in endpoints.iter_mut().zip(&answers) {
            times.push(*seconds);
            if let Some((own, first)) = size.zip(answers[0].1).filter(|(own, first)| own != first) {
                complain(&score.name, &mut score.differing, format!("{own} rows, and the first endpoint has {first}"));
            }
        }
        bar.inc(1);
    }
    drop(bar);
    if endpoints.iter().any(|endpoint| endpoint.times.is_empty()) {
        bail!("{} has no query that every endpoint answered", arguments.log.display());
    }
    let scores: Vec<Score> = endpoints.into_iter().map(Endpoint::into_score).collect();
    if arguments.json { write_json(&scores) } else { write_scores(&scores) }
}

fn write_scores(scores: &[Score]) -> Result<()> {
    let row = |score: &Score| {
        let counts = [score.answered, score.failed, score.differing].map(count);
        let times =
            [score.total_seconds, score.median_seconds, score.p99_seconds, score.geometric_mean_seconds].map(time);
        let ratio = format!("{:.2}×", score.geometric_mean_seconds / scores[0].geometric_mean_seconds);
        [score.name.clone()].into_iter().chain(counts).chain(times).chain([ratio]).collect()
    };
    let heading = ["endpoint", "answered", "failed", "differing", "total", "median", "p99", "geomean", "ratio"];
    Ok(Columns::start(&mut stdout().lock(), &heading, &Vec::from_iter(scores.iter().map(row))).map(drop)?)
}
