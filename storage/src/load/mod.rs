//! The bulk loader.
//!
//! Every core takes pieces of the input, parses them, turns their terms into ids and files the rows by predicate,
//! spilling sorted runs when its share of memory is full. Then each table is merged with its new rows into new blocks.
//! All of it happens inside a [`Transaction`], so nothing shows until the commit switches the manifest.

mod build;
mod interner;
mod sorter;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use interner::{Interner, Resolved};
use parking_lot::Mutex;
use sorter::Sorter;

use crate::input::{Chunk, Piece, Pieces};
use crate::run::Row;
use crate::{ContextLoader, Document, Error, Quad, Result, SyntaxError, TermId, Transaction};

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

impl Transaction<'_> {
    /// Adds the quads of `documents`, in memory that does not grow with them.
    pub fn load<'d>(
        &mut self,
        documents: impl Iterator<Item = Result<Document<'d>>> + Send,
        options: &LoadOptions<'_>,
    ) -> Result<LoadReport> {
        let unwatched = LoadProgress::default();
        let job = Job { options, progress: options.progress.unwrap_or(&unwatched), skipped: 0.into() };
        let (added, read) = (self.changes.added, job.progress.read.load(Relaxed));
        let mut pieces =
            Pieces::new(documents.fuse(), options.contexts.clone(), PIECE_BYTES.min(self.store.memory / 64 + 1));

        let (mut first, mut bytes) = (Vec::new(), 0);
        let small = SMALL_LOAD_BYTES.min(self.store.memory / 64);
        while bytes <= small
            && let Some(piece) = pieces.next()?
        {
            bytes += piece.bytes();
            first.push(piece);
        }
        if bytes <= small {
            first.into_iter().try_for_each(|piece| self.load_small(piece, &job))?;
        } else {
            let mut first = first.into_iter();
            self.load_large(move || first.next().map_or_else(|| pieces.next(), |piece| Ok(Some(piece))), &job)?;
        }
        let read = job.progress.read.load(Relaxed) - read;
        Ok(LoadReport { read, added: self.changes.added - added, skipped: job.skipped.into_inner() })
    }

    fn load_small(&mut self, piece: Piece, job: &Job<'_>) -> Result<()> {
        let chunk = match piece {
            Piece::Parsed(chunk) => chunk,
            Piece::Lines(mut lines) => job.reject(lines.parse(true)).map(|()| lines.chunk)?,
        };
        let mut quads = Vec::with_capacity(chunk.quads.len());
        for spans in &chunk.quads {
            let [subject, predicate, object, graph] = spans.map(|span| match chunk.term(span) {
                [] => Ok(TermId::NONE),
                term => self.intern(&String::from_utf8_lossy(term)),
            });
            quads.push(Quad { subject: subject?, predicate: predicate?, object: object?, graph: graph? });
        }
        job.progress.read.fetch_add(quads.len() as u64, Relaxed);
        self.insert(quads)
    }

    fn load_large(&mut self, next_piece: impl FnMut() -> Result<Option<Piece>> + Send, job: &Job<'_>) -> Result<()> {
        self.index_terms()?;
        self.edits = None;
        let (memory, scratch) = (self.store.memory / 2, self.store.pages.folder.scratch());
        let interner = Interner::new(self.next.dictionary.clone(), memory / 2);
        let threads = rayon::current_num_threads();
        let (feed, failed) = (Mutex::new((next_piece, 0_u64)), AtomicBool::new(false));
        let work = || {
            let mut sorter = Sorter::new(scratch.clone(), memory / 2 / threads, true);
            loop {
                let mut feed = feed.lock();
                if failed.load(Relaxed) {
                    return Ok(sorter);
                }
                feed.1 += 1;
                let (piece, number) = (feed.0(), feed.1);
                let fail = |error: Error| {
                    failed.store(true, Relaxed);
                    (number, error)
                };
                let Some(piece) = piece.map_err(fail)? else { return Ok(sorter) };
                drop(feed);
                job.file(piece, &interner, &mut sorter).map_err(fail)?;
            }
        };
        // Plain threads, because reading the input may block for as long as its sender likes.
        let mut outcomes: Vec<_> = std::thread::scope(|scope| {
            let workers: Vec<_> = (0..threads).map(|_| scope.spawn(work)).collect();
            workers
                .into_iter()
                .map(|worker| worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
                .collect()
        });
        // Report the error that comes first in the input.
        outcomes.sort_by_key(|outcome| outcome.as_ref().err().map(|(number, _)| *number));
        let sorters = outcomes.into_iter().collect::<Result<Vec<_>, _>>().map_err(|(_, error)| error)?;

        self.next.dictionary = interner.finish()?;
        let directories = Sorter::new(scratch, memory / 4, false);
        self.changes.added += build::add_rows(&mut self.next, sorters, directories, job.progress)?;
        Ok(())
    }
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

    /// Takes one piece from text to rows in the sorter.
    fn file(&self, piece: Piece, interner: &Interner, sorter: &mut Sorter<TermId>) -> Result<()> {
        let trusted = |chunk: &Chunk| {
            interner.look_up(chunk, false).ok_or_else(|| Error::damaged("a parsed term is not UTF-8"))?.complete()
        };
        let quads = match piece {
            Piece::Parsed(chunk) => trusted(&chunk)?,
            Piece::Lines(mut lines) => {
                let rejected = lines.parse(false);
                let hopeful = interner.look_up(&lines.chunk, true).map(Resolved::complete).transpose()?;
                self.reject(if hopeful.is_some() { rejected } else { lines.parse(true) })?;
                hopeful.map_or_else(|| trusted(&lines.chunk), Ok)?
            }
        };
        self.progress.read.fetch_add(quads.len() as u64, Relaxed);
        sorter.extend(quads.into_iter().map(|[key, predicate, value, graph]| (predicate, Row { key, value, graph })))
    }
}
