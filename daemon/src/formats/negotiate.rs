//! Content negotiation.

use std::cmp::Reverse;

use oxrdfio::RdfFormat;
use tropism_client::{Error, ErrorKind};
use tropism_query::Format;

/// The formats that can hold named graphs: N-Quads, TriG and JSON-LD.
pub(crate) const DATASET_FORMATS: [Format; 3] =
    [Format::Rdf(RdfFormat::NQuads), Format::Rdf(RdfFormat::TriG), Format::GRAPHS[3]];

pub(crate) fn as_rdf(format: Format) -> Option<RdfFormat> {
    if let Format::Rdf(format) = format { Some(format) } else { None }
}

/// The names under which clients also ask for a format.
fn aliases(format: Format) -> &'static [&'static str] {
    match format {
        Format::Json | Format::Rdf(RdfFormat::JsonLd { .. }) => &["application/json"],
        Format::Xml | Format::Rdf(RdfFormat::RdfXml) => &["application/xml", "text/xml"],
        Format::Csv => &["text/plain"],
        Format::Rdf(RdfFormat::Turtle) => &["application/x-turtle", "application/turtle", "text/n3"],
        Format::Rdf(RdfFormat::NTriples) => &["text/plain"],
        _ => &[],
    }
}

/// How much a client wants a format. Greater is better, and the earlier fields count first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Preference {
    /// The `q` parameter, in thousandths.
    quality: u32,
    specificity: Specificity,
    /// Where the media range stands in the header.
    position: Reverse<usize>,
}

/// How a media range names a format.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Specificity {
    /// `*/*`
    AnyType,
    /// Such as `text/*`.
    AnySubtype,
    Alias,
    Exact,
}

/// What one media range of the header says of `format`, if it covers it.
fn match_range(range: &str, position: usize, format: Format) -> Option<Preference> {
    let mut parts = range.split(';').map(str::trim);
    let name = parts.next()?.to_ascii_lowercase();
    let specificity = match name.strip_suffix('*') {
        None if name == format.media_type() => Specificity::Exact,
        None if aliases(format).contains(&name.as_str()) => Specificity::Alias,
        Some("*/" | "") => Specificity::AnyType,
        Some(family) if format.media_type().starts_with(family) => Specificity::AnySubtype,
        _ => return None,
    };
    // A quality that is missing or unreadable counts as the highest.
    let quality = parts.find_map(|part| part.strip_prefix(['q', 'Q'])?.trim_start().strip_prefix('='));
    let quality = quality.and_then(|quality| quality.trim().parse::<f32>().ok()).unwrap_or(1.0);
    Some(Preference { quality: (quality * 1000.0) as u32, specificity, position: Reverse(position) })
}

/// `None` if the header does not cover `format`, or rules it out with `q=0`.
fn preference(accept: &str, format: Format) -> Option<Preference> {
    let ranges = accept.split(',').enumerate().filter_map(|(position, range)| match_range(range, position, format));
    // The range that names a format most exactly is the one that speaks for it.
    ranges.max_by_key(|range| (range.specificity, range.position)).filter(|range| range.quality > 0)
}

/// The best of `offered` for an `Accept` header: by quality, then by how exactly it is named, then by position.
pub(crate) fn choose(accept: &str, offered: &[Format]) -> Result<Format, Error> {
    let accept = if accept.trim().is_empty() { "*/*" } else { accept };
    // `max_by_key` takes the last of equals, so in reverse a tie goes to the format that is offered first.
    let acceptable = offered.iter().rev().filter_map(|format| Some((preference(accept, *format)?, *format)));
    let best = acceptable.max_by_key(|(preference, _)| *preference);
    best.map(|(_, format)| format).ok_or_else(|| {
        let offered: Vec<&str> = offered.iter().map(|format| format.media_type()).collect();
        Error::new(
            ErrorKind::NotAcceptable,
            format!("this result cannot be written as {accept}; its formats are {}", offered.join(", ")),
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quality_decides_and_then_exactness_and_then_order() {
        for (accept, expected) in [
            ("", Some(Format::Json)),
            ("text/html, */*;q=0.8", Some(Format::Json)),
            ("text/csv;q=0.5, application/sparql-results+xml;charset=utf-8;q=0.9", Some(Format::Xml)),
            ("*/*, TEXT/CSV", Some(Format::Csv)),
            ("text/tab-separated-values, text/csv", Some(Format::Tsv)),
            ("text/*, text/csv;q=0", Some(Format::Tsv)),
            ("application/sparql-results+json;q=0.1, */*;q=0.5", Some(Format::Xml)),
            ("application/json", Some(Format::Json)),
            ("text/turtle", None),
        ] {
            assert_eq!(choose(accept, &Format::SOLUTIONS).ok(), expected, "{accept}");
        }
    }
}
