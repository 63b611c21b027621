//! The routes of a node's one port.

mod console;
mod description;
mod gate;
pub(crate) mod port;
mod refusal;
mod request;
mod sparql;
mod spool;
mod store;
pub(crate) mod tls;

use std::net::SocketAddr;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::header::{CONNECTION, CONTENT_TYPE, UPGRADE, VARY};
use axum::http::{HeaderName, HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::{any, get};
use axum::{Extension, Router, middleware};
use futures::{StreamExt, stream};
use hyper_util::rt::TokioIo;
use refusal::Refusal;
use tower_http::CompressionLevel;
use tower_http::compression::CompressionLayer;
use tropism_client::rpc::{PROTOCOL, transport};
use tropism_cluster::{CLUSTER_HEADER, NODE_HEADER, PEER_PROTOCOL};

use crate::engine::Engine;
use crate::roles::Caller;
use crate::rpc::Drain;
use crate::stream::{Output, Rest};
use crate::{rpc, telemetry};

pub(crate) fn router(engine: Arc<Engine>, address: SocketAddr, drain: Drain) -> Router {
    let gate = Arc::new(gate::Gate::new(&engine.config, address));
    let routes = console::routes()
        .route("/sparql", get(sparql::serve).post(sparql::serve))
        .route("/store", any(store::serve))
        .route("/store/", any(store::serve))
        .route("/store/{*name}", any(store::serve))
        .route("/metrics", get(metrics))
        .layer(CompressionLayer::new().quality(CompressionLevel::Fastest))
        .route("/rpc", get(upgrade).layer(Extension(drain)))
        .route("/health", get("ok\n"))
        .route("/ready", get(ready))
        .fallback(async || Refusal(StatusCode::NOT_FOUND, "there is no such route; SPARQL is served at /sparql".into()))
        .method_not_allowed_fallback(async || Refusal::method())
        .layer(middleware::from_fn_with_state(gate, gate::guard));
    // A browser asks whether it may send a token before it sends one.
    let origins = &engine.config.cors_origins;
    if origins.is_empty() { routes } else { routes.layer(gate::cors(origins)) }.with_state(engine)
}

async fn ready(State(engine): State<Arc<Engine>>, caller: Option<Extension<Caller>>) -> Answer {
    // The cause names the other nodes.
    let unready = |cause: tropism_client::Error| {
        Refusal(StatusCode::SERVICE_UNAVAILABLE, caller.map_or("not ready".into(), |_| cause.to_string()))
    };
    engine.check_ready().await.map(|()| "ready\n".into_response()).map_err(unready)
}

async fn metrics(State(engine): State<Arc<Engine>>) -> Response {
    let cluster = engine.cluster().ok().flatten().map(|cluster| cluster.status());
    let text = telemetry::render(
        &engine.status(),
        engine.adaptation.totals(),
        &cluster.unwrap_or_default(),
        engine.activity.count(),
    );
    ([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text).into_response()
}

async fn upgrade(
    State(engine): State<Arc<Engine>>,
    Extension(caller): Extension<Caller>,
    Extension(drain): Extension<Drain>,
    Extension(place): Extension<port::Occupied>,
    request: Request,
) -> Answer {
    let header = |name| request::header(request.headers(), HeaderName::from_static(name));
    let (protocol, peer) = match header("upgrade") {
        PROTOCOL => (PROTOCOL, None),
        PEER_PROTOCOL => {
            caller.needs_to_be_peer()?;
            let accepted = engine.seat.accept(header(CLUSTER_HEADER), header(NODE_HEADER));
            (PEER_PROTOCOL, Some(accepted.map_err(|reason| Refusal(StatusCode::CONFLICT, reason))?))
        }
        _ => {
            let reason = format!("this node speaks {PROTOCOL} with clients and {PEER_PROTOCOL} with other nodes");
            return Ok(([(CONNECTION, "upgrade"), (UPGRADE, PROTOCOL)], Refusal(StatusCode::UPGRADE_REQUIRED, reason))
                .into_response());
        }
    };
    drain.connections.clone().spawn(async move {
        match (hyper::upgrade::on(request).await.map(TokioIo::new), peer) {
            (Ok(stream), Some(serve)) => serve(stream),
            (Ok(stream), None) => rpc::serve(engine, caller, drain, transport(stream)).await,
            (Err(_), _) => {}
        }
        drop(place);
    });
    Ok((StatusCode::SWITCHING_PROTOCOLS, [(CONNECTION, "upgrade"), (UPGRADE, protocol)]).into_response())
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
