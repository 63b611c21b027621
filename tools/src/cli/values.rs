//! The values that flags take.

use clap::ValueEnum;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum ResultFormat {
    Table,
    Json,
    Xml,
    Csv,
    Tsv,
    #[value(alias = "ttl")]
    Turtle,
    #[value(alias = "nt")]
    Ntriples,
    #[value(alias = "nq")]
    Nquads,
    Trig,
    Rdfxml,
    Jsonld,
}

impl ResultFormat {
    /// The `Accept` header that asks for it.
    pub(crate) fn accept(self) -> &'static str {
        match self {
            Self::Table => "text/tab-separated-values, text/turtle",
            Self::Json => "application/json",
            Self::Xml => "application/xml",
            Self::Csv => "text/csv",
            Self::Tsv => "text/tab-separated-values",
            Self::Turtle => "text/turtle",
            Self::Ntriples => "application/n-triples",
            Self::Nquads => "application/n-quads",
            Self::Trig => "application/trig",
            Self::Rdfxml => "application/rdf+xml",
            Self::Jsonld => "application/ld+json",
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum DumpFormat {
    #[value(alias = "nq")]
    Nquads,
    Trig,
    Jsonld,
    #[value(alias = "nt")]
    Ntriples,
    #[value(alias = "ttl")]
    Turtle,
    #[value(aliases = ["rdf", "xml", "owl"])]
    Rdfxml,
    Parquet,
}

impl DumpFormat {
    /// The `Accept` header that asks for it, or for what it is made from.
    pub(crate) fn accept(self) -> &'static str {
        let syntax = match self {
            Self::Nquads | Self::Parquet => ResultFormat::Nquads,
            Self::Trig => ResultFormat::Trig,
            Self::Jsonld => ResultFormat::Jsonld,
            Self::Ntriples => ResultFormat::Ntriples,
            Self::Turtle => ResultFormat::Turtle,
            Self::Rdfxml => ResultFormat::Rdfxml,
        };
        syntax.accept()
    }
}

pub(super) fn iri(text: &str) -> Result<String, oxrdf::IriParseError> {
    oxrdf::NamedNode::new(text).map(oxrdf::NamedNode::into_string)
}

pub(super) fn syntax(name: &str) -> Result<String, &'static str> {
    tropism_storage::parse_format(name).map(|_| name.into()).ok_or("give nt, nq, ttl, trig, rdfxml or jsonld")
}

pub(super) fn encoding(name: &str) -> Result<String, &'static str> {
    let known = encoding_rs::Encoding::for_label_no_replacement(name.as_bytes());
    known.map(|_| name.into()).ok_or("give an encoding such as windows-1252 or shift_jis")
}
