//! A SPARQL endpoint under test, and what two of its answers must share to be the same.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Instant;

use anyhow::{Context, Result, bail};
use oxrdf::Term;
use oxrdf::vocab::xsd;
use sparesults::{QueryResultsFormat, QueryResultsParser, SliceQueryResultsParserOutput as Parsed};
use ureq::tls::{PemItem, RootCerts, TlsConfig};

use crate::cli::operation::BenchArgs;
use crate::input::files::read_file;
use crate::input::query_log::LoggedRequest;

const ACCEPT: &str = "application/sparql-results+json, application/n-triples;q=0.9, text/turtle;q=0.5";

pub(super) struct Endpoint {
    pub name: String,
    url: String,
    update_url: String,
    token: Option<String>,
    agent: ureq::Agent,
}

pub(super) struct TimedReply {
    /// Until the last byte.
    pub seconds: f64,
    /// A graph is not compared, since it may repeat triples.
    json: Option<Vec<u8>>,
}

/// The number of rows, or 1 for true, and a hash of them in any order.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct AnswerDigest {
    pub rows: u64,
    hash: u64,
}

impl Endpoint {
    pub(super) fn new(text: &str, token: Option<String>, arguments: &BenchArgs) -> Result<Self> {
        // An `=` among a URL's parameters does not end a name.
        let (name, url) = text.split_once('=').filter(|(name, _)| !name.contains("://")).unwrap_or((text, text));
        tropism_client::rpc::parse_url(url)?;
        let mut tls = TlsConfig::builder();
        if let Some(path) = &arguments.tls_ca {
            let pem = read_file(path)?;
            let certificates = ureq::tls::parse_pem(&pem)
                .filter_map(|item| if let Ok(PemItem::Certificate(own)) = item { Some(own) } else { None });
            tls = tls.root_certs(RootCerts::from(certificates));
        }
        let clients = arguments.clients.unwrap_or(1).into();
        let config = ureq::Agent::config_builder().proxy(None).max_redirects(0).http_status_as_error(false);
        let config = config.max_idle_connections(clients).max_idle_connections_per_host(clients);
        // A deadline for the whole call would have each start a thread to look the host up.
        let timeout = Some(arguments.timeout);
        let agent = config
            .timeout_connect(timeout)
            .timeout_recv_response(timeout)
            .timeout_recv_body(timeout)
            .tls_config(tls.build())
            .build()
            .into();
        // Oxigraph and Fuseki take updates on a route beside that of queries.
        let (path, parameters) = url.split_at(url.find('?').unwrap_or(url.len()));
        let update_url = path.strip_suffix("/query").map_or(url.into(), |base| format!("{base}/update{parameters}"));
        Ok(Self { name: name.into(), url: url.into(), update_url, token, agent })
    }

    pub(super) fn ask(&self, logged: &LoggedRequest) -> Result<TimedReply> {
        let (field, url) = if logged.is_update { ("update", &self.update_url) } else { ("query", &self.url) };
        let mut request = self.agent.post(url).header("accept", ACCEPT);
        if let Some(token) = &self.token {
            request = request.header("authorization", format!("Bearer {token}"));
        }
        let started = Instant::now();
        let mut response = request.send_form([(field, &logged.text)])?;
        let body = response.body_mut().with_config().read_to_vec()?;
        let seconds = started.elapsed().as_secs_f64();
        if !response.status().is_success() {
            bail!("{}: {}", response.status(), String::from_utf8_lossy(&body).lines().next().unwrap_or_default());
        }
        let is_json = !logged.is_update && response.body().mime_type().is_some_and(|name| name.ends_with("json"));
        Ok(TimedReply { seconds, json: is_json.then_some(body) })
    }
}

impl TimedReply {
    /// Of a query whose rows the store may choose, only their number counts.
    pub(super) fn digest(&self, query: &str) -> Result<Option<AnswerDigest>> {
        let query = query.to_ascii_uppercase();
        let is_nondeterministic =
            ["LIMIT", "OFFSET", "SAMPLE", "GROUP_CONCAT", "RAND", "UUID", "NOW"].iter().any(|word| {
                query
                    .split(|letter: char| !letter.is_alphanumeric() && !"_?$:/#".contains(letter))
                    .any(|token| token == *word)
            });
        let digest = self.json.as_deref().map(digest).transpose().context("the answer is unreadable")?;
        Ok(digest.map(|digest| if is_nondeterministic { AnswerDigest { hash: 0, ..digest } } else { digest }))
    }
}

fn digest(json: &[u8]) -> Result<AnswerDigest> {
    let mut digest = AnswerDigest { rows: 0, hash: 0 };
    match QueryResultsParser::from_format(QueryResultsFormat::Json).for_slice(json)? {
        Parsed::Boolean(answer) => digest.rows = answer.into(),
        Parsed::Solutions(rows) => {
            for row in rows {
                // Sums do not depend on the order of the columns or of the rows.
                let cells =
                    row?.iter().map(|(variable, term)| hash((variable, hash_term(term)))).fold(0, u64::wrapping_add);
                digest = AnswerDigest { rows: digest.rows + 1, hash: digest.hash.wrapping_add(hash(cells)) };
            }
        }
    }
    Ok(digest)
}

fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

/// Stores differ in their blank nodes' labels, and in the types and the last digits of the numbers that they compute.
fn hash_term(term: &Term) -> u64 {
    match term {
        Term::BlankNode(_) => 0,
        Term::Literal(literal) if literal.datatype() != xsd::STRING && literal.language().is_none() => {
            match (literal.value().parse::<i64>(), literal.value().parse::<f64>()) {
                (Ok(whole), _) => hash(whole),
                (_, Ok(number)) if number.fract() == 0.0 => hash(number as i64),
                (_, Ok(number)) => hash(format!("{number:.5e}")),
                _ => hash(term),
            }
        }
        _ => hash(term),
    }
}
