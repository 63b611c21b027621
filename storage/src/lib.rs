//! Terms, tables and versions on disk.
//!
//! From the bottom up:
//!
//! - `pages` is the only module that names sled. It stores immutable, checksummed byte strings and frees each one
//!   when the last handle to it is dropped.
//! - `run` keeps sorted rows of ids in compressed blocks, patched in memory by recent commits.
//! - `dictionary` maps terms to dense ids, shard by shard.
//! - A [`Table`] is the two runs and two attribute indexes of one predicate.
//! - A [`Snapshot`] is one version of everything. Snapshots share whatever did not change between them.
//! - A [`Transaction`] builds the next snapshot, by small changes or by a bulk load, and [`Store`] makes it durable.
//!
//! This crate is a part of the `tropism` binary. Programs use `tropism-client`.

mod cache;
mod commit;
mod derived;
mod dictionary;
mod directory;
mod error;
mod folder;
mod id_set;
mod input;
mod load;
mod log;
mod manifest;
mod pages;
mod run;
mod snapshot;
mod store;
mod stored_set;
mod table;
pub mod term;
mod transaction;

pub use commit::{Changes, Quad, Version};
pub use derived::Derived;
pub use dictionary::TermReader;
pub use error::{Error, ErrorKind, Result, SyntaxError};
pub use id_set::{IdReader, IdSet};
pub use input::{ContextLoader, Document, parse_format};
pub use load::{LoadOptions, LoadProgress, LoadReport, RejectedLine};
pub use run::{Block, Change, Cursor, Graphs, Row, Run, RunWriter};
pub use snapshot::Snapshot;
pub use store::{Store, StoreOptions};
pub use stored_set::StoredSet;
pub use table::{Side, Table};
pub use term::{TermId, TermView};
pub use transaction::Transaction;
