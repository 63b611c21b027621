//! Query and update evaluation tests.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use oxrdf::vocab::xsd;
use oxrdf::{Dataset, Graph, GraphName, Literal, NamedNode, Term};
use oxrdfio::{RdfFormat, RdfParser};
use spargebra::SparqlParser;
use tropism_query::{Fetched, Form, Format, Options, Query, Remote, RemoteRequest};

use super::manifest::{Item, Suites};
use crate::support::{Answer, Fixture, Row, canonical};

fn load(fixture: &Fixture, suites: &Suites, file: &str, graph: Option<&str>) {
    graph.iter().for_each(|name| _ = fixture.update(&format!("CREATE SILENT GRAPH <{name}>")));
    fixture.add(file, Some(file), graph, &suites.read(file));
}

/// The files of a dataset, each with its graph's name.
fn files<'a>(item: Item<'a>, prefix: &str) -> Vec<(&'a str, Option<&'a str>)> {
    let default = item.all(&format!("{prefix}:data")).into_iter().map(|file| (file.text(), None));
    let named = item.all(&format!("{prefix}:graphData")).into_iter().map(|graph| match graph.get("ut:graph") {
        Some(file) => (file.text(), Some(graph.one("rdfs:label").text())),
        None => (graph.text(), Some(graph.text())),
    });
    default.chain(named).collect()
}

/// The endpoints of a federation test, as stores in this process. Any other address is unreachable.
struct Endpoints(HashMap<String, Fixture>, Weak<Self>);

impl Remote for Endpoints {
    fn fetch(&self, request: &RemoteRequest<'_>) -> Result<Fetched, String> {
        let (fixture, text) = self.0.get(request.url).zip(request.query).ok_or("there is no such endpoint")?;
        let options = Options { remote: Some(self.1.upgrade().unwrap()), ..Options::default() };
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

pub(super) fn query(test: Item<'_>, suites: &Suites, fixture: &mut Fixture) {
    let action = test.one("mf:action");
    let result = test.one("mf:result").text();
    let iri = action.one("qt:query").text();
    let mut files = files(action, "qt");
    let text = suites.text(iri);
    // A query's own FROM clauses name files too.
    let declared = SparqlParser::new()
        .with_base_iri(iri)
        .unwrap()
        .parse_query(&text)
        .ok()
        .and_then(|query| query.dataset().cloned());
    let declared = declared.iter().flat_map(|dataset| dataset.default.iter().chain(dataset.named.iter().flatten()));
    files.extend(declared.map(|name| (name.as_str(), Some(name.as_str()))));
    files.sort_unstable();
    files.dedup();
    files.iter().for_each(|(file, graph)| load(fixture, suites, file, *graph));
    let endpoint = |service: Item<'_>| {
        let remote = Fixture::new();
        load(&remote, suites, service.one("qt:data").text(), None);
        (service.one("qt:endpoint").text().to_owned(), remote)
    };
    let endpoints = action.all("qt:serviceData").into_iter().map(endpoint).collect();
    fixture.options.remote = Some(Arc::<Endpoints>::new_cyclic(|all| Endpoints(endpoints, all.clone())));

    let query = Query::parse(&text, Some(iri)).unwrap();
    let format = match result.rsplit('.').next().unwrap() {
        _ if query.form() == Form::Graph => Format::Rdf(RdfFormat::Turtle),
        "srx" => Format::Xml,
        "tsv" => Format::Tsv,
        "csv" => {
            return assert_eq!(
                csv(&fixture.write(&text, Some(iri), Format::Csv).unwrap().0),
                csv(&suites.read(result))
            );
        }
        _ => Format::Json,
    };
    let mut actual = Answer::parse(format.media_type(), &fixture.write(&text, Some(iri), format).unwrap().0);
    let mut expected = match result.rsplit('.').next().unwrap() {
        _ if query.form() == Form::Graph => {
            Answer::Graph(suites.graph(result).iter().map(|triple| triple.in_graph(&GraphName::DefaultGraph)).collect())
        }
        "ttl" | "rdf" => result_set(&suites.graph(result)),
        _ => Answer::parse(format.media_type(), &suites.read(result)),
    };
    for answer in [&mut actual, &mut expected] {
        let Answer::Rows(rows) = answer else { continue };
        if test.get("mf:resultCardinality").is_some() {
            rows.sort_by_key(|row| format!("{row:?}"));
            rows.dedup();
        }
        // The specification leaves open how a computed number is spelled, and how TSV abbreviates one.
        let is_computed = ["AS", "as"].iter().any(|keyword| text.split_whitespace().any(|word| word == *keyword));
        let respelled = rows.iter_mut().flat_map(Row::values_mut).filter(|_| is_computed || format == Format::Tsv);
        respelled.for_each(|term| *term = by_value(term).unwrap_or_else(|| term.clone()));
    }
    let is_ordered = text.rsplit('}').next().unwrap().to_uppercase().contains("ORDER BY");
    assert_eq!(actual.fingerprint(is_ordered), expected.fingerprint(is_ordered));
}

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
fn result_set(graph: &Graph) -> Answer {
    if let Some(boolean) = Item::objects(graph, "rs:boolean").pop() {
        return Answer::Boolean(boolean.text() == "true");
    }
    let mut solutions = Item::objects(graph, "rs:solution");
    solutions.sort_by_key(|solution| solution.get("rs:index").map(|index| index.text().parse::<u32>().unwrap()));
    let cell =
        |binding: Item<'_>| (binding.one("rs:variable").text().to_owned(), binding.one("rs:value").term.into_owned());
    Answer::Rows(solutions.iter().map(|solution| solution.all("rs:binding").into_iter().map(cell).collect()).collect())
}

pub(super) fn update(test: Item<'_>, suites: &Suites, fixture: &Fixture) {
    let action = test.one("mf:action");
    let mut expected = Dataset::new();
    files(action, "ut").iter().for_each(|(file, graph)| load(fixture, suites, file, *graph));
    let iri = action.one("ut:request").text();
    fixture.update_with_base(&suites.text(iri), Some(iri)).unwrap();
    for (file, graph) in files(test.one("mf:result"), "ut") {
        let graph = graph.map_or(GraphName::DefaultGraph, |name| NamedNode::new_unchecked(name).into());
        let parser = RdfParser::from_format(RdfFormat::from_extension(file.rsplit('.').next().unwrap()).unwrap());
        let parser = parser.with_base_iri(file).unwrap().with_default_graph(graph).rename_blank_nodes();
        expected.extend(parser.for_slice(&suites.read(file)).map(Result::unwrap));
    }
    assert_eq!(canonical(fixture.dump()), canonical(expected));
}
