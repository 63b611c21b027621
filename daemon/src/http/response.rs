//! A result as the body of a response.

use axum::body::Body;
use axum::http::HeaderValue;
use axum::http::header::{CONTENT_TYPE, VARY};
use axum::response::{IntoResponse, Response};
use futures::{StreamExt, stream};

use crate::requests::stream::{RemainingChunks, ResultStream};

/// A failure after the status line ends the body with an error, and hyper then breaks the connection off.
pub(super) fn respond(ResultStream { format, first, rest }: ResultStream) -> Response {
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
    ([(CONTENT_TYPE, media_type), (VARY, HeaderValue::from_static("accept"))], body).into_response()
}
