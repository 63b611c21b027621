//! SPARQL, from text to results.
//!
//! A request flows one way through the modules:
//!
//! 1. `syntax` scans the text, works around spargebra's gaps and parses it.
//! 2. `algebra` numbers the variables, resolves constants to ids and notes what each pattern binds.
//! 3. `plan` orders the work by cost into a pipeline of steps.
//! 4. `exec` pushes batches of id columns through one operator per step; `expr` evaluates expressions for them.
//! 5. `results` decodes the ids and writes the response.
//!
//! Derived tables, other endpoints and the other nodes of a cluster are reached through the traits
//! [`DerivedTables`], [`Remote`] and [`Peers`].
//!
//! This crate is a part of the `tropism` binary. Programs use `tropism-client`.

mod algebra;
mod context;
mod derived;
mod error;
mod exec;
mod expr;
mod options;
mod peers;
mod plan;
mod query;
mod remote;
mod results;
mod syntax;
mod terms;
mod update;

pub use derived::{
    Branch, Column, Correlation, DerivedTables, End, Exchanged, GraphScope, Group, Holds, Hop, Node, Pattern,
    Reduction, Report, Star, Summary, Triple, Usage,
};
pub use error::{Error, Result};
pub use options::{CancelOnDrop, Cancellation, Dataset, Limits, Options};
pub use peers::{Keys, Packets, Peers, Selection, serve_task};
pub use query::{Form, Query, export};
pub use remote::{Fetched, Remote, RemoteRequest};
pub use results::Format;
pub use syntax::bind;
pub use update::{Transact, Update};
