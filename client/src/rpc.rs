//! The wire protocol, shared with the daemon. It is not a part of this crate's stable interface.
//!
//! Messages are MessagePack with named fields and variants. Within one protocol version, a later release may add
//! methods, and fields that have a default. It may change nothing else.

#![allow(missing_docs, reason = "tarpc generates public items without documentation")]

use std::io;
use std::pin::Pin;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tarpc::client::RpcError;
use tarpc::{ServerError, tokio_serde};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_util::codec::Framed;

use crate::error::{Error, ErrorKind};
use crate::messages::adaptation::{BuildReport, BuildRequest, Decision, QueryTemplate, Shape, Table, TableSample};
use crate::messages::cluster::ClusterStatus;
use crate::messages::data::{Changes, Document, LoadProgress, Request, Status};
use crate::messages::operation::{Running, Verification};
pub use crate::transport::blocking_stream::{BlockingStream, UpgradedStream};
pub use crate::transport::dial::{Dialer, parse_url};
pub use crate::transport::frames::{Frames, MOST_FRAME_BYTES};

/// The value of the `Upgrade` header.
pub const PROTOCOL: &str = "tropism/1";

/// Names a result or a load on one connection. The client picks it, so that it can close one whose first answer is
/// still on its way.
pub type Handle = u64;

#[derive(Debug, Serialize, Deserialize)]
pub struct Page {
    pub bytes: Bytes,
    pub is_last: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum LoadInput {
    Document(Document),
    Data(Bytes),
    End,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum LoadKind {
    Strict,
    Lenient,
    Restore,
}

/// Quads to remove and then to insert. Their terms are as in N-Triples, and the default graph is the empty string.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Edit {
    pub remove: Vec<[String; 4]>,
    pub insert: Vec<[String; 4]>,
    pub key: String,
    pub timeout: Option<Duration>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Export {
    /// A graph is named as in N-Triples, and the default graph by the empty string.
    Dump {
        graph: Option<String>,
        accept: String,
    },
    Backup,
    Group(u64),
}

/// What tells a client whether it may send a write again.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Greeting {
    pub cluster: Option<String>,
    pub version: u64,
    /// The cluster knows a repeat of any of this many latest writes.
    pub remembered: u64,
    /// Names the node's process, so that two addresses of one node are known as such.
    pub instance: Option<String>,
}

/// A node that asks to join a cluster.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Applicant {
    /// The protocol that it speaks with other nodes.
    pub protocol: String,
    pub node: u64,
    pub url: String,
    pub shards: u64,
    /// The cluster that it is a member of already, if it only tells its new address.
    #[serde(default)]
    pub member_of: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Admission {
    pub cluster: String,
}

#[tarpc::service]
pub trait Service {
    async fn greet() -> Greeting;
    async fn ready() -> Result<(), Error>;
    /// Returns the media type chosen from `accept`, and the first page.
    async fn query(handle: Handle, request: Request, accept: String) -> Result<(String, Page), Error>;
    async fn next_page(handle: Handle) -> Result<Page, Error>;
    /// Cancels a query, or abandons a load.
    async fn close(handle: Handle);
    async fn explain(request: Request, analyze: bool) -> Result<String, Error>;
    async fn update(request: Request) -> Result<Changes, Error>;
    async fn edit(edit: Edit) -> Result<Changes, Error>;
    async fn begin_load(handle: Handle, kind: LoadKind) -> Result<(), Error>;
    /// Without input, it waits a moment for the load to end.
    async fn continue_load(handle: Handle, input: Option<LoadInput>) -> Result<LoadProgress, Error>;
    /// An earlier release neither sends nor reads `of_all_nodes`.
    async fn tables(of_all_nodes: Option<bool>) -> Result<Vec<Table>, Error>;
    async fn status() -> Result<Status, Error>;
    async fn table(id: u64) -> Result<TableSample, Error>;
    async fn build_tables(request: BuildRequest) -> Result<BuildReport, Error>;
    async fn pin_table(id: u64, pinned: bool) -> Result<(), Error>;
    async fn drop_table(id: u64) -> Result<(), Error>;
    async fn workload() -> Result<Vec<Shape>, Error>;
    async fn history() -> Result<Vec<Decision>, Error>;
    async fn cluster() -> Result<Option<ClusterStatus>, Error>;
    async fn remove_node(node: String) -> Result<u64, Error>;
    async fn join(applicant: Applicant) -> Result<Admission, Error>;
    async fn queries() -> Result<Vec<Running>, Error>;
    async fn kill(id: u64) -> Result<(), Error>;
    async fn export(handle: Handle, export: Export) -> Result<(String, Page), Error>;
    async fn verify() -> Result<Vec<Verification>, Error>;
    async fn templates() -> Result<Vec<QueryTemplate>, Error>;
}

pub struct MessagePack;

impl<T: Serialize> tokio_serde::Serializer<T> for MessagePack {
    type Error = io::Error;

