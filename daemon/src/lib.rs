//! A Tropism node: one store, its adaptation, and the ways in.
//!
//! `engine` runs requests on blocking threads, whichever way they came. `http` serves the SPARQL protocols and the
//! operational routes, and `rpc` serves the client library, over an upgraded HTTP connection or within the process.
//!
//! ```
//! # #[tokio::main]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let folder = tempfile::tempdir()?;
//! let node = tropism_daemon::Node::create_or_open(folder.path(), Default::default())?;
//! let client = node.client();
//! client.update("INSERT DATA { <urn:a> <urn:b> <urn:c> }").await?;
//! assert!(client.ask("ASK { <urn:a> ?p ?o }").await?);
//! node.close().await;
//! # Ok(())
//! # }
//! ```

mod access;
mod activity;
mod adaptation;
mod admission;
mod backup;
mod config;
mod engine;
mod errors;
mod export;
mod fellows;
mod http;
mod negotiate;
mod node;
mod query_log;
mod remote;
mod roles;
mod rpc;
mod stream;
mod sweep;
mod telemetry;
mod timeline;
mod write;

pub use config::{Config, ConfigError};
pub use node::Node;
