//! From a node's URL to a stream for tarpc, by an HTTP upgrade.

use std::fmt::Display;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use hyper::StatusCode;
use hyper::body::Body;
use hyper::header::{AUTHORIZATION, CONNECTION, HOST, HeaderValue, UPGRADE};
use hyper::upgrade::Upgraded;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, ServerName};
use tokio_rustls::rustls::{ClientConfig, RootCertStore, crypto};
use url::{Position, Url};

use crate::error::{Error, ErrorKind};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

type Headers<'a> = &'a [(&'a str, String)];

/// What it takes to be let in by a node, and to trust it.
#[derive(Clone, Debug, Default)]
pub struct Dialer {
    /// It is marked as sensitive, so `Debug` leaves it out.
    authorization: Option<HeaderValue>,
    /// Without authorities of its own, it is made from the system's when it is first needed.
    tls: Arc<OnceLock<Result<Arc<ClientConfig>, Error>>>,
}

fn invalid(problem: impl ToString) -> Error {
    Error::new(ErrorKind::Invalid, problem)
}

fn failed(cause: impl Display) -> Error {
    Error::new(ErrorKind::Connection, cause)
}

/// The error never repeats a password.
pub fn parse_url(address: &str) -> Result<Url, Error> {
    if address.contains('@') {
        return Err(invalid("a node's URL cannot hold a password; give the token apart"));
    }
    let url = Url::parse(address).ok().filter(|url| ["http", "https"].contains(&url.scheme()));
    url.ok_or_else(|| invalid(format!("{address:?} is not a URL like http://127.0.0.1:7171")))
}

fn tls_config(authorities: Vec<CertificateDer<'static>>) -> Result<Arc<ClientConfig>, Error> {
    let mut roots = RootCertStore::empty();
    let (added, _unreadable) = roots.add_parsable_certificates(authorities);
    if added == 0 {
        return Err(invalid("there is no certificate authority to trust; give one in PEM"));
    }
    let builder = ClientConfig::builder_with_provider(Arc::new(crypto::aws_lc_rs::default_provider()));
    let builder = builder.with_safe_default_protocol_versions().map_err(invalid)?;
    Ok(Arc::new(builder.with_root_certificates(roots).with_no_client_auth()))
}

impl Dialer {
    /// `authorities` are certificates in PEM, to trust in place of the system's.
    pub fn new(token: Option<&str>, authorities: Option<&[u8]>) -> Result<Self, Error> {
        let header = |token: &str| {
            let mut value = HeaderValue::from_str(&format!("Bearer {}", token.trim()))?;
            value.set_sensitive(true);
            Ok::<_, hyper::header::InvalidHeaderValue>(value)
        };
        let authorization = token.map(header).transpose().map_err(|_| invalid("the token has a control character"))?;
        let tls = match authorities {
            Some(pem) => OnceLock::from(Ok(tls_config(CertificateDer::pem_slice_iter(pem).flatten().collect())?)),
            None => OnceLock::new(),
        };
        Ok(Self { authorization, tls: Arc::new(tls) })
    }

    /// A stream to the node at `address`, which has agreed to speak `protocol` on it.
    pub async fn upgraded(
        &self,
        address: &str,
        protocol: &str,
        headers: Headers<'_>,
    ) -> Result<TokioIo<Upgraded>, Error> {
        let url = parse_url(address)?;
        let outcome = tokio::time::timeout(CONNECT_TIMEOUT, self.open(&url, protocol, headers)).await;
        outcome.unwrap_or_else(|_| Err(failed(format_args!("no answer in {CONNECT_TIMEOUT:?}")))).map_err(|error| {
            let start = if error.kind() == ErrorKind::Connection {
                "cannot reach a Tropism node"
            } else {
                "cannot use the node"
            };
            Error::new(error.kind(), format!("{start} at {address}: {error}"))
        })
    }

    async fn open(&self, url: &Url, protocol: &str, headers: Headers<'_>) -> Result<TokioIo<Upgraded>, Error> {
        let host = &url[Position::BeforeHost..Position::AfterHost];
        let authority = format!("{host}:{}", url.port_or_known_default().unwrap_or_default());
        // People paste the SPARQL endpoint's address, too.
        let root = url.path().trim_end_matches('/').trim_end_matches("/sparql");
        let request = hyper::Request::get(format!("{root}/rpc")).header(HOST, &authority);
        let mut request = request.header(CONNECTION, "upgrade").header(UPGRADE, protocol);
        for (name, value) in headers {
            request = request.header(*name, value);
        }
        let mut request = request.body(String::new()).map_err(invalid)?;
        if let Some(authorization) = &self.authorization {
            request.headers_mut().insert(AUTHORIZATION, authorization.clone());
        }

        let stream = TcpStream::connect(&authority).await.map_err(failed)?;
        stream.set_nodelay(true).map_err(failed)?;
        if url.scheme() == "http" {
            return upgrade(stream, request).await;
        }
        let tls = self.tls.get_or_init(|| tls_config(rustls_native_certs::load_native_certs().certs)).clone()?;
        // A certificate names an IPv6 address without its brackets.
        let name = ServerName::try_from(host.trim_matches(['[', ']']).to_owned()).map_err(invalid)?;
        upgrade(TlsConnector::from(tls).connect(name, stream).await.map_err(failed)?, request).await
    }
}

async fn upgrade(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    request: hyper::Request<String>,
) -> Result<TokioIo<Upgraded>, Error> {
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await.map_err(failed)?;
    tokio::spawn(connection.with_upgrades());
    let response = sender.send_request(request).await.map_err(|error| {
        if error.is_parse() {
            failed("its answer is not HTTP; if it has TLS, its URL starts with https")
        } else {
            failed(error)
        }
    })?;
    let status = response.status();
    if status == StatusCode::SWITCHING_PROTOCOLS {
        return hyper::upgrade::on(response).await.map(TokioIo::new).map_err(failed);
    }
    // Whatever answered may be no Tropism node, so only the start of its first line is repeated.
    let mut body = std::pin::pin!(response.into_body());
    let start = std::future::poll_fn(|context| body.as_mut().poll_frame(context)).await;
    let start = start.and_then(|frame| frame.ok()?.into_data().ok()).unwrap_or_default();
    let reason: String =
        String::from_utf8_lossy(&start).chars().take_while(|letter| !letter.is_control()).take(200).collect();
    Err(match status {
        StatusCode::UNAUTHORIZED => Error::new(ErrorKind::Unauthorized, reason),
        StatusCode::FORBIDDEN => Error::new(ErrorKind::Forbidden, reason),
        _ => failed(format!("it answered {status}: {reason}").trim_end_matches(": ")),
    })
}
