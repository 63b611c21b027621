//! The formats that a result can be asked for in.

use oxrdfio::RdfFormat;

/// How to write a query's result.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// SPARQL results in JSON.
    Json,
    /// SPARQL results in XML.
    Xml,
    /// SPARQL results as comma-separated values, which drop datatypes and languages.
    Csv,
    /// SPARQL results as tab-separated terms.
    Tsv,
    /// An RDF syntax, for `CONSTRUCT` and `DESCRIBE`.
    Rdf(RdfFormat),
}

impl Format {
    /// The formats of `SELECT` and `ASK`, the preferred one first.
    pub const SOLUTIONS: [Self; 4] = [Self::Json, Self::Xml, Self::Csv, Self::Tsv];
    /// The formats of `CONSTRUCT` and `DESCRIBE`, the preferred one first.
    pub const GRAPHS: [Self; 6] = [
        Self::Rdf(RdfFormat::Turtle),
        Self::Rdf(RdfFormat::NTriples),
        Self::Rdf(RdfFormat::RdfXml),
        Self::Rdf(RdfFormat::JsonLd { profile: oxrdfio::JsonLdProfileSet::empty() }),
        Self::Rdf(RdfFormat::NQuads),
        Self::Rdf(RdfFormat::TriG),
    ];

    /// The media type, with no parameters.
    pub fn media_type(self) -> &'static str {
        match self {
            Self::Json => "application/sparql-results+json",
            Self::Xml => "application/sparql-results+xml",
            Self::Csv => "text/csv",
            Self::Tsv => "text/tab-separated-values",
            Self::Rdf(format) => format.media_type(),
        }
    }
}
