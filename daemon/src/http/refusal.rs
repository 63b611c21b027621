//! An error as a status and a line of text.

use axum::http::StatusCode;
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
        let retry = (self.0 == StatusCode::SERVICE_UNAVAILABLE).then_some([(axum::http::header::RETRY_AFTER, "1")]);
        (self.0, retry, self.1 + "\n").into_response()
    }
}
