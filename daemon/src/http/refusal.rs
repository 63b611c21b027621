//! An error as a status and a line of text.

use axum::http::StatusCode;
use axum::http::header::{RETRY_AFTER, WWW_AUTHENTICATE};
use axum::response::{IntoResponse, Response};
use tropism_client::{Error, ErrorKind};

pub(super) struct Refusal(pub StatusCode, pub String);

impl Refusal {
    pub(super) fn bad(message: impl ToString) -> Self {
        Self(StatusCode::BAD_REQUEST, message.to_string())
    }

    pub(super) fn method() -> Self {
        Self(
            StatusCode::METHOD_NOT_ALLOWED,
            "this route does not take that method; the Allow header lists those it does".into(),
        )
    }

    pub(super) fn media_type(message: impl ToString) -> Self {
        Self(StatusCode::UNSUPPORTED_MEDIA_TYPE, message.to_string())
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        let status = match error.kind() {
            ErrorKind::Syntax | ErrorKind::Invalid => StatusCode::BAD_REQUEST,
            ErrorKind::NotAcceptable => StatusCode::NOT_ACCEPTABLE,
            ErrorKind::Limit => StatusCode::UNPROCESSABLE_ENTITY,
            ErrorKind::Timeout => StatusCode::GATEWAY_TIMEOUT,
            ErrorKind::Remote => StatusCode::BAD_GATEWAY,
            ErrorKind::Unauthorized => StatusCode::UNAUTHORIZED,
            ErrorKind::Forbidden => StatusCode::FORBIDDEN,
            ErrorKind::Cancelled => StatusCode::CONFLICT,
            ErrorKind::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self(status, error.to_string())
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        if self.0 == StatusCode::INTERNAL_SERVER_ERROR {
            tracing::error!("{}", self.1);
        }
        if [StatusCode::UNAUTHORIZED, StatusCode::FORBIDDEN].contains(&self.0) {
            metrics::counter!("tropism_refusals_total").increment(1);
        }
        let advice = match self.0 {
            StatusCode::SERVICE_UNAVAILABLE => Some([(RETRY_AFTER, "1")]),
            // Basic, so that a browser asks its user for the token.
            StatusCode::UNAUTHORIZED => Some([(WWW_AUTHENTICATE, "Basic realm=\"Tropism\", charset=\"UTF-8\"")]),
            _ => None,
        };
        (self.0, advice, self.1 + "\n").into_response()
    }
}
