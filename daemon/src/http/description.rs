//! The SPARQL service description.

use oxrdf::vocab::rdf;
use oxrdf::{BlankNode, NamedNode, TripleRef};
use oxrdfio::{RdfFormat, RdfSerializer};
use tropism_client::{Error, ErrorKind};
use tropism_query::Format;

use super::error::HttpResult;
use super::response::respond;
use crate::config::settings::Config;
use crate::formats::negotiate::{self, as_rdf};
use crate::requests::stream::ResultStream;

const SD: &str = "http://www.w3.org/ns/sparql-service-description#";
const RESULT_FORMATS: [&str; 4] = ["JSON", "XML", "CSV", "TSV"];

pub(super) fn describe(config: &Config, endpoint: &NamedNode, accept: &str) -> HttpResult {
    let sd = |name: &str| NamedNode::new_unchecked(format!("{SD}{name}"));
    let rdf_formats =
        Format::GRAPHS.into_iter().filter_map(as_rdf).map(|format| NamedNode::new_unchecked(format.iri()));
    let result_formats = RESULT_FORMATS
        .map(|name| NamedNode::new_unchecked(format!("http://www.w3.org/ns/formats/SPARQL_Results_{name}")));
    let features = [
        ("EmptyGraphs", true),
        ("UnionDefaultGraph", config.union_default_graph),
        ("BasicFederatedQuery", !config.allow_hosts.is_empty()),
    ];

    // Each fact is a predicate and an object, whose subject is the service.
    let mut facts = vec![(rdf::TYPE.into_owned(), sd("Service")), (sd("endpoint"), endpoint.clone())];
    facts.extend(["SPARQL10Query", "SPARQL11Query", "SPARQL11Update"].map(|name| (sd("supportedLanguage"), sd(name))));
    facts.extend(result_formats.into_iter().chain(rdf_formats.clone()).map(|format| (sd("resultFormat"), format)));
    facts.extend(rdf_formats.map(|format| (sd("inputFormat"), format)));
    facts.extend(features.into_iter().filter(|(_, has)| *has).map(|(name, _)| (sd("feature"), sd(name))));

    let format = negotiate::choose(accept, &Format::GRAPHS)?;
    let service = BlankNode::new_unchecked("service");
    let mut serializer = RdfSerializer::from_format(as_rdf(format).unwrap_or(RdfFormat::Turtle)).for_writer(Vec::new());
    let written = facts
        .iter()
        .try_for_each(|(predicate, object)| serializer.serialize_triple(TripleRef::new(&service, predicate, object)));
    let bytes = written.and_then(|()| serializer.finish()).map_err(|error| Error::new(ErrorKind::Server, error))?;
    Ok(respond(ResultStream::complete(format, bytes)))
}
