//! What a load is told, and what it tells.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::error::Result;
use crate::input::document::ContextLoader;
use crate::input::limits::InputLimits;
use crate::input::lines::RejectedLine;

/// How to load.
#[derive(Default)]
pub struct LoadOptions<'a> {
    /// If given, a bad line of N-Triples or N-Quads is passed to it and skipped. Otherwise it stops the load.
    pub lenient: Option<&'a (dyn Fn(RejectedLine) + Sync)>,
    /// Fetches remote JSON-LD contexts. Without it they are refused.
    pub contexts: Option<ContextLoader>,
    /// What it refuses.
    pub limits: InputLimits,
    /// Counters for another thread to watch.
    pub progress: Option<&'a LoadProgress>,
}

/// How far a running load has come.
#[derive(Default)]
pub struct LoadProgress {
    /// Statements parsed.
    pub read: AtomicU64,
    /// Statements sorted into tables. This starts when all are parsed.
    pub indexed: AtomicU64,
}

/// What a load did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LoadReport {
    /// Statements parsed, repeats included.
    pub read: u64,
    /// Quads that were new.
    pub added: u64,
    /// Lines skipped.
    pub skipped: u64,
}

/// What the threads of one load share.
pub(crate) struct LoadContext<'a> {
    pub options: &'a LoadOptions<'a>,
    pub progress: &'a LoadProgress,
    pub skipped: AtomicU64,
}

impl LoadContext<'_> {
    /// Skips bad lines if the load is lenient, and otherwise fails with the first.
    pub(crate) fn reject(&self, lines: Vec<RejectedLine>) -> Result<()> {
        for line in lines {
            let Some(skip) = self.options.lenient else { return Err(line.error.into()) };
            self.skipped.fetch_add(1, Relaxed);
            skip(line);
        }
        Ok(())
    }
}
