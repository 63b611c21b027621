//! Content negotiation.

use oxrdfio::RdfFormat;
use tropism_client::{Error, ErrorKind};
use tropism_query::Format;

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

/// The best of `offered` for an `Accept` header: by quality, then by how exactly it is named, then by position.
pub(crate) fn choose(accept: &str, offered: &[Format]) -> Result<Format, Error> {
    let accept = if accept.trim().is_empty() { "*/*" } else { accept };
    let rate = |format: Format| {
        let ranges = accept.split(',').enumerate().filter_map(|(position, range)| {
            let mut parts = range.split(';').map(str::trim);
            let name = parts.next()?.to_ascii_lowercase();
            let quality = parts.find_map(|part| part.strip_prefix(['q', 'Q'])?.trim_start().strip_prefix('='));
            let thousandths = quality.map_or(1.0, |quality| quality.trim().parse::<f32>().unwrap_or(1.0)) * 1000.0;
            let exactness = match name.strip_suffix('*') {
                None if name == format.media_type() => 3,
                None if aliases(format).contains(&name.as_str()) => 2,
                Some("*/" | "") => 0,
                Some(family) if format.media_type().starts_with(family) => 1,
                _ => return None,
            };
            Some((thousandths as u32, exactness, std::cmp::Reverse(position)))
        });
        // The range that names a format most exactly is the one that speaks for it.
        ranges.max_by_key(|(_, exactness, position)| (*exactness, *position)).filter(|(quality, ..)| *quality > 0)
    };
    let best =
        offered.iter().rev().filter_map(|format| Some((rate(*format)?, *format))).max_by_key(|(rating, _)| *rating);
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
