//! An upgraded connection that no runtime drives.

use std::io::{self, Read, Write};
use std::net::TcpStream;

use hyper::upgrade::Upgraded;
use hyper_util::rt::TokioIo;
use tokio_rustls::client::TlsStream;
use tokio_rustls::rustls::{ClientConnection, Stream};

/// It is read and written by whichever thread has it. Its socket starts out as one that does not block.
pub struct BlockingStream {
    socket: TcpStream,
    tls: Option<ClientConnection>,
}

impl BlockingStream {
    /// Takes a connection that was [dialled](super::dial::Dialer::upgraded) away from its runtime. The other side must
    /// not have sent anything on it yet.
    pub fn detach(stream: TokioIo<Upgraded>) -> io::Result<Self> {
        let other = match stream.into_inner().downcast::<TokioIo<tokio::net::TcpStream>>() {
            Ok(plain) => return Ok(Self { socket: plain.io.into_inner().into_std()?, tls: None }),
            Err(other) => other,
        };
        let secure = other.downcast::<TokioIo<TlsStream<tokio::net::TcpStream>>>();
        let secure = secure.map_err(|_| io::Error::other("the connection was not dialled here"))?;
        let (socket, tls) = secure.io.into_inner().into_inner();
        Ok(Self { socket: socket.into_std()?, tls: Some(tls) })
    }

    /// For setting whether it blocks, and for how long.
    pub fn socket(&self) -> &TcpStream {
        &self.socket
    }
}

impl Read for BlockingStream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match &mut self.tls {
            Some(tls) => Stream::new(tls, &mut self.socket).read(buffer),
            None => self.socket.read(buffer),
        }
    }
}

impl Write for BlockingStream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match &mut self.tls {
            Some(tls) => Stream::new(tls, &mut self.socket).write(bytes),
            None => self.socket.write(bytes),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        self.tls.as_mut().map_or(Ok(()), |tls| Stream::new(tls, &mut self.socket).flush())
    }
}
