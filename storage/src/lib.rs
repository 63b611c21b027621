//! Terms, tables and versions on disk.
//!
//! From the bottom up:
//!
//! - `pages` is the only module that names sled. It stores immutable, checksummed byte strings, and reclaims
//!   the space of those that have no handle left.
//! - `run` keeps sorted rows of ids in compressed blocks, patched in memory by recent commits.
//! - `dictionary` maps terms to dense ids, shard by shard.
//! - A [`Table`] is the two runs and two attribute indexes of one predicate.
//! - A [`Snapshot`] is one version of everything. Snapshots share whatever did not change between them.
//! - A [`Draft`] builds the next snapshot, by small [`Operation`]s or by a bulk load, and the `writer` of a
//!   [`Store`] makes it durable, through `disk`.
//! - In a cluster a store holds only some [`Shards`]. `staging` and `transfer` serve its large writes and its moves,
//!   `digest` the comparison of copies, and `salvage` the recovery from survivors.
//!
//! This crate is a part of the `tropism` binary. Programs use `tropism-client`.

mod cache;
mod commit;
mod derived;
mod dictionary;
mod digest;
mod directory;
mod disk;
mod draft;
mod error;
mod folder;
mod id_set;
mod input;
mod load;
mod log;
mod manifest;
mod operation;
mod packed;
mod pages;
mod receipts;
mod record;
mod run;
mod salvage;
mod shards;
mod snapshot;
mod staging;
mod store;
mod stored_set;
mod table;
pub mod term;
mod transaction;
mod transfer;
mod verify;
mod writer;

pub use commit::{Changes, Quad, Version};
pub use derived::Derived;
pub use dictionary::{ForeignTerms, TermReader};
pub use disk::{Disk, DiskStep, DiskWatcher};
pub use draft::{Draft, Stop};
pub use error::{Error, ErrorKind, Result, SyntaxError};
pub use id_set::{IdReader, IdSet};
pub use input::{ContextLoader, Document, InputLimits, parse_format};
pub use load::{Feed, Intake, LoadOptions, LoadProgress, LoadReport, RejectedLine, load};
pub use operation::{Operation, Target};
pub use packed::{PackedIds, PackedQuads, Packet};
pub use receipts::{MOST_RECEIPTS, Receipt, RequestId};
pub use run::wide::{WideBlock, WideChange, WideScan, WideTable, WideTableWriter};
pub use run::{Block, Change, Cursor, Graphs, Row, Run, RunWriter, rows_of_chunks};
pub use shards::{MOST_SHARDS, Shards};
pub use snapshot::{Aliases, Snapshot};
pub use staging::Tag;
pub use store::{Store, StoreOptions};
pub use stored_set::StoredSet;
pub use table::{Side, Table};
pub use term::{TermId, TermView};
pub use transaction::Transaction;
pub use verify::Verified;
