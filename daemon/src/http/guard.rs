//! What every request passes before its route: its token, its `Host` and its `Origin`.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::header::{AUTHORIZATION, CONTENT_SECURITY_POLICY, CONTENT_TYPE, ETAG, HOST, IF_NONE_MATCH, ORIGIN};
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use base64::Engine as _;
use tower_http::cors::{AllowOrigin, CorsLayer};

use super::error::HttpError;
use super::request::header;
use crate::auth::caller::{AccessRole, Caller};
use crate::auth::tokens::Authenticator;
use crate::config::settings::Config;

/// These tell only whether the node is up, and the probes that ask them have no token.
const OPEN_ROUTES: [&str; 2] = ["/health", "/ready"];

pub(super) struct AccessGuard {
    authenticator: Authenticator,
    address: IpAddr,
    /// The `host-names`, each as `name` or `name:port`.
    aliases: Vec<String>,
    advertised: Option<String>,
}

/// A host and maybe a port, less the port.
fn host_of(authority: &str) -> &str {
    // The colons inside the brackets of an IPv6 address do not start a port.
    authority.rsplit_once(':').filter(|(_, port)| !port.ends_with(']')).map_or(authority, |(host, _)| host)
}

/// A bearer token, or the password of HTTP Basic. Whatever else is sent counts as a wrong token.
fn token(headers: &HeaderMap) -> Option<Vec<u8>> {
    headers.get(AUTHORIZATION)?;
    let (scheme, value) = header(headers, AUTHORIZATION).split_once(' ').unwrap_or_default();
    Some(match scheme.to_ascii_lowercase().as_str() {
        "bearer" => value.trim().into(),
        "basic" => {
            let pair = base64::prelude::BASE64_STANDARD.decode(value.trim()).unwrap_or_default();
            pair.splitn(2, |byte| *byte == b':').nth(1).unwrap_or_default().to_vec()
        }
        _ => Vec::new(),
    })
}

impl AccessGuard {
    pub(super) fn new(config: &Config, address: SocketAddr) -> Self {
        let advertised =
            config.advertise.as_ref().and_then(|url| Some(url::Url::parse(url).ok()?.host_str()?.to_owned()));
        let authenticator = Authenticator::new(config.tokens(), config.peer_secret.as_ref(), config.anonymous_role());
        Self { authenticator, address: address.ip(), aliases: config.host_names.clone(), advertised }
    }

    /// The defence against DNS rebinding: a page can point a name of its own at this node, and is then of the node's
    /// origin as far as the browser knows.
    fn is_own_host(&self, authority: &str) -> bool {
        let host = host_of(authority).trim_end_matches('.');
        let is_address = |ip: IpAddr| ip.is_loopback() || ip == self.address || self.address.is_unspecified();
        ["", "localhost"].contains(&host)
            || host.trim_matches(['[', ']']).parse().is_ok_and(is_address)
            || self.advertised.as_deref() == Some(host)
            || self.aliases.iter().any(|alias| alias == host || alias == authority)
    }

    fn admit(&self, request: &Request) -> Result<Caller, HttpError> {
        let headers = request.headers();
        let mut caller = self.authenticator.identify(token(headers).as_deref())?;
        let host = header(headers, HOST).to_ascii_lowercase();
        // Another port of the same host is another origin, so an alias counts only as it is written.
        let is_same_origin = |origin: &str| origin == host || self.aliases.iter().any(|alias| alias == origin);
        caller.is_cross_origin = headers.contains_key(ORIGIN)
            && !header(headers, ORIGIN).split_once("://").is_some_and(|(_, origin)| is_same_origin(origin));
        // The peer-secret gives no role, and opens just this route.
        let is_peer = request.uri().path() == "/rpc" && caller.require_peer().is_ok();
        if !is_peer {
            caller.require(AccessRole::Read)?;
        }
        // A browser sends a token only to the host that it was given for, so a caller with one may use any name.
        if !caller.has_token && !self.is_own_host(&host) {
            return Err(HttpError::new(
                StatusCode::FORBIDDEN,
                format!("{host:?} is not a name of this node; `host-names` can make it one"),
            ));
        }
        Ok(caller)
    }
}

pub(super) async fn check(State(guard): State<Arc<AccessGuard>>, mut request: Request, next: Next) -> Response {
    match guard.admit(&request) {
        Ok(caller) => _ = request.extensions_mut().insert(caller),
        Err(_) if OPEN_ROUTES.contains(&request.uri().path()) => {}
        Err(error) => return error.into_response(),
    }
    let mut response = next.run(request).await;
    // A browser would run the scripts of RDF/XML whose predicates are those of XHTML.
    if header(response.headers(), CONTENT_TYPE).ends_with("xml") {
        response.headers_mut().insert(CONTENT_SECURITY_POLICY, HeaderValue::from_static("sandbox"));
    }
    response
}

pub(super) fn cors(origins: &[String]) -> CorsLayer {
    let allowed = if origins.iter().any(|origin| origin == "*") {
        AllowOrigin::any()
    } else {
        AllowOrigin::list(origins.iter().filter_map(|origin| origin.parse().ok()))
    };
    CorsLayer::new()
        .allow_origin(allowed)
        .allow_methods([Method::GET, Method::POST])
        .allow_headers([AUTHORIZATION, CONTENT_TYPE, IF_NONE_MATCH])
        .expose_headers([ETAG])
}