    fn serialize(self: Pin<&mut Self>, message: &T) -> io::Result<Bytes> {
        rmp_serde::to_vec_named(message).map(Bytes::from).map_err(io::Error::other)
    }
}

impl<T: DeserializeOwned> tokio_serde::Deserializer<T> for MessagePack {
    type Error = io::Error;

    fn deserialize(self: Pin<&mut Self>, frame: &BytesMut) -> io::Result<T> {
        let mut reader = rmp_serde::Deserializer::from_read_ref(&frame[..]);
        // Skipping an unknown field recurses as deep as the field goes.
        reader.set_max_depth(64);
        T::deserialize(&mut reader).map_err(io::Error::other)
    }
}

pub type Transport<S, In, Out> = tokio_serde::Framed<Framed<S, Frames>, In, Out, MessagePack>;

pub fn transport<S: AsyncRead + AsyncWrite, In: DeserializeOwned, Out: Serialize>(stream: S) -> Transport<S, In, Out> {
    tokio_serde::Framed::new(Framed::new(stream, Frames), MessagePack)
}

/// A call that is refused before it reaches its method fails as tarpc's own error, which has the kinds of `std::io`.
const REFUSALS: [(ErrorKind, io::ErrorKind); 3] = [
    (ErrorKind::Unauthorized, io::ErrorKind::ConnectionRefused),
    (ErrorKind::Forbidden, io::ErrorKind::PermissionDenied),
    (ErrorKind::Unavailable, io::ErrorKind::WouldBlock),
];

pub fn refusal(error: Error) -> ServerError {
    let kind = REFUSALS.iter().find(|(own, _)| *own == error.kind()).map_or(io::ErrorKind::Other, |(_, kind)| *kind);
    ServerError::new(kind, error.to_string())
}

/// The error of a call that got no answer from its method.
pub(crate) fn from_rpc_error(error: RpcError) -> Error {
    match error {
        RpcError::Server(refusal) => {
            let known = REFUSALS.iter().find(|(_, kind)| *kind == refusal.kind);
            Error::new(known.map_or(ErrorKind::Server, |(own, _)| *own), refusal.detail)
        }
        error => Error::new(ErrorKind::Connection, format!("the connection to the node broke: {error}")),
    }
}

/// Time limits are the node's business, so a call's own deadline is out of reach.
pub fn context() -> tarpc::context::Context {
    let mut context = tarpc::context::current();
    context.deadline += Duration::from_secs(30 * 24 * 3600);
    context
}

#[cfg(test)]
mod tests {
    use super::*;

    fn through<T: DeserializeOwned>(message: &impl Serialize) -> T {
        rmp_serde::from_slice(&rmp_serde::to_vec_named(message).unwrap()).unwrap()
    }

    #[test]
    fn a_message_of_another_release_is_read_for_what_both_know() {
        #[derive(Serialize)]
        enum LaterErrorKind {
            Novel,
        }
        #[derive(Serialize)]
        struct LaterMessage {
            novel: [u8; 2],
            quads: u64,
            kind: LaterErrorKind,
            message: &'static str,
        }
        let other = LaterMessage { novel: [1, 2], quads: 7, kind: LaterErrorKind::Novel, message: "why" };
        let status: Status = through(&other);
        let error: Error = through(&other);
        assert_eq!((status.quads, status.terms), (7, 0));
        assert_eq!((error.kind(), error.to_string().as_str()), (ErrorKind::Server, "why"));
    }
}
