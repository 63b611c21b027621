//! An upgraded connection that no runtime drives.

use std::io::{self, Read, Write};
use std::net::TcpStream;

use bytes::{Buf, Bytes};
use hyper::upgrade::{Parts, Upgraded};
use hyper_util::rt::TokioIo;
use tokio_rustls::rustls::{Connection, Stream};
use tokio_rustls::{client, server};

/// Either end of a connection after its upgrade.
pub type UpgradedStream = TokioIo<Upgraded>;

/// It blocks the thread that reads or writes it.
pub struct BlockingStream {
    socket: TcpStream,
    tls: Option<Connection>,
    /// What was read along with the upgrade.
    unread: Bytes,
}

impl BlockingStream {
    /// Takes a connection away from its runtime.
    pub fn detach(stream: UpgradedStream) -> io::Result<Self> {
        let other = match stream.into_inner().downcast::<TokioIo<tokio::net::TcpStream>>() {
            Ok(Parts { io, read_buf, .. }) => return Self::new(io.into_inner(), None, read_buf),
            Err(other) => other,
        };
        let other = match other.downcast::<TokioIo<client::TlsStream<tokio::net::TcpStream>>>() {
            Ok(Parts { io, read_buf, .. }) => {
                let (socket, tls) = io.into_inner().into_inner();
                return Self::new(socket, Some(tls.into()), read_buf);
            }
            Err(other) => other,
        };
        let parts = other.downcast::<TokioIo<server::TlsStream<tokio::net::TcpStream>>>();
        let Parts { io, read_buf, .. } = parts.map_err(|_| io::Error::other("the connection is not one of TCP"))?;
        let (socket, tls) = io.into_inner().into_inner();
        Self::new(socket, Some(tls.into()), read_buf)
    }

    fn new(socket: tokio::net::TcpStream, tls: Option<Connection>, unread: Bytes) -> io::Result<Self> {
        let socket = socket.into_std()?;
        socket.set_nonblocking(false)?;
        Ok(Self { socket, tls, unread })
    }

    /// For setting its timeouts, and for shutting it down.
    pub fn socket(&self) -> &TcpStream {
        &self.socket
    }

    fn with_writer<T>(&mut self, write: impl FnOnce(&mut dyn Write) -> T) -> T {
        match &mut self.tls {
            Some(Connection::Client(tls)) => write(&mut Stream::new(tls, &mut self.socket)),
            Some(Connection::Server(tls)) => write(&mut Stream::new(tls, &mut self.socket)),
            None => write(&mut self.socket),
        }
    }
}

impl Read for BlockingStream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match &mut self.tls {
            _ if !self.unread.is_empty() => (&mut self.unread).reader().read(buffer),
            Some(Connection::Client(tls)) => Stream::new(tls, &mut self.socket).read(buffer),
            Some(Connection::Server(tls)) => Stream::new(tls, &mut self.socket).read(buffer),
            None => self.socket.read(buffer),
        }
    }
}

impl Write for BlockingStream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.with_writer(|writer| writer.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.with_writer(|writer| writer.flush())
    }
}
