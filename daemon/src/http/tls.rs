//! TLS on the node's port.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{ServerConfig, crypto};
use tokio_rustls::server::TlsStream;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// The first byte of a TLS handshake.
const HANDSHAKE: u8 = 22;
const NOT_TLS: &[u8] =
    b"HTTP/1.1 400 Bad Request\r\ncontent-length: 33\r\nconnection: close\r\n\r\nthis node has TLS; use https URLs";

pub(crate) struct ServerCertificate {
    files: PemFiles,
    /// When each file had last changed, as of the latest read.
    modified: [Option<SystemTime>; 2],
    acceptor: TlsAcceptor,
}

struct PemFiles {
    certificates: PathBuf,
    key: PathBuf,
}

fn modified(files: &PemFiles) -> [Option<SystemTime>; 2] {
    [&files.certificates, &files.key].map(|file| file.metadata().and_then(|metadata| metadata.modified()).ok())
}

fn read(PemFiles { certificates, key }: &PemFiles) -> Result<TlsAcceptor, String> {
    let pem = |path: &PathBuf| std::fs::read(path).map_err(|error| format!("cannot read {}: {error}", path.display()));
    let chain: Vec<_> = CertificateDer::pem_slice_iter(&pem(certificates)?).flatten().collect();
    // The parser's message may quote the file.
    let private = PrivateKeyDer::from_pem_slice(&pem(key)?)
        .map_err(|_| format!("{} holds no private key in PEM", key.display()))?;
    if chain.is_empty() {
        return Err(format!("{} holds no certificate in PEM", certificates.display()));
    }
    let builder = ServerConfig::builder_with_provider(Arc::new(crypto::aws_lc_rs::default_provider()));
    let config = builder
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, private));
    config
        .map(|config| Arc::new(config).into())
        .map_err(|error| format!("cannot use {} with {}: {error}", certificates.display(), key.display()))
}

impl ServerCertificate {
    pub(crate) fn load(certificates: PathBuf, key: PathBuf) -> io::Result<Self> {
        let files = PemFiles { certificates, key };
        Ok(Self { modified: modified(&files), acceptor: read(&files).map_err(io::Error::other)?, files })
    }

    /// A renewed certificate is taken up with no restart.
    pub(super) fn current(&mut self) -> TlsAcceptor {
        let now = modified(&self.files);
        if self.modified != now {
            // Files that cannot be used are tried again only when they have changed once more.
            self.modified = now;
            match read(&self.files) {
                Ok(acceptor) => self.acceptor = acceptor,
                Err(problem) => tracing::warn!("the earlier certificate stays in use: {problem}"),
            }
        }
        self.acceptor.clone()
    }
}

pub(super) async fn handshake(acceptor: TlsAcceptor, stream: TcpStream) -> io::Result<TlsStream<TcpStream>> {
    tokio::time::timeout(HANDSHAKE_TIMEOUT, accept(acceptor, stream)).await?
}

async fn accept(acceptor: TlsAcceptor, mut stream: TcpStream) -> io::Result<TlsStream<TcpStream>> {
    let mut first = [0];
    // A caller that speaks plain HTTP is told so in plain HTTP.
    if stream.peek(&mut first).await? == 1 && first != [HANDSHAKE] {
        stream.write_all(NOT_TLS).await?;
        // Closing with the request unread would reset the connection before the answer is read.
        stream.shutdown().await?;
        tokio::io::copy(&mut stream, &mut tokio::io::sink()).await?;
        return Err(io::Error::other("the caller does not speak TLS"));
    }
    acceptor.accept(stream).await
}
