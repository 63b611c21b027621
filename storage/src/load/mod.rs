//! The bulk loader.
//!
//! Every core takes pieces of the input, parses them, turns their terms into ids and files the rows by predicate,
//! spilling sorted runs when its share of memory is full. Then each table is merged with its new rows into new blocks.
//! All of it happens in a [`crate::Draft`], so nothing shows until the commit switches the manifest. In a cluster, one
//! node runs the `feed`, and the holders of each shard have the `bulk`.

mod buffers;
mod build;
mod bulk;
mod feed;
mod interner;
mod sorter;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub(crate) use bulk::Bulk;
pub use feed::{Feed, Intake};
use indexmap::IndexSet;

use crate::input::{Piece, Pieces};
use crate::{ContextLoader, Document, Error, InputLimits, Operation, Quad, Result, SyntaxError, Target, TermId};

/// Small enough that a piece is still in the processor's cache when its terms are looked up.
const PIECE_BYTES: usize = 1 << 20;
/// Less input than this goes through the log, which costs nothing that grows with the store.
const SMALL_LOAD_BYTES: usize = 512 << 10;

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

/// A line that is not valid.
pub struct RejectedLine {
    /// Where it is, and what is wrong.
    pub error: SyntaxError,
    /// The line, without its ending.
    pub text: Vec<u8>,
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
struct Job<'a> {
    options: &'a LoadOptions<'a>,
    progress: &'a LoadProgress,
    skipped: AtomicU64,
}

/// Adds the quads of `documents` to `target`, in memory that does not grow with them.
pub fn load<'d>(
    target: &mut dyn Target,
    documents: impl Iterator<Item = Result<Document<'d>>> + Send,
    options: &LoadOptions<'_>,
) -> Result<LoadReport> {
    let unwatched = LoadProgress::default();
    let job = Job { options, progress: options.progress.unwrap_or(&unwatched), skipped: 0.into() };
    let added = target.changes()?.added;
    let read = job.progress.read.load(Relaxed);
    let memory = target.memory();
    let mut pieces =
        Pieces::new(documents.fuse(), options.contexts.clone(), options.limits, PIECE_BYTES.min(memory / 64 + 1));
    let mut first = Vec::new();
    let mut bytes = 0;
    let small = SMALL_LOAD_BYTES.min(memory / 64);
    while bytes <= small
        && let Some(piece) = pieces.next()?
    {
        bytes += piece.bytes();
        first.push(piece);
    }
    if bytes <= small {
        first.into_iter().try_for_each(|piece| job.insert(piece, target))?;
    } else {
        let mut first = first.into_iter();
        let next = &mut move || first.next().map_or_else(|| pieces.next(), |piece| Ok(Some(piece)));
        target.take_in(Feed { next, job: &job })?;
    }
    let read = job.progress.read.load(Relaxed) - read;
    Ok(LoadReport { read, added: target.changes()?.added - added, skipped: job.skipped.into_inner() })
}

impl Job<'_> {
    fn reject(&self, lines: Vec<RejectedLine>) -> Result<()> {
        for line in lines {
            let Some(skip) = self.options.lenient else { return Err(line.error.into()) };
            self.skipped.fetch_add(1, Relaxed);
            skip(line);
        }
        Ok(())
    }

    fn insert(&self, piece: Piece, target: &mut dyn Target) -> Result<()> {
        let chunk = match piece {
            Piece::Parsed(chunk) => chunk,
            Piece::Lines(mut lines) => self.reject(lines.parse(true)).map(|()| lines.chunk)?,
        };
        let terms = chunk.quads.iter().flatten().map(|span| str::from_utf8(chunk.term(*span)).map_err(Error::damaged));
        let terms: IndexSet<&str, foldhash::fast::RandomState> =
            terms.filter(|term| !matches!(term, Ok(""))).collect::<Result<_>>()?;
        let ids = target.intern(&Vec::from_iter(terms.iter().copied()))?;
        let id = |span| {
            str::from_utf8(chunk.term(span))
                .ok()
                .and_then(|term| terms.get_index_of(term))
                .map_or(TermId::NONE, |at| ids[at])
        };
        let quads = chunk.quads.iter().map(|spans| spans.map(id));
        let quads: Vec<Quad> =
            quads.map(|[subject, predicate, object, graph]| Quad { predicate, subject, object, graph }).collect();
        self.progress.read.fetch_add(quads.len() as u64, Relaxed);
        target.apply(Operation::Insert(quads))
    }
}
