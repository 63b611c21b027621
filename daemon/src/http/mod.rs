//! The HTTP server on a node's one port, and its routes.
//!
//! `listener` accepts connections, with `tls` if the node has a certificate. Every request passes `guard`, the
//! middleware that authenticates it, and then goes to its route: `sparql` for the SPARQL Protocol, `graph_store` for
//! the Graph Store Protocol, `console` for the web console, or one of the operational routes in this file. `/rpc`
//! upgrades the connection to the protocol of the client library, or to that between nodes.

mod console;
mod description;
mod error;
mod graph_store;
mod guard;
pub(crate) mod listener;
mod request;
mod response;
mod sparql;
mod spool;
pub(crate) mod tls;

use std::net::SocketAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::header::{CONNECTION, CONTENT_TYPE, UPGRADE};
use axum::http::{HeaderName, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::{any, get};
use axum::{Extension, Router, middleware};
use hyper_util::rt::TokioIo;
use tower_http::CompressionLevel;
use tower_http::compression::CompressionLayer;
use tropism_client::rpc::{PROTOCOL, transport};
use tropism_cluster::{CLUSTER_HEADER, DIRECT_HEADER, NODE_HEADER, PEER_PROTOCOL};

use self::error::{HttpError, HttpResult};
use crate::auth::caller::Caller;
use crate::engine::state::Engine;
use crate::rpc::drain::Drain;
use crate::rpc::session;
use crate::telemetry::prometheus::{self, NodeReadings};

pub(crate) fn router(engine: Arc<Engine>, address: SocketAddr, drain: Drain) -> Router {
    let access = Arc::new(guard::AccessGuard::new(&engine.config, address));
    let routes = console::routes()
        .route("/sparql", get(sparql::serve).post(sparql::serve))
        .route("/store", any(graph_store::serve))
        .route("/store/", any(graph_store::serve))
        .route("/store/{*name}", any(graph_store::serve))
        .route("/metrics", get(metrics))
        // A layer wraps only the routes above it.
        .layer(CompressionLayer::new().quality(CompressionLevel::Fastest))
        .route("/rpc", get(upgrade).layer(Extension(drain)))
        .route("/health", get("ok\n"))
        .route("/ready", get(ready))
        .fallback(async || HttpError::new(StatusCode::NOT_FOUND, "there is no such route; SPARQL is served at /sparql"))
        .method_not_allowed_fallback(async || HttpError::method_not_allowed())
        .layer(middleware::from_fn_with_state(access, guard::check));
    // A browser asks whether it may send a token before it sends one.
    let origins = &engine.config.cors_origins;
    let routes = if origins.is_empty() { routes } else { routes.layer(guard::cors(origins)) };
    routes.with_state(engine)
}

async fn ready(State(engine): State<Arc<Engine>>, caller: Option<Extension<Caller>>) -> HttpResult {
    match engine.database.check_ready().await {
        Ok(()) => Ok("ready\n".into_response()),
        // The cause names the other nodes, so only a caller that may read is told it.
        Err(cause) if caller.is_some() => Err(HttpError::new(StatusCode::SERVICE_UNAVAILABLE, cause)),
        Err(_) => Err(HttpError::new(StatusCode::SERVICE_UNAVAILABLE, "not ready")),
    }
}

async fn metrics(State(engine): State<Arc<Engine>>) -> Response {
    let text = prometheus::render(&NodeReadings {
        cluster: engine.database.running_cluster().map(|cluster| cluster.status()).unwrap_or_default(),
        status: engine.status(),
        adaptation: engine.adaptation.totals(),
        running_requests: engine.requests.running.count(),
    });
    ([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text).into_response()
}

async fn upgrade(
    State(engine): State<Arc<Engine>>,
    Extension(caller): Extension<Caller>,
    Extension(drain): Extension<Drain>,
    Extension(permit): Extension<listener::ConnectionPermit>,
    request: Request,
) -> HttpResult {
    let header = |name| request::header(request.headers(), HeaderName::from_static(name));
    let (protocol, peer) = match header("upgrade") {
        PROTOCOL => (PROTOCOL, None),
        PEER_PROTOCOL => {
            caller.require_peer()?;
            let is_direct = !header(DIRECT_HEADER).is_empty();
            let accepted = engine.database.membership.accept(header(CLUSTER_HEADER), header(NODE_HEADER), is_direct);
            (PEER_PROTOCOL, Some(accepted.map_err(|reason| HttpError::new(StatusCode::CONFLICT, reason))?))
        }
        _ => {
            let reason = format!("this node speaks {PROTOCOL} with clients and {PEER_PROTOCOL} with other nodes");
            return Ok((
                [(CONNECTION, "upgrade"), (UPGRADE, PROTOCOL)],
                HttpError::new(StatusCode::UPGRADE_REQUIRED, reason),
            )
                .into_response());
        }
    };
    // The upgrade completes only after the response below has been sent.
    drain.connections.clone().spawn(async move {
        match (hyper::upgrade::on(request).await.map(TokioIo::new), peer) {
            (Ok(stream), Some(serve)) => serve(stream),
            (Ok(stream), None) => session::serve(engine, caller, drain, transport(stream)).await,
            (Err(_), _) => {}
        }
        // A client counts toward `max-connections` until here. A peer's connection has moved to a task of its own.
        drop(permit);
    });
    Ok((StatusCode::SWITCHING_PROTOCOLS, [(CONNECTION, "upgrade"), (UPGRADE, protocol)]).into_response())
}
