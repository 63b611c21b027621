//! Query and update evaluation tests.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use oxrdf::vocab::xsd;
use oxrdf::{Dataset, Graph, GraphName, Literal, NamedNode, Term};
use oxrdfio::{RdfFormat, RdfParser};
use spargebra::SparqlParser;
use tropism_query::{Fetched, Form, Format, Options, Query, Remote, RemoteRequest};

use super::manifest::{Checkout, ManifestNode};
use crate::support::{Fixture, QueryAnswer, SolutionRow, canonical};

/// A file of a test's dataset, and the named graph that it goes into.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct GraphFile<'a> {
    file: &'a str,
    graph: Option<&'a str>,
}

fn load(fixture: &Fixture, checkout: &Checkout, GraphFile { file, graph }: GraphFile<'_>) {
    // An empty file must still leave its graph behind.
    if let Some(name) = graph {
        fixture.update(&format!("CREATE SILENT GRAPH <{name}>"));
    }
    fixture.add(file, Some(file), graph, &checkout.read(file));
}

/// `prefix` is `qt` for a query's dataset, and `ut` for an update's.
fn files<'a>(node: ManifestNode<'a>, prefix: &str) -> Vec<GraphFile<'a>> {
    let default =
        node.all(&format!("{prefix}:data")).into_iter().map(|file| GraphFile { file: file.text(), graph: None });
    let named = node.all(&format!("{prefix}:graphData")).into_iter().map(|graph| match graph.get("ut:graph") {
        Some(file) => GraphFile { file: file.text(), graph: Some(graph.one("rdfs:label").text()) },
        None => GraphFile { file: graph.text(), graph: Some(graph.text()) },
    });
    default.chain(named).collect()
}

/// The endpoints of a federation test, as stores in this process. Any other address is unreachable.
struct Endpoints {
    stores: HashMap<String, Fixture>,
    /// An endpoint's own query may call another.
    this: Weak<Self>,
}

impl Remote for Endpoints {
    fn fetch(&self, request: &RemoteRequest<'_>) -> Result<Fetched, String> {
        let (fixture, text) = self.stores.get(request.url).zip(request.query).ok_or("there is no such endpoint")?;
        let options = Options { remote: Some(self.this.upgrade().unwrap()), ..Options::default() };
        let mut body = Vec::new();
        let query = Query::parse(text, None).unwrap();
        query.run(&fixture.store.snapshot(), &options, Format::Json, &mut body).map_err(|error| error.to_string())?;
        Ok(Fetched {
            url: request.url.into(),
            media_type: Format::Json.media_type().into(),
            body: Box::new(std::io::Cursor::new(body)),
        })
    }
}

pub(super) fn query(test: ManifestNode<'_>, checkout: &Checkout, fixture: &mut Fixture) {
    let action = test.one("mf:action");
    let result = test.one("mf:result").text();
    let iri = action.one("qt:query").text();
    let mut files = files(action, "qt");
    let text = checkout.text(iri);
    // A query's own FROM clauses name files too.
    let declared = SparqlParser::new()
        .with_base_iri(iri)
        .unwrap()
        .parse_query(&text)
        .ok()
        .and_then(|query| query.dataset().cloned());
    let declared = declared.iter().flat_map(|dataset| dataset.default.iter().chain(dataset.named.iter().flatten()));
    files.extend(declared.map(|name| GraphFile { file: name.as_str(), graph: Some(name.as_str()) }));
    files.sort_unstable();
    files.dedup();
    for file in files {
        load(fixture, checkout, file);
    }
    let endpoint = |service: ManifestNode<'_>| {
        let remote = Fixture::new();
        load(&remote, checkout, GraphFile { file: service.one("qt:data").text(), graph: None });
        (service.one("qt:endpoint").text().to_owned(), remote)
    };
    let endpoints = action.all("qt:serviceData").into_iter().map(endpoint).collect();
    fixture.options.remote =
        Some(Arc::<Endpoints>::new_cyclic(|this| Endpoints { stores: endpoints, this: this.clone() }));

    let query = Query::parse(&text, Some(iri)).unwrap();
    // The answer is asked for in the format of the expected one, which tests that format's writer too.
    let format = match result.rsplit('.').next().unwrap() {
        _ if query.form() == Form::Graph => Format::Rdf(RdfFormat::Turtle),
        "srx" => Format::Xml,
        "tsv" => Format::Tsv,
        "csv" => {
            return assert_eq!(
                csv(&fixture.write(&text, Some(iri), Format::Csv).unwrap().bytes),
                csv(&checkout.read(result))
            );
        }
        _ => Format::Json,
    };
    let mut actual = QueryAnswer::parse(format.media_type(), &fixture.write(&text, Some(iri), format).unwrap().bytes);
    let mut expected = match result.rsplit('.').next().unwrap() {
        _ if query.form() == Form::Graph => QueryAnswer::Graph(
            checkout.graph(result).iter().map(|triple| triple.in_graph(&GraphName::DefaultGraph)).collect(),
        ),
        "ttl" | "rdf" => result_set(&checkout.graph(result)),
        _ => QueryAnswer::parse(format.media_type(), &checkout.read(result)),
    };
    for answer in [&mut actual, &mut expected] {
        let QueryAnswer::Rows(rows) = answer else { continue };
        // With `REDUCED`, any number of duplicates is right.
        if test.get("mf:resultCardinality").is_some() {
            rows.sort_by_key(|row| format!("{row:?}"));
            rows.dedup();
        }
        // The specification leaves open how a computed number is spelled, and how TSV abbreviates one.
        let is_computed = ["AS", "as"].iter().any(|keyword| text.split_whitespace().any(|word| word == *keyword));
        if is_computed || format == Format::Tsv {
            for term in rows.iter_mut().flat_map(SolutionRow::values_mut) {
                *term = by_value(term).unwrap_or_else(|| term.clone());
            }
        }
    }
    // Only the outermost `ORDER BY`, after the last brace, orders the answer.
    let is_ordered = text.rsplit('}').next().unwrap().to_uppercase().contains("ORDER BY");
    assert_eq!(actual.fingerprint(is_ordered), expected.fingerprint(is_ordered));
}

