//! The first half of a bulk load: text to rows of ids, on every core.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;

use super::bulk::BulkLoad;
use super::interner::Interner;
use super::options::{LoadContext, LoadProgress};
use super::sink::BulkSink;
use crate::cancel::CancelToken;
use crate::error::{Error, Result};
use crate::input::batch::QuadBatch;
use crate::input::pieces::InputPiece;
use crate::term::id::TermId;

/// The input of a bulk load.
pub struct BulkInput<'a> {
    pub(crate) next: &'a mut (dyn FnMut() -> Result<Option<InputPiece>> + Send),
    pub(crate) context: &'a LoadContext<'a>,
}

type AddQuads<'a> = &'a (dyn Fn(&[[TermId; 4]]) -> Result<()> + Sync);

struct NumberedInput<'a> {
    next: &'a mut (dyn FnMut() -> Result<Option<InputPiece>> + Send),
    /// How many pieces have been taken.
    count: u64,
}

struct FailedPiece {
    number: u64,
    error: Error,
}

impl<'a> BulkInput<'a> {
    pub(crate) fn progress(&self) -> &'a LoadProgress {
        self.context.progress
    }

    /// Reads all of it into a bulk load of this store.
    pub(crate) fn load_into(self, bulk: &BulkLoad, cancel: &CancelToken) -> Result<()> {
        self.run(&bulk.interner, &|quads| cancel.check().and_then(|()| bulk.add(quads)), rayon::current_num_threads())
    }

    /// Reads all of it into `sink`, and remembers as many of its terms as fit `memory`.
    pub fn send(self, sink: &dyn BulkSink, memory: usize) -> Result<()> {
        // Half of them are waiting for the network at any time.
        self.run(&Interner::remote(sink, memory), &|quads| sink.add(quads), 2 * rayon::current_num_threads())
    }

    fn run(self, interner: &Interner<'_>, add: AddQuads<'_>, threads: usize) -> Result<()> {
        let input = Mutex::new(NumberedInput { next: self.next, count: 0 });
        let failed = AtomicBool::new(false);
        let context = self.context;
        let work = || loop {
            let mut input = input.lock();
            if failed.load(Relaxed) {
                return Ok(());
            }
            input.count += 1;
            let piece = (input.next)();
            let number = input.count;
            let fail = |error: Error| {
                failed.store(true, Relaxed);
                FailedPiece { number, error }
            };
            let Some(piece) = piece.map_err(fail)? else { return Ok(()) };
            // Only the reading is serial. The parsing and all after it run outside the lock.
            drop(input);
            context.resolve(piece, interner).and_then(|quads| add(&quads)).map_err(fail)?;
        };
        // Plain threads, because reading the input may block for as long as its sender likes.
        let failures: Vec<FailedPiece> = std::thread::scope(|scope| {
            let workers: Vec<_> = (0..threads).map(|_| scope.spawn(work)).collect();
            workers
                .into_iter()
                .filter_map(|worker| worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)).err())
                .collect()
        });
        // Report the error that comes first in the input.
        failures.into_iter().min_by_key(|failure| failure.number).map_or(Ok(()), |failure| Err(failure.error))
    }
}

impl LoadContext<'_> {
    fn resolve(&self, piece: InputPiece, interner: &Interner<'_>) -> Result<Vec<[TermId; 4]>> {
        let trusted = |batch: &QuadBatch| {
            interner.look_up(batch, false).ok_or_else(|| Error::damaged("a parsed term is not UTF-8"))?.complete()
        };
        let quads = match piece {
            InputPiece::Parsed(batch) => trusted(&batch)?,
            InputPiece::Lines(mut lines) => {
                // Most input is valid, so the lines are first cut without checks, and only new terms are checked.
                let rejected = lines.parse(false);
                if let Some(resolved) = interner.look_up(&lines.batch, true) {
                    let quads = resolved.complete()?;
                    self.reject(rejected)?;
                    quads
                } else {
                    // Some term is not valid. Parsing again with checks finds its line.
                    self.reject(lines.parse(true))?;
                    trusted(&lines.batch)?
                }
            }
        };
        self.progress.read.fetch_add(quads.len() as u64, Relaxed);
        Ok(quads)
    }
}
