//! Tropism's storage engine: terms, tables and versions on disk.
//!
//! It is a copy-on-write column store with one writer and any number of readers. Open a [`Store`], read from a
//! [`Snapshot`], and write through a [`Transaction`].
//!
//! Each folder imports only from those above it in this list, and its `mod.rs` explains its mechanism.
//!
//! | Folder | What it has |
//! |---|---|
//! | [`term`] | RDF terms as 64-bit ids and as text |
//! | `disk` | The data folder, fsync and atomic replacement |
//! | `cache` | The block cache |
//! | `pages` | Immutable, checksummed byte strings, the roots that lead to them, and compaction |
//! | `bitmap` | Sets of ids: [`IdSet`] and [`StoredSet`] |
//! | `run` | A [`Run`]: sorted rows of three ids in compressed blocks, patched in memory |
//! | `wide` | A [`WideTable`]: the same for rows of any width |
//! | `table` | A [`Table`] for each predicate, and the directories over them |
//! | `dictionary` | Terms to ids and back |
//! | `wal` | The write-ahead log |
//! | `mvcc` | Snapshots and checkpoints |
//! | `derived` | [`Derived`] data, which can be built again |
//! | `input` | RDF documents to batches of quads |
//! | `load` | The bulk loader |
//! | `transaction` | Uncommitted writes, group commit, and the merge of recent commits into blocks |
//! | `store` | The [`Store`]: recovery, background threads, and staged commits |
//! | `transfer` | Copying, comparing and salvaging a cluster's shards |
//! | `verify` | The integrity check |
//!
//! The files beside this one have the small types that several folders need.
//!
//! This crate is a part of the `tropism` binary. Programs use `tropism-client`.

mod bitmap;
mod cache;
mod cancel;
mod derived;
mod dictionary;
mod disk;
mod error;
mod input;
mod load;
mod mvcc;
mod pages;
mod record;
mod run;
mod store;
mod table;
pub mod term;
#[cfg(test)]
mod testing;
mod transaction;
mod transfer;
mod verify;
mod version;
mod wal;
mod wide;

pub use bitmap::id_set::{IdReader, IdSet};
pub use bitmap::stored_set::StoredSet;
pub use cancel::CancelToken;
pub use derived::root::Derived;
pub use dictionary::block::has_irregular_case;
pub use dictionary::reader::TermReader;
pub use dictionary::remote_terms::RemoteTerms;
pub use dictionary::scan::{BlockText, TermScan, TermSearch, TextFinder};
pub use disk::file_ops::{Disk, DiskStep, DiskWatcher};
pub use disk::scratch::{ScratchBlock, ScratchFile};
pub use error::{Error, ErrorKind, Result, SyntaxError};
pub use input::document::{ContextLoader, InputDocument};
pub use input::format::parse_format;
pub use input::limits::InputLimits;
pub use input::lines::RejectedLine;
pub use load::options::{LoadOptions, LoadProgress, LoadReport};
pub use load::parallel_parse::BulkInput;
pub use load::run_sorter::RunSorter;
pub use load::sink::BulkSink;
pub use mvcc::attempt::AttemptId;
pub use mvcc::snapshot::{Aliases, Snapshot};
pub use record::WireFormat;
pub use run::block::{Block, GraphColumn};
pub use run::cursor::RunCursor;
pub use run::key_range::KeyRange;
pub use run::patch::RowChange;
pub use run::row::{Row, rows_of_chunks};
pub use run::sorted_run::{Run, RunWriter};
pub use store::local_store::Store;
pub use store::options::StoreOptions;
pub use table::predicate_table::Table;
pub use table::quad::{ChangeCounts, Quad};
pub use table::side::Side;
pub use term::id::TermId;
pub use term::inline::InlineDecimal;
pub use term::inline_value::{InlineCalendar, InlineRange};
pub use term::packed::{PackedIds, PackedQuads};
pub use term::shards::{MAX_SHARDS, Shards};
pub use term::view::{TermKind, TermView};
pub use transaction::draft::Draft;
pub use transaction::handle::Transaction;
pub use transaction::load::load;
pub use transaction::operation::{Operation, WriteTarget};
pub use verify::report::VerifyReport;
pub use version::Version;
pub use wal::receipt::{MAX_RECEIPTS, Receipt, RequestId};
pub use wide::block::WideBlock;
pub use wide::slot::WideChange;
pub use wide::table::{WideScan, WideTable, WideTableWriter};
