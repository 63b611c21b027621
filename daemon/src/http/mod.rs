//! The routes of a node's one port.

mod description;
mod refusal;
mod request;
mod sparql;
mod spool;
mod store;

use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::header::{CONNECTION, CONTENT_TYPE, UPGRADE, VARY};
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::{any, get};
use futures::{StreamExt, stream};
use hyper_util::rt::TokioIo;
use refusal::Refusal;
use tower_http::CompressionLevel;
use tower_http::compression::CompressionLayer;
use tropism_client::rpc::{PROTOCOL, transport};

use crate::engine::Engine;
use crate::stream::{Output, Rest};
use crate::{rpc, telemetry};

const INDEX: &str = "Tropism\n\n/sparql   SPARQL query and update\n/store    Graph Store Protocol\n/metrics  Prometheus metrics\n/health   /ready\n";

pub(crate) fn router(engine: Arc<Engine>) -> Router {
    Router::new()
        .route("/sparql", get(sparql::serve).post(sparql::serve))
        .route("/store", any(store::serve))
        .route("/store/", any(store::serve))
        .route("/store/{*name}", any(store::serve))
        .route("/metrics", get(metrics))
        .layer(CompressionLayer::new().quality(CompressionLevel::Fastest))
        .route("/rpc", get(upgrade))
        .route("/health", get("ok\n"))
        // A node opens its store before it listens, so it is ready whenever it answers.
        .route("/ready", get("ready\n"))
        .route("/", get(INDEX))
        .fallback(async || Refusal(StatusCode::NOT_FOUND, "there is no such route; SPARQL is served at /sparql".into()))
        .method_not_allowed_fallback(async || Refusal::method())
        .with_state(engine)
}

async fn metrics(State(engine): State<Arc<Engine>>) -> Response {
    (
        [(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")],
        telemetry::render(&engine.status(), engine.adaptation.totals()),
    )
        .into_response()
}

async fn upgrade(State(engine): State<Arc<Engine>>, request: Request) -> Response {
    let headers = [(CONNECTION, "upgrade"), (UPGRADE, PROTOCOL)];
    if request::header(request.headers(), UPGRADE) != PROTOCOL {
        return (StatusCode::UPGRADE_REQUIRED, headers, format!("this route speaks {PROTOCOL}\n")).into_response();
    }
    tokio::spawn(async move {
        if let Ok(upgraded) = hyper::upgrade::on(request).await {
            rpc::serve(engine, transport(TokioIo::new(upgraded))).await;
        }
    });
    (StatusCode::SWITCHING_PROTOCOLS, headers).into_response()
}

/// A failure after the status line ends the body with an error, and hyper then breaks the connection off.
fn respond(Output { format, first, rest }: Output) -> Response {
    let body = match rest {
        None => Body::from(first),
        Some(rest) => {
            let later = stream::try_unfold(Some(rest), |rest: Option<Rest>| async {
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

type Answer = Result<Response, Refusal>;
