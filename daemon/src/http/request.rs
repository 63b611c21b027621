//! Reading headers and parameters.

use axum::http::header::{ACCEPT, HOST};
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderName};
use oxrdf::NamedNode;

use super::error::HttpError;
use crate::engine::state::Engine;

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

/// A `Content-Type` header, in lower case.
pub(super) struct ContentType {
    pub media_type: String,
    pub charset: Option<String>,
}

impl ContentType {
    pub(super) fn parse(value: &str) -> Self {
        let value = value.to_ascii_lowercase();
        let mut parts = value.split(';').map(str::trim);
        let media_type = parts.next().unwrap_or_default().to_owned();
        let charset = parts.find_map(|part| Some(part.strip_prefix("charset=")?.trim_matches('"').to_owned()));
        Self { media_type, charset }
    }
}

/// The parameters of a URL or a form, in order. A name may come more than once.
#[derive(Default)]
pub(super) struct Parameters(Vec<UrlParameter>);

struct UrlParameter {
    name: String,
    value: String,
}

impl Parameters {
    pub(super) fn of_url(parts: &Parts) -> Result<Self, HttpError> {
        let mut parameters = Self::default();
        parameters.read(parts.uri.query().unwrap_or_default().as_bytes()).map(|()| parameters)
    }

    /// Adds URL-encoded pairs. Bytes that are not UTF-8 are refused: replacing them would store damaged text.
    pub(super) fn read(&mut self, encoded: &[u8]) -> Result<(), HttpError> {
        let decode = |part: &[u8]| {
            // In a form, a plus stands for a space. It is replaced first, so that `%2B` stays a plus.
            let spaced: Vec<u8> = part.iter().map(|byte| if *byte == b'+' { b' ' } else { *byte }).collect();
            String::from_utf8(percent_encoding::percent_decode(&spaced).collect())
                .map_err(|_| HttpError::bad_request("a parameter is not UTF-8"))
        };
        for pair in encoded.split(|byte| *byte == b'&').filter(|pair| !pair.is_empty()) {
            let mut halves = pair.splitn(2, |byte| *byte == b'=');
            let name = decode(halves.next().unwrap_or_default())?;
            let value = decode(halves.next().unwrap_or_default())?;
            self.0.push(UrlParameter { name, value });
        }
        Ok(())
    }

    pub(super) fn add(&mut self, name: &str, value: String) {
        self.0.push(UrlParameter { name: name.to_owned(), value });
    }

    pub(super) fn first_name(&self) -> Option<&str> {
        self.0.first().map(|parameter| parameter.name.as_str())
    }

    pub(super) fn take_all(&mut self, name: &str) -> Vec<String> {
        self.0.extract_if(.., |parameter| parameter.name == name).map(|parameter| parameter.value).collect()
    }

    pub(super) fn take_one(&mut self, name: &str) -> Result<Option<String>, HttpError> {
        let mut values = self.take_all(name);
        if values.len() > 1 {
            Err(HttpError::bad_request(format!("the request has more than one `{name}`")))
        } else {
            Ok(values.pop())
        }
    }
}
