//! A Tropism node: one store, its adaptation, and the ways in.
//!
//! A request comes in through `http` (the SPARQL protocols, the console and the operational routes) or through `rpc`
//! (the client library, over an upgraded HTTP connection or within the process). Both hand it to `engine`, which runs
//! it on a blocking thread and streams the result back. Each module imports only those below it in this list:
//!
//! | Module | Its job |
//! |---|---|
//! | `node` | Opens, serves and closes everything else |
//! | `http`, `rpc` | The two protocols |
//! | `engine` | Queries, updates and exports, whichever way they came |
//! | `config` | The settings, each declared once |
//! | `telemetry` | Metrics, the query log and the console's timeline |
//! | `adaptation` | Every call into `tropism-adapt` |
//! | `database` | Snapshots and transactions, on a standalone store or in a cluster |
//! | `requests` | Admission control, the list of running requests, and result streams |
//! | `auth` | Tokens and roles |
//! | `formats` | Content negotiation and the backup format |
//! | `errors` | The lower layers' errors as clients see them |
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

mod adaptation;
mod auth;
mod config;
mod database;
mod engine;
mod errors;
mod formats;
mod http;
mod node;
mod requests;
mod rpc;
mod telemetry;

#[doc(hidden)]
pub use config::declaration::{Flag, FlagScope, Setting};
pub use config::settings::{Config, ConfigError};
pub use node::Node;
