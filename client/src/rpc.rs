//! The wire protocol, shared with the daemon. It is not a part of this crate's stable interface.
//!
//! Messages are positional, so within one protocol version methods are only ever appended and no type changes.

#![allow(missing_docs, reason = "tarpc generates public items without documentation")]

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tarpc::serde_transport::Transport;
use tarpc::tokio_serde::formats::Bincode;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_util::codec::LengthDelimitedCodec;

pub use crate::connect::upgraded;
use crate::{
    BuildReport, BuildRequest, Changes, ClusterStatus, Decision, Document, Error, LoadProgress, Request, Shape, Status,
    Table, TableSample,
};

/// The value of the `Upgrade` header.
pub const PROTOCOL: &str = "tropism/1";
/// A larger message would close the connection, so results and documents travel in pieces.
pub const MOST_FRAME_BYTES: usize = 1 << 30;

/// Names a result or a load on one connection.
pub type Handle = u64;

#[derive(Debug, Serialize, Deserialize)]
pub struct Page {
    pub bytes: Bytes,
    /// Where to ask for more, unless this is the end.
    pub rest: Option<Handle>,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum LoadInput {
    Document(Document),
    Data(Bytes),
    End,
}

/// A node that asks to join a cluster.
#[derive(Debug, Serialize, Deserialize)]
pub struct Applicant {
    /// The protocol that it speaks with other nodes.
    pub protocol: String,
    pub node: u64,
    pub url: String,
    pub shards: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Admission {
    pub cluster: String,
}

#[tarpc::service]
pub trait Service {
    /// Returns the media type chosen from `accept`, and the first page.
    async fn query(request: Request, accept: String) -> Result<(String, Page), Error>;
    async fn next_page(handle: Handle) -> Result<Page, Error>;
    /// Cancels a query, or abandons a load.
    async fn close(handle: Handle);
    async fn explain(request: Request, analyze: bool) -> Result<String, Error>;
    async fn update(request: Request) -> Result<Changes, Error>;
    async fn begin_load(lenient: bool) -> Handle;
    /// Without input, it waits a moment for the load to end.
    async fn continue_load(handle: Handle, input: Option<LoadInput>) -> Result<LoadProgress, Error>;
    async fn tables() -> Result<Vec<Table>, Error>;
    async fn status() -> Status;
    async fn table(id: u64) -> Result<TableSample, Error>;
    async fn build_tables(request: BuildRequest) -> Result<BuildReport, Error>;
    async fn pin_table(id: u64, pinned: bool) -> Result<(), Error>;
    async fn drop_table(id: u64) -> Result<(), Error>;
    async fn workload() -> Result<Vec<Shape>, Error>;
    async fn history() -> Result<Vec<Decision>, Error>;
    async fn cluster() -> Result<Option<ClusterStatus>, Error>;
    async fn remove_node(node: String) -> Result<u64, Error>;
    async fn join(applicant: Applicant) -> Result<Admission, Error>;
}

pub fn transport<S, In, Out>(stream: S) -> Transport<S, In, Out, Bincode<In, Out>>
where
    S: AsyncRead + AsyncWrite,
    In: for<'de> Deserialize<'de>,
    Out: Serialize,
{
    let frames = LengthDelimitedCodec::builder().max_frame_length(MOST_FRAME_BYTES).new_framed(stream);
    tarpc::serde_transport::new(frames, Bincode::default())
}

/// Time limits are the node's business, so a call's own deadline is out of reach.
pub fn context() -> tarpc::context::Context {
    let mut context = tarpc::context::current();
    context.deadline += std::time::Duration::from_secs(30 * 24 * 3600);
    context
}

/// Closes a handle on the node when it is dropped.
pub(crate) struct Open {
    pub service: ServiceClient,
    pub handle: Option<Handle>,
}

impl Drop for Open {
    fn drop(&mut self) {
        if let (Some(handle), Ok(runtime)) = (self.handle, tokio::runtime::Handle::try_current()) {
            let service = self.service.clone();
            runtime.spawn(async move { service.close(context(), handle).await });
        }
    }
}
