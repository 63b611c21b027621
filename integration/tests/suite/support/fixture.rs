//! A store in a temporary folder, or a cluster that stands in for it.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;

use oxrdf::Dataset;
use oxrdfio::RdfFormat;
use tempfile::TempDir;
use tropism_client::Request;
use tropism_query::{Form, Format, Limits, Options, PlanCache, Query, QueryReport, Update};
use tropism_storage::{ChangeCounts, InputDocument, LoadOptions, LoadReport, Store, StoreOptions};

use super::{Nodes, QueryAnswer, parse_rdf};

/// In front of every query, update and Turtle text of the tests.
pub(crate) const PREFIXES: &str = "PREFIX : <urn:> PREFIX xsd: <http://www.w3.org/2001/XMLSchema#> ";

pub(crate) struct Fixture {
    pub store: Arc<Store>,
    pub options: Options,
    /// Queries are parsed as a node parses them.
    plans: PlanCache,
    settings: StoreOptions,
    pub folder: TempDir,
    /// If there are any, they get the queries, updates and documents in turn.
    pub nodes: Option<Nodes>,
}

/// A query's result as it was serialized. A cluster gives an empty report.
pub(crate) struct WrittenResult {
    pub bytes: Vec<u8>,
    pub report: QueryReport,
}

/// A query's result as values.
#[derive(Debug)]
pub(crate) struct ParsedResult {
    pub answer: QueryAnswer,
    pub report: QueryReport,
}

fn remote(error: tropism_client::Error) -> tropism_query::Error {
    tropism_query::Error::Peer(error.to_string())
}

impl Fixture {
    pub(crate) fn new() -> Self {
        Self::with_memory(StoreOptions::default().memory)
    }

    /// With little memory, a little data is enough to make loads spill and commits merge.
    pub(crate) fn with_memory(memory: usize) -> Self {
        Self::open(
            tempfile::tempdir().unwrap(),
            StoreOptions { memory, shards: 4, ..StoreOptions::default() },
            Options::default(),
        )
    }

    pub(crate) fn open(folder: TempDir, settings: StoreOptions, options: Options) -> Self {
        let store = Arc::new(Store::open(folder.path(), &settings).unwrap());
        Self { store, options, plans: PlanCache::new(Limits::default()), settings, folder, nodes: None }
    }

    pub(crate) fn in_cluster(count: usize, settings: &[&str]) -> Self {
        Self { nodes: Some(Nodes::start(count, settings)), ..Self::new() }
    }

    pub(crate) fn of(trig: &str) -> Self {
        let fixture = Self::new();
        fixture.load_bytes("data.trig", format!("{PREFIXES}{trig}").as_bytes()).unwrap();
        fixture
    }

    pub(crate) fn reopen(self) -> Self {
        self.reopen_after(|| {})
    }

    /// The size of the write-ahead log, which always has a file.
    pub(crate) fn log_bytes(&self) -> u64 {
        let files = std::fs::read_dir(self.folder.path().join("log")).unwrap();
        // A merge in the background may delete a file between the listing and this look at it.
        let sizes: Vec<u64> = files.filter_map(|file| Some(file.unwrap().metadata().ok()?.len())).collect();
        assert!(!sizes.is_empty());
        sizes.iter().sum()
    }

    /// Each volume's file of pages, the oldest first.
    pub(crate) fn volumes(&self) -> Vec<PathBuf> {
        let pages = self.folder.path().join("pages");
        let names = std::fs::read_dir(&pages).unwrap().map(|entry| entry.unwrap().file_name());
        let numbers: BTreeSet<u64> = names.filter_map(|name| name.to_str()?.parse().ok()).collect();
        numbers.into_iter().map(|number| pages.join(format!("{number}/db"))).collect()
    }

    /// Lets `change_files` work on the store's files while it is closed.
    pub(crate) fn reopen_after(self, change_files: impl FnOnce()) -> Self {
        let Self { store, options, settings, folder, .. } = self;
        drop(store);
        change_files();
        Self::open(folder, settings, options)
    }

