//! From a node's URL to a stream for tarpc, by an HTTP upgrade.

use std::time::Duration;

use hyper::header::{CONNECTION, HOST, UPGRADE};
use hyper::upgrade::Upgraded;
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use url::{Position, Url};

use crate::rpc::PROTOCOL;
use crate::{Error, ErrorKind};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) async fn upgraded(address: &str) -> Result<TokioIo<Upgraded>, Error> {
    let url = Url::parse(address).ok().filter(|url| url.scheme() == "http");
    let url = url.ok_or_else(|| {
        Error::new(ErrorKind::Invalid, format!("{address:?} is not a URL like http://127.0.0.1:7171"))
    })?;
    let outcome = tokio::time::timeout(CONNECT_TIMEOUT, upgrade(&url)).await.unwrap_or_else(|late| Err(late.into()));
    outcome.map_err(|cause| {
        Error::new(ErrorKind::Connection, format!("cannot reach a Tropism node at {address}: {cause}"))
    })
}

async fn upgrade(url: &Url) -> Result<TokioIo<Upgraded>, Box<dyn std::error::Error + Send + Sync>> {
    let authority = format!("{}:{}", &url[Position::BeforeHost..Position::AfterHost], url.port().unwrap_or(80));
    let stream = TcpStream::connect(&authority).await?;
    stream.set_nodelay(true)?;
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection.with_upgrades());
    // People paste the SPARQL endpoint's address, too.
    let root = url.path().trim_end_matches('/').trim_end_matches("/sparql");
    let request = hyper::Request::get(format!("{root}/rpc")).header(HOST, authority);
    let response = sender
        .send_request(request.header(CONNECTION, "upgrade").header(UPGRADE, PROTOCOL).body(String::new())?)
        .await?;
    match response.status() {
        hyper::StatusCode::SWITCHING_PROTOCOLS => Ok(TokioIo::new(hyper::upgrade::on(response).await?)),
        status => Err(format!("it answered {status} when asked for the protocol {PROTOCOL}").into()),
    }
}
