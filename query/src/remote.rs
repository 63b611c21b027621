//! The way to other hosts.

use std::io::Read;

use std::time::Duration;

use crate::error::Result;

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