/// A number in one spelling for each value, or `None` for any other term.
fn by_value(term: &Term) -> Option<Term> {
    let Term::Literal(literal) = term else { return None };
    let value: f64 = literal.value().parse().ok()?;
    let is_number = [xsd::INTEGER, xsd::DECIMAL, xsd::FLOAT, xsd::DOUBLE].contains(&literal.datatype());
    is_number.then(|| Literal::new_typed_literal(value.to_string(), literal.datatype()).into())
}

/// The lines, with any blank node's label left out.
fn csv(bytes: &[u8]) -> Vec<String> {
    let line = |line: &str| {
        line.split(',').map(|cell| if cell.starts_with("_:") { "_:" } else { cell }).collect::<Vec<_>>().join(",")
    };
    str::from_utf8(bytes).unwrap().lines().map(line).collect()
}

/// Solutions that are written in the RDF vocabulary of the SPARQL 1.0 suite.
fn result_set(graph: &Graph) -> QueryAnswer {
    if let Some(boolean) = ManifestNode::objects(graph, "rs:boolean").pop() {
        return QueryAnswer::Boolean(boolean.text() == "true");
    }
    let mut solutions = ManifestNode::objects(graph, "rs:solution");
    solutions.sort_by_key(|solution| solution.get("rs:index").map(|index| index.text().parse::<u32>().unwrap()));
    let cell = |binding: ManifestNode<'_>| {
        (binding.one("rs:variable").text().to_owned(), binding.one("rs:value").term.into_owned())
    };
    QueryAnswer::Rows(
        solutions.iter().map(|solution| solution.all("rs:binding").into_iter().map(cell).collect()).collect(),
    )
}

pub(super) fn update(test: ManifestNode<'_>, checkout: &Checkout, fixture: &Fixture) {
    let action = test.one("mf:action");
    let mut expected = Dataset::new();
    for file in files(action, "ut") {
        load(fixture, checkout, file);
    }
    let iri = action.one("ut:request").text();
    fixture.update_with_base(&checkout.text(iri), Some(iri)).unwrap();
    for GraphFile { file, graph } in files(test.one("mf:result"), "ut") {
        let graph = graph.map_or(GraphName::DefaultGraph, |name| NamedNode::new_unchecked(name).into());
        let parser = RdfParser::from_format(RdfFormat::from_extension(file.rsplit('.').next().unwrap()).unwrap());
        let parser = parser.with_base_iri(file).unwrap().with_default_graph(graph).rename_blank_nodes();
        expected.extend(parser.for_slice(&checkout.read(file)).map(Result::unwrap));
    }
    assert_eq!(canonical(fixture.dump()), canonical(expected));
}
