//! The client library of the Tropism RDF store.
//!
//! ```no_run
//! # async fn example() -> Result<(), tropism_client::Error> {
//! let client = tropism_client::Client::connect("http://127.0.0.1:7171").await?;
//! client.update("INSERT DATA { <urn:ada> <urn:knows> <urn:charles> }").await?;
//! let mut solutions = client.select("SELECT ?who { <urn:ada> <urn:knows> ?who }").await?;
//! while let Some(solution) = solutions.next().await? {
//!     println!("{}", solution["who"]);
//! }
//! # Ok(())
//! # }
//! ```

mod adaptation;
mod client;
mod cluster;
mod connect;
mod error;
mod load;
mod messages;
mod results;
#[doc(hidden)]
pub mod rpc;

pub use adaptation::{BuildReport, BuildRequest, Decision, Replica, ReplicaPart, Shape, Table, TableSample};
pub use client::Client;
pub use cluster::{ClusterStatus, Member};
pub use error::{Error, ErrorKind};
pub use load::Load;
pub use messages::{Changes, Document, LoadProgress, RejectedLine, Request, Status};
pub use oxrdf;
pub use results::{Response, Solutions};
pub use sparesults::QuerySolution;
