//! A result as the body of a response.

use axum::body::Body;
use axum::http::header::{CONTENT_TYPE, ETAG, VARY};
use axum::http::{HeaderMap, HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use futures::{StreamExt, stream};

use crate::requests::stream::{RemainingChunks, ResultStream};

/// A failure after the status line ends the body with an error, and hyper then breaks the connection off.
pub(super) fn respond(ResultStream { format, first, rest, tag }: ResultStream) -> Response {
    let mut headers = HeaderMap::from_iter([(VARY, HeaderValue::from_static("accept"))]);
    headers.extend(tag.as_ref().and_then(|tag| HeaderValue::from_str(&tag.value).ok()).map(|value| (ETAG, value)));
    if tag.is_some_and(|tag| tag.is_known) {
        return (StatusCode::NOT_MODIFIED, headers).into_response();
    }
    let body = match rest {
        None => Body::from(first),
        Some(rest) => {
            let later = stream::try_unfold(Some(rest), |rest: Option<RemainingChunks>| async {
                let Some(rest) = rest else { return Ok(None) };
                rest.next().await.map(Some).inspect_err(|error| tracing::warn!("a response was broken off: {error}"))
            });
            Body::from_stream(stream::iter([Ok(first)]).chain(later))
        }
    };
    // Only the text types need a charset, and some clients compare the others' names as they are.
    let media_type = match format.media_type() {
        text if text.starts_with("text/") => HeaderValue::from_str(&format!("{text}; charset=utf-8")).ok(),
        _ => None,
    };
    let media_type = media_type.unwrap_or(HeaderValue::from_static(format.media_type()));
    headers.insert(CONTENT_TYPE, media_type);
    (headers, body).into_response()
}