    pub(crate) fn load<'a>(
        &self,
        documents: Vec<InputDocument<'a>>,
        options: &LoadOptions<'_>,
    ) -> tropism_storage::Result<LoadReport> {
        let mut transaction = self.store.begin()?;
        let report = tropism_storage::load(&mut transaction.draft, documents.into_iter().map(Ok), options)?;
        transaction.commit().map(|_| report)
    }

    pub(crate) fn load_bytes(&self, name: &str, bytes: &[u8]) -> tropism_storage::Result<LoadReport> {
        self.load(vec![InputDocument::new(name, bytes)], &LoadOptions::default())
    }

    pub(crate) fn try_update(&self, text: &str) -> tropism_query::Result<ChangeCounts> {
        self.update_with_base(&format!("{PREFIXES}{text}"), None)
    }

    pub(crate) fn update_with_base(&self, text: &str, base: Option<&str>) -> tropism_query::Result<ChangeCounts> {
        let Some(nodes) = &self.nodes else { return Update::parse(text, base)?.run(&self.store, &self.options) };
        let changes =
            nodes.call(nodes.any(), async |client| client.update(self.request(text, base)).await).map_err(remote)?;
        Ok(ChangeCounts { added: changes.added, removed: changes.removed })
    }

    fn request(&self, text: &str, base: Option<&str>) -> Request {
        let mut request = Request::from(text);
        request.base = base.map(str::to_owned);
        request.union_default_graph = Some(self.options.union_default_graph);
        request
    }

    /// Loads a document that must be valid.
    pub(crate) fn add(&self, name: &str, base: Option<&str>, graph: Option<&str>, bytes: &[u8]) {
        if let Some(nodes) = &self.nodes {
            let mut document = tropism_client::Document::named(name);
            document.base = base.map(str::to_owned);
            document.graph = graph.map(str::to_owned);
            nodes.load(nodes.any(), document, bytes).unwrap();
        } else {
            let base = base.map(str::to_owned);
            let graph = graph.map(oxrdf::NamedNode::new_unchecked);
            self.load(vec![InputDocument { base, graph, ..InputDocument::new(name, bytes) }], &LoadOptions::default())
                .unwrap();
        }
    }

    pub(crate) fn update(&self, text: &str) -> ChangeCounts {
        self.try_update(text).unwrap_or_else(|error| panic!("{error}\n{text}"))
    }

    pub(crate) fn write(&self, text: &str, base: Option<&str>, format: Format) -> tropism_query::Result<WrittenResult> {
        if let Some(nodes) = &self.nodes {
            // Half of the texts go over HTTP, which has no way to give a base.
            let is_over_http = base.is_none() && text.len().is_multiple_of(2);
            let ask = if is_over_http { Nodes::bytes_over_http } else { Nodes::bytes };
            let bytes = ask(nodes, nodes.any(), self.request(text, base), format.media_type()).map_err(remote)?;
            return Ok(WrittenResult { bytes, report: QueryReport::default() });
        }
        let mut bytes = Vec::new();
        self.plans
            .query(text, base)?
            .run(&self.store.snapshot(), &self.options, format, &mut bytes)
            .map(|report| WrittenResult { bytes, report })
    }

    pub(crate) fn try_query(&self, text: &str) -> tropism_query::Result<ParsedResult> {
        let text = format!("{PREFIXES}{text}");
        let format = if Query::parse(&text, None)?.form() == Form::Graph {
            Format::Rdf(RdfFormat::NTriples)
        } else {
            Format::Json
        };
        let WrittenResult { bytes, report } = self.write(&text, None, format)?;
        Ok(ParsedResult { answer: QueryAnswer::parse(format.media_type(), &bytes), report })
    }

    /// The rows in the query's order, with a space between cells, `-` for unbound, and IRIs as the tests write them.
    pub(crate) fn ordered(&self, text: &str) -> Vec<String> {
        let written = self
            .write(&format!("{PREFIXES}{text}"), None, Format::Tsv)
            .unwrap_or_else(|error| panic!("{error}\n{text}"));
        let tsv = String::from_utf8(written.bytes).unwrap();
        let cell =
            |cell: &str| match cell.strip_prefix("<urn").or(cell.strip_prefix("<http://www.w3.org/2001/XMLSchema#")) {
                Some(name) => name.trim_end_matches('>').to_owned(),
                None if cell.is_empty() => "-".to_owned(),
                None => cell
                    .split_once("^^<http://www.w3.org/2001/XMLSchema#")
                    .map_or(cell.to_owned(), |(value, name)| format!("{value}^^{}", name.trim_end_matches('>'))),
            };
        // The answer to `ASK` has no header to skip.
        let lines = tsv.lines().skip(tsv.starts_with(['?', '\n']).into());
        lines.map(|line| line.split('\t').map(cell).collect::<Vec<_>>().join(" ")).collect()
    }

    /// As [`Self::ordered`], sorted.
    pub(crate) fn rows(&self, text: &str) -> Vec<String> {
        let mut rows = self.ordered(text);
        rows.sort();
        rows
    }

    pub(crate) fn explain(&self, text: &str, analyze: bool) -> String {
        if let Some(nodes) = &self.nodes {
            return nodes.explain(nodes.any(), text, analyze);
        }
        let query = Query::parse(&format!("{PREFIXES}{text}"), None).unwrap();
        query.explain(&self.store.snapshot(), &self.options, analyze).unwrap()
    }

    /// The most rows that any step of the query's plan passes on.
    pub(crate) fn work(&self, text: &str) -> u64 {
        let plan = self.explain(text, true);
        plan.lines().filter_map(|line| line.split_once("actual ")?.1.trim_end_matches(']').parse().ok()).max().unwrap()
    }

    pub(crate) fn dump(&self) -> Dataset {
        if let Some(nodes) = &self.nodes {
            let reply = nodes.get(nodes.any(), "/store");
            assert_eq!(reply.status, 200, "{}", reply.body);
            return parse_rdf(RdfFormat::NQuads, "urn:base", reply.body.as_bytes());
        }
        let mut bytes = Vec::new();
        tropism_query::export(&self.store.snapshot(), &self.options, None, RdfFormat::NQuads, &mut bytes).unwrap();
        parse_rdf(RdfFormat::NQuads, "urn:base", &bytes)
    }
}
