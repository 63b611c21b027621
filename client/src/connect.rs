//! From a node's URL to a stream for tarpc, by an HTTP upgrade.

use std::time::Duration;

use hyper::body::Body;
use hyper::header::{CONNECTION, HOST, UPGRADE};
use hyper::upgrade::Upgraded;
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use url::{Position, Url};

use crate::{Error, ErrorKind};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

type Headers<'a> = &'a [(&'a str, String)];

/// A stream to the node at `address`, which has agreed to speak `protocol` on it.
pub async fn upgraded(address: &str, protocol: &str, headers: Headers<'_>) -> Result<TokioIo<Upgraded>, Error> {
    let url = Url::parse(address).ok().filter(|url| url.scheme() == "http");
    let url = url.ok_or_else(|| {
        Error::new(ErrorKind::Invalid, format!("{address:?} is not a URL like http://127.0.0.1:7171"))
    })?;
    let outcome = tokio::time::timeout(CONNECT_TIMEOUT, upgrade(&url, protocol, headers))
        .await
        .unwrap_or_else(|late| Err(late.into()));
    outcome.map_err(|cause| {
        Error::new(ErrorKind::Connection, format!("cannot reach a Tropism node at {address}: {cause}"))
    })
}

async fn upgrade(
    url: &Url,
    protocol: &str,
    headers: Headers<'_>,
) -> Result<TokioIo<Upgraded>, Box<dyn std::error::Error + Send + Sync>> {
    let authority = format!("{}:{}", &url[Position::BeforeHost..Position::AfterHost], url.port().unwrap_or(80));
    let stream = TcpStream::connect(&authority).await?;
    stream.set_nodelay(true)?;
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection.with_upgrades());
    // People paste the SPARQL endpoint's address, too.
    let root = url.path().trim_end_matches('/').trim_end_matches("/sparql");
    let request = hyper::Request::get(format!("{root}/rpc"))
        .header(HOST, authority)
        .header(CONNECTION, "upgrade")
        .header(UPGRADE, protocol);
    let request = headers.iter().fold(request, |request, (name, value)| request.header(*name, value));
    let response = sender.send_request(request.body(String::new())?).await?;
    let status = response.status();
    if status == hyper::StatusCode::SWITCHING_PROTOCOLS {
        return Ok(TokioIo::new(hyper::upgrade::on(response).await?));
    }
    let mut body = std::pin::pin!(response.into_body());
    let start = std::future::poll_fn(|context| body.as_mut().poll_frame(context))
        .await
        .and_then(|frame| frame.ok()?.into_data().ok());
    let reason: String = String::from_utf8_lossy(&start.unwrap_or_default())
        .chars()
        .take_while(|letter| !letter.is_control())
        .take(200)
        .collect();
    Err(format!("it answered {status} when asked for the protocol {protocol}: {reason}").trim_end_matches(": ").into())
}
