//! Accepts connections, up to a limit, and ends those whose clients have stalled.

use std::convert::Infallible;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::http::HeaderValue;
use axum::http::header::{CONNECTION, UPGRADE};
use axum::response::{IntoResponse, Response};
use axum::serve::Listener;
use futures::FutureExt;
use hyper::body::Incoming;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::Instant;
use tokio_rustls::TlsAcceptor;
use tower_http::timeout::TimeoutBody;
use tropism_cluster::PEER_PROTOCOL;

use super::error::HttpError;
use super::request::header;
use super::tls::{ServerCertificate, handshake};
use crate::config::settings::Config;
use crate::errors::crashed;
use crate::requests::admission::{Permit, overloaded};
use crate::rpc::drain::Drain;

/// Past the limit, this many more connections are kept for this long, to tell them so or to find that they are peers'.
const SPARE: usize = 64;
const SPARE_TIME: Duration = Duration::from_secs(2);
const KEEPALIVE: Duration = Duration::from_secs(60);

/// A connection's permit. One that is upgraded to RPC takes it along.
#[derive(Clone)]
pub(super) struct ConnectionPermit(#[expect(dead_code, reason = "it is held for its drop")] Arc<Permit>);

#[derive(Clone)]
struct HttpConnection {
    router: TowerToHyperService<Router>,
    permit: ConnectionPermit,
    /// The limit that it is past, if it is.
    exceeded_limit: Option<usize>,
    client_timeout: Duration,
    /// Until then, only other nodes are answered.
    opens_at: Instant,
}

/// Serves until the drain begins. The connections go on as its tasks. Clients wait until `quiet_time` is over.
pub(crate) async fn serve(
    mut listener: TcpListener,
    mut certificate: Option<ServerCertificate>,
    router: Router,
    config: &Config,
    quiet_time: Duration,
    drain: &Drain,
) {
    let opens_at = Instant::now() + quiet_time;
    let permits = Arc::new(Semaphore::new(config.max_connections));
    let spare_permits = Arc::new(Semaphore::new(SPARE));
    let router = TowerToHyperService::new(router);
    while let Some((stream, _)) = drain.begun.run_until_cancelled(Listener::accept(&mut listener)).await {
        let (permit, exceeded_limit) = match Arc::clone(&permits).try_acquire_owned() {
            Ok(permit) => (permit, None),
            Err(_) => {
                // With no spare permit either, the connection is closed unanswered.
                let Ok(permit) = Arc::clone(&spare_permits).try_acquire_owned() else { continue };
                (permit, Some(config.max_connections))
            }
        };
        let connection = HttpConnection {
            router: router.clone(),
            permit: ConnectionPermit(Arc::new(permit)),
            exceeded_limit,
            client_timeout: if exceeded_limit.is_some() { SPARE_TIME } else { config.client_timeout },
            opens_at,
        };
        let acceptor = certificate.as_mut().map(ServerCertificate::current);
        if set_socket_options(&stream, config.client_timeout).is_ok() {
            drain.connections.spawn(connection.run(stream, acceptor, drain.clone()));
        }
    }
}

/// The kernel ends a connection whose client has vanished, or has taken nothing for `client_timeout`.
fn set_socket_options(stream: &TcpStream, client_timeout: Duration) -> std::io::Result<()> {
    let socket = SockRef::from(stream);
    socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
    #[cfg(target_os = "linux")]
    socket.set_tcp_user_timeout(Some(client_timeout.min(Duration::from_millis(i32::MAX as u64))))?;
    stream.set_nodelay(true)
}

impl HttpConnection {
    async fn run(self, stream: TcpStream, acceptor: Option<TlsAcceptor>, drain: Drain) {
        match acceptor {
            Some(acceptor) => match handshake(acceptor, stream).await {
                Ok(stream) => _ = self.serve(stream, drain).await,
                Err(error) => tracing::debug!("no TLS with a caller: {error}"),
            },
            None => {
                // In HTTP/1.0 an orderly close is the end of a whole answer, so a broken one ends with a reset. TLS
                // tells the two apart by itself.
                if let Some(broken) = self.serve(stream, drain).await {
                    let _ = SockRef::from(&broken).set_linger(Some(Duration::ZERO));
                }
            }
        }
    }

    /// Returns the stream if an answer was broken off.
    async fn serve<S: AsyncRead + AsyncWrite + Send + Unpin + 'static>(self, stream: S, drain: Drain) -> Option<S> {
        let mut settings = hyper::server::conn::http1::Builder::new();
        settings.timer(TokioTimer::new()).header_read_timeout(self.client_timeout);
        let service = service_fn(move |request| self.clone().answer(request).map(Ok::<_, Infallible>));
        let mut served = settings.serve_connection(TokioIo::new(stream), service).with_upgrades();
        let outcome = match drain.begun.run_until_cancelled(&mut served).await {
            Some(outcome) => outcome,
            None => {
                // The request that is being answered is finished, and no other is read.
                std::pin::Pin::new(&mut served).graceful_shutdown();
                (&mut served).await
            }
        };
        match outcome {
            // To hyper, a response's body that fails is an error of its user.
            Err(error) if error.is_user() => served.into_parts().map(|parts| parts.io.into_inner()),
            _ => None,
        }
    }

    async fn answer(self, request: hyper::Request<Incoming>) -> Response {
        let mut request = request.map(|body| Body::new(TimeoutBody::new(self.client_timeout, body)));
        request.extensions_mut().insert(self.permit);
        let is_peer = request.uri().path() == "/rpc" && header(request.headers(), UPGRADE) == PEER_PROTOCOL;
        if !is_peer && Instant::now() < self.opens_at {
            tokio::time::sleep_until(self.opens_at).await;
        }
        // Peers and health probes are answered past the limit too.
        let is_exempt = is_peer || request.uri().path() == "/health";
        let mut response = match self.exceeded_limit {
            Some(limit) if !is_exempt => {
                HttpError::from(overloaded(limit, "connections", "max-connections")).into_response()
            }
            _ => match AssertUnwindSafe(self.router.call(request)).catch_unwind().await {
                Ok(Ok(response)) => response,
                Err(_) => HttpError::from(crashed()).into_response(),
            },
        };
        // A spare permit is for one request, unless that upgrades the connection.
        if self.exceeded_limit.is_some() && !response.headers().contains_key(CONNECTION) {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        response
    }
}

#[cfg(test)]
mod tests {
    use axum::routing::get;

    use super::*;
    use crate::requests::executor::RequestExecutor;

    #[tokio::test(flavor = "multi_thread")]
    async fn a_panic_fails_its_own_request_and_no_other() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let requests = Arc::new(RequestExecutor::new(1, None, Duration::from_secs(600)));
        let on_thread =
            async move || requests.stream(Default::default(), |_| panic!()).await.map(drop).map_err(HttpError::from);
        let in_place = async || -> &'static str { panic!() };
        let router =
            Router::new().route("/thread", get(on_thread)).route("/in-place", get(in_place)).route("/sound", get("ok"));
        let address = listener.local_addr().unwrap();
        tokio::spawn(async move {
            serve(listener, None, router, &Config::default(), Duration::ZERO, &Drain::default()).await
        });
        let agent: ureq::Agent = ureq::Agent::config_builder().http_status_as_error(false).proxy(None).build().into();
        let status = |path| agent.get(format!("http://{address}/{path}")).call().unwrap().status().as_u16();
        assert_eq!(["thread", "in-place", "sound"].map(status), [500, 500, 200]);
    }
}
