//! The client library of the Tropism RDF store.
//!
//! A [`Client`] keeps connections to one node or to several nodes of a cluster, and fails over between them. Its calls
//! are async, and [`blocking`] has the same calls for programs that are not.
//!
//! ```
//! use tropism_client::oxrdf::{GraphName, Literal, NamedNode, Quad};
//! use tropism_client::{Client, Request};
//! # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/examples/support/node.rs"));
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let (url, _folder) = start_node()?;
//! let client = Client::connect(&url).await?;
//! let ada = NamedNode::new("urn:ada")?;
//! let name = NamedNode::new("urn:name")?;
//! client.insert([Quad::new(ada.clone(), name, Literal::from("Ada"), GraphName::DefaultGraph)]).await?;
//!
//! let request = Request::from("SELECT ?who { ?who <urn:name> $name }").bind("name", Literal::from("Ada"));
//! let mut solutions = client.select(request).await?;
//! while let Some(solution) = solutions.next().await? {
//!     assert_eq!(solution["who"], ada.clone().into());
//! }
//! # Ok(())
//! # }
//! ```

// A call goes from `client` or `admin` to `pool`, which picks a node and retries, and from there as a message of `rpc`
// over a stream that `transport` has opened. `results` and `load` are the calls that take many messages.
mod admin;
pub mod blocking;
mod builder;
mod client;
mod error;
mod load;
mod messages;
mod pool;
mod results;
#[doc(hidden)]
pub mod rpc;
mod transport;

pub use builder::Builder;
pub use client::Client;
pub use error::{Error, ErrorKind};
pub use load::Load;
pub use messages::adaptation::{
    BuildReport, BuildRequest, Decision, QueryTemplate, Replica, ReplicaPart, Shape, Table, TableCopy, TableSample,
};
pub use messages::cluster::{ClusterStatus, Member};
pub use messages::data::{Changes, Document, LoadProgress, RejectedLine, Request, Status};
pub use messages::operation::{Running, Verification};
pub use oxrdf;
pub use results::{Response, Solutions, Triples};
pub use sparesults::QuerySolution;
