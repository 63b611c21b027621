//! Reading headers and parameters.

use axum::http::header::{ACCEPT, HOST};
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderName};
use oxrdf::NamedNode;

use super::Refusal;
use crate::engine::Engine;

/// The empty string if the header is missing or is not text.
pub(super) fn header(headers: &HeaderMap, name: HeaderName) -> &str {
    headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
}

pub(super) fn accept(headers: &HeaderMap) -> String {
    headers.get_all(ACCEPT).iter().filter_map(|value| value.to_str().ok()).collect::<Vec<_>>().join(",")
}

pub(super) fn idempotency_key(parts: &Parts) -> Option<&str> {
    Some(header(&parts.headers, HeaderName::from_static("idempotency-key"))).filter(|key| !key.is_empty())
}

/// The address that was asked for, less its parameters. Relative IRIs are resolved against it.
pub(super) fn own_url(engine: &Engine, parts: &Parts) -> NamedNode {
    let url = |host: &str| NamedNode::new(format!("{}://{host}{}", engine.config.scheme(), parts.uri.path()));
    url(header(&parts.headers, HOST)).unwrap_or_else(|_| NamedNode::new_unchecked("http://localhost/"))
}

/// A `Content-Type` header's media type in lower case, and its charset.
pub(super) fn content_type(value: &str) -> (String, Option<String>) {
    let value = value.to_ascii_lowercase();
    let mut parts = value.split(';').map(str::trim);
    let media_type = parts.next().unwrap_or_default().to_owned();
    (media_type, parts.find_map(|part| Some(part.strip_prefix("charset=")?.trim_matches('"').to_owned())))
}

#[derive(Default)]
pub(super) struct Parameters(Vec<(String, String)>);

impl Parameters {
    pub(super) fn of_url(parts: &Parts) -> Result<Self, Refusal> {
        let mut parameters = Self::default();
        parameters.read(parts.uri.query().unwrap_or_default().as_bytes()).map(|()| parameters)
    }

    /// Adds URL-encoded pairs. Bytes that are not UTF-8 are refused: replacing them would store damaged text.
    pub(super) fn read(&mut self, encoded: &[u8]) -> Result<(), Refusal> {
        let decode = |part: &[u8]| {
            let spaced: Vec<u8> = part.iter().map(|byte| if *byte == b'+' { b' ' } else { *byte }).collect();
            String::from_utf8(percent_encoding::percent_decode(&spaced).collect())
                .map_err(|_| Refusal::bad("a parameter is not UTF-8"))
        };
        for pair in encoded.split(|byte| *byte == b'&').filter(|pair| !pair.is_empty()) {
            let (name, value) =
                pair.iter().position(|byte| *byte == b'=').map_or((pair, &[][..]), |at| (&pair[..at], &pair[at + 1..]));
            self.0.push((decode(name)?, decode(value)?));
        }
        Ok(())
    }

    pub(super) fn add(&mut self, name: &str, value: String) {
        self.0.push((name.to_owned(), value));
    }

    pub(super) fn first_name(&self) -> Option<&str> {
        self.0.first().map(|(name, _)| name.as_str())
    }

    pub(super) fn take_all(&mut self, name: &str) -> Vec<String> {
        self.0.extract_if(.., |(other, _)| other == name).map(|(_, value)| value).collect()
    }

    pub(super) fn take_one(&mut self, name: &str) -> Result<Option<String>, Refusal> {
        let mut values = self.take_all(name);
        if values.len() > 1 {
            Err(Refusal::bad(format!("the request has more than one `{name}`")))
        } else {
            Ok(values.pop())
        }
    }
}
