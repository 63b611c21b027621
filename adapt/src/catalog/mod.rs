//! The derived tables that exist, of all kinds, and the record of how they came to be.
//!
//! The [`Catalog`] lists a [`CatalogEntry`] for each table. An entry has the table's latest `version`, which is read
//! only at a snapshot that it is right for, and its [`Accounting`]. `persistence` carries all that and the
//! [`History`] across a restart, and `format_1` reads what the first release saved.

mod accounting;
mod entry;
mod format_1;
mod history;
mod persistence;
mod records;
mod tables;
mod version;

pub(crate) use accounting::Accounting;
pub(crate) use entry::CatalogEntry;
pub use entry::SampleQuery;
pub(crate) use format_1::{Format1Reader, read_format_1};
pub(crate) use history::{Action, History, HistoryEvent};
pub(crate) use persistence::{AdvisorMemory, load, save};
pub(crate) use tables::Catalog;
pub(crate) use version::TableVersion;
