//! The way to other hosts.

use std::io::Read;
use std::sync::Arc;
use std::time::Duration;

use tropism_storage::ContextLoader;

use crate::{Error, Options, Result};

/// The most that is read of a JSON-LD context.
const CONTEXT_BYTES: u64 = 16 << 20;

/// Fetches over HTTP, and decides which hosts may be reached.
pub trait Remote: Send + Sync {
    /// A successful response, or the reason why there is none.
    fn fetch(&self, request: &RemoteRequest<'_>) -> Result<Fetched, String>;
}

/// What to fetch.
pub struct RemoteRequest<'a> {
    /// From where.
    pub url: &'a str,
    /// The `Accept` header.
    pub accept: &'a str,
    /// A query to post. Without one, the request is a GET.
    pub query: Option<&'a str>,
    /// The time left for the whole exchange.
    pub timeout: Option<Duration>,
}

/// A successful response.
pub struct Fetched {
    /// The address that answered, after redirects.
    pub url: String,
    /// The `Content-Type` header, or the empty string.
    pub media_type: String,
    /// The body.
    pub body: Box<dyn Read + Send>,
}

pub(crate) fn fetch(options: &Options, url: &str, accept: &str, query: Option<&str>) -> Result<Fetched> {
    let request = RemoteRequest { url, accept, query, timeout: options.cancellation.remaining() };
    let remote = options.remote.as_ref().ok_or_else(|| "remote access is not enabled".to_owned());
    remote.and_then(|remote| remote.fetch(&request)).map_err(|problem| Error::Remote { url: url.to_owned(), problem })
}

/// Lets the loader fetch JSON-LD contexts under the rules and the deadline of `options`.
pub(crate) fn context_loader(options: &Options) -> ContextLoader {
    let options = options.clone();
    Arc::new(move |url| {
        let fetched = fetch(&options, url, "application/ld+json, application/json;q=0.9", None);
        let mut content = Vec::new();
        let read = fetched.map_err(|error| error.to_string())?.body.take(CONTEXT_BYTES + 1).read_to_end(&mut content);
        match read.map_err(|error| error.to_string())? as u64 {
            ..=CONTEXT_BYTES => Ok(content),
            _ => Err(format!("the context is larger than the limit of {} MiB", CONTEXT_BYTES >> 20)),
        }
    })
}
