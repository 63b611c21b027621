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
use tower_http::timeout::TimeoutBody;
use tropism_cluster::PEER_PROTOCOL;

use super::Refusal;
use super::request::header;
use super::tls::{Identity, shake};
use crate::Config;
use crate::admission::{Place, overloaded};
use crate::errors::crashed;
use crate::rpc::Drain;

/// Past the limit, this many more connections are kept for this long, to tell them so or to find that they are peers'.
const SPARE: usize = 64;
const SPARE_TIME: Duration = Duration::from_secs(2);
const KEEPALIVE: Duration = Duration::from_secs(60);

/// A connection's place. One that is upgraded to RPC takes it along.
#[derive(Clone)]
pub(super) struct Occupied(#[expect(dead_code, reason = "it is held for its drop")] Arc<Place>);

#[derive(Clone)]
struct Connection {
    router: TowerToHyperService<Router>,
    place: Occupied,
    /// The limit that it is past, if it is.
    limit: Option<usize>,
    patience: Duration,
    /// Until then, only other nodes are answered.
    opens: Instant,
}

/// Serves until the drain begins. The connections go on as its tasks. Clients wait until `quiet_time` is over.
pub(crate) async fn serve(
    mut listener: TcpListener,
    mut identity: Option<Identity>,
    router: Router,
    config: &Config,
    quiet_time: Duration,
    drain: &Drain,
) {
    let opens = Instant::now() + quiet_time;
    let [places, spare] = [config.max_connections, SPARE].map(|count| Arc::new(Semaphore::new(count)));
    let router = TowerToHyperService::new(router);
    while let Some((stream, _)) = drain.begun.run_until_cancelled(Listener::accept(&mut listener)).await {
        let (place, limit, patience) = match Arc::clone(&places).try_acquire_owned() {
            Ok(place) => (place, None, config.client_timeout),
            Err(_) => {
                let Ok(place) = Arc::clone(&spare).try_acquire_owned() else { continue };
                (place, Some(config.max_connections), SPARE_TIME)
            }
        };
        let connection =
            Connection { router: router.clone(), place: Occupied(Arc::new(place)), limit, patience, opens };
        let acceptor = identity.as_mut().map(Identity::current);
        let own = drain.clone();
        if tune(&stream, config.client_timeout).is_ok() {
            drain.connections.spawn(async move {
                let Some(acceptor) = acceptor else {
                    // In HTTP/1.0 an orderly close is the end of a whole answer. TLS tells the two apart by itself.
                    let broken = connection.serve(stream, own).await;
                    return broken.iter().for_each(|stream| _ = SockRef::from(stream).set_linger(Some(Duration::ZERO)));
                };
                match shake(acceptor, stream).await {
                    Ok(stream) => _ = connection.serve(stream, own).await,
                    Err(error) => tracing::debug!("no TLS with a caller: {error}"),
                }
            });
        }
    }
}

/// The kernel ends a connection whose client has vanished, or has taken nothing for `patience`.
fn tune(stream: &TcpStream, patience: Duration) -> std::io::Result<()> {
    let socket = SockRef::from(stream);
    socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
    #[cfg(target_os = "linux")]
    socket.set_tcp_user_timeout(Some(patience.min(Duration::from_millis(i32::MAX as u64))))?;
    stream.set_nodelay(true)
}

impl Connection {
    /// Returns the stream if an answer was broken off.
    async fn serve<S: AsyncRead + AsyncWrite + Send + Unpin + 'static>(self, stream: S, drain: Drain) -> Option<S> {
        let mut settings = hyper::server::conn::http1::Builder::new();
        settings.timer(TokioTimer::new()).header_read_timeout(self.patience);
        let service = service_fn(move |request| self.clone().answer(request).map(Ok::<_, Infallible>));
        let mut served = settings.serve_connection(TokioIo::new(stream), service).with_upgrades();
        let outcome = match drain.begun.run_until_cancelled(&mut served).await {
            Some(outcome) => outcome,
            None => {
                std::pin::Pin::new(&mut served).graceful_shutdown();
                (&mut served).await
            }
        };
        outcome.err().filter(hyper::Error::is_user).and_then(|_| served.into_parts()).map(|parts| parts.io.into_inner())
    }

    async fn answer(self, request: hyper::Request<Incoming>) -> Response {
        let mut request = request.map(|body| Body::new(TimeoutBody::new(self.patience, body)));
        request.extensions_mut().insert(self.place);
        let is_peer = request.uri().path() == "/rpc" && header(request.headers(), UPGRADE) == PEER_PROTOCOL;
        if !is_peer && Instant::now() < self.opens {
            tokio::time::sleep_until(self.opens).await;
        }
        let mut response = match self.limit.filter(|_| !is_peer && request.uri().path() != "/health") {
            Some(limit) => Refusal::from(overloaded(limit, "connections", "max-connections")).into_response(),
            None => match AssertUnwindSafe(self.router.call(request)).catch_unwind().await {
                Ok(Ok(response)) => response,
                Err(_) => Refusal::from(crashed()).into_response(),
            },
        };
        if self.limit.is_some() && !response.headers().contains_key(CONNECTION) {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        response
    }
}

#[cfg(test)]
mod tests {
    use axum::routing::get;

    use super::*;

    #[tokio::test(flavor = "multi_thread")]
    async fn a_panic_fails_its_own_request_and_no_other() {
        let folder = tempfile::tempdir().unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let engine = crate::engine::Engine::open(
            folder.path(),
            Config::default(),
            Default::default(),
            tokio::sync::oneshot::channel().0,
        )
        .unwrap();
        let on_thread =
            async move || engine.produce(Default::default(), |_| panic!()).await.map(drop).map_err(Refusal::from);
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
