//! Which syntax a document is in.

use oxrdfio::RdfFormat;

use super::compression::COMPRESSED_EXTENSIONS;
use crate::error::{Error, Result};

/// The syntax with this name, file extension or media type, in any case.
pub fn parse_format(name: &str) -> Option<RdfFormat> {
    let extension = match name.to_ascii_lowercase().replace(['-', '/'], "").as_str() {
        "nt" | "ntriples" => "nt",
        "nq" | "nquads" => "nq",
        // N3 files in the wild are Turtle, and N3's formulas are not RDF.
        "ttl" | "turtle" | "n3" => "ttl",
        "trig" => "trig",
        "rdf" | "rdfxml" | "xml" => "rdf",
        "jsonld" | "json" => "jsonld",
        _ => {
            let format = RdfFormat::from_media_type(name)?;
            return Some(if format == RdfFormat::N3 { RdfFormat::Turtle } else { format });
        }
    };
    RdfFormat::from_extension(extension)
}

/// Goes by the name's extension, and where that leaves it open, by the text at the `start`.
pub(super) fn detect_format(name: &str, start: &[u8]) -> Result<RdfFormat> {
    let lower = name.to_ascii_lowercase();
    let extension = lower.split('.').skip(1).filter(|part| !COMPRESSED_EXTENSIONS.contains(part)).last();
    let start = String::from_utf8_lossy(start);
    let start = start.trim_start();
    // An XML start tag has white space before its `>`, if only for a namespace. An IRI has none.
    let first_tag = start.split('>').next().filter(|tag| tag.starts_with('<') && !tag.starts_with("<<"));
    let is_xml =
        first_tag.is_some_and(|tag| tag.starts_with("<?xml") || tag.starts_with("<!") || tag.contains("xmlns"));
    if is_xml && start.contains("<Ontology") && !start.contains("RDF") {
        return Err(Error::input(name, "it is OWL/XML, which is not RDF; export it as RDF/XML or Turtle"));
    }
    if extension == Some("xml") && !start.contains("22-rdf-syntax-ns") {
        return Err(Error::input(
            name,
            "it is XML that does not start with RDF's namespace; if it is RDF, give --format rdfxml",
        ));
    }
    match extension {
        // Ontologies go by these names in either syntax.
        Some("owl" | "rdfs" | "rdf") => Some(if is_xml { RdfFormat::RdfXml } else { RdfFormat::Turtle }),
        _ => extension.and_then(parse_format).or(is_xml.then_some(RdfFormat::RdfXml)),
    }
    .ok_or_else(|| {
        Error::input(name, "its name does not tell its format; give --format nt, nq, ttl, trig, rdfxml or jsonld")
    })
}
