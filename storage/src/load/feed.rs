//! The first half of a bulk load: text to rows of ids, on every core.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;

use super::interner::{Interner, Resolved};
use super::{Bulk, Job, LoadProgress};
use crate::input::{Chunk, Piece};
use crate::{Error, Result, Stop, TermId};

/// The input of a bulk load.
pub struct Feed<'a> {
    pub(super) next: &'a mut (dyn FnMut() -> Result<Option<Piece>> + Send),
    pub(super) job: &'a Job<'a>,
}

/// Takes a bulk load for other stores.
pub trait Intake: Sync {
    /// The ids of encoded terms that are not inline. Only one call runs at a time.
    fn intern(&self, terms: &[&str]) -> Result<Vec<TermId>>;

    /// Adds rows of subject, predicate, object and graph.
    fn add(&self, quads: &[[TermId; 4]]) -> Result<()>;
}

type Add<'a> = &'a (dyn Fn(&[[TermId; 4]]) -> Result<()> + Sync);

impl<'a> Feed<'a> {
    pub(crate) fn progress(&self) -> &'a LoadProgress {
        self.job.progress
    }

    pub(crate) fn fill(self, bulk: &Bulk, stop: &Stop) -> Result<()> {
        self.run(&bulk.interner, &|quads| stop.check().and_then(|()| bulk.add(quads)), rayon::current_num_threads())
    }

    /// Reads all of it into `intake`, and remembers as many of its terms as fit `memory`.
    pub fn send(self, intake: &dyn Intake, memory: usize) -> Result<()> {
        // Half of them are waiting for the network at any time.
        self.run(&Interner::asking(intake, memory), &|quads| intake.add(quads), 2 * rayon::current_num_threads())
    }

    fn run(self, interner: &Interner<'_>, add: Add<'_>, threads: usize) -> Result<()> {
        let input = Mutex::new((self.next, 0_u64));
        let failed = AtomicBool::new(false);
        let job = self.job;
        let work = || loop {
            let mut input = input.lock();
            if failed.load(Relaxed) {
                return Ok(());
            }
            input.1 += 1;
            let piece = input.0();
            let number = input.1;
            let fail = |error: Error| {
                failed.store(true, Relaxed);
                (number, error)
            };
            let Some(piece) = piece.map_err(fail)? else { return Ok(()) };
            drop(input);
            job.resolve(piece, interner).and_then(|quads| add(&quads)).map_err(fail)?;
        };
        // Plain threads, because reading the input may block for as long as its sender likes.
        let failures: Vec<(u64, Error)> = std::thread::scope(|scope| {
            let workers: Vec<_> = (0..threads).map(|_| scope.spawn(work)).collect();
            workers
                .into_iter()
                .filter_map(|worker| worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)).err())
                .collect()
        });
        // Report the error that comes first in the input.
        failures.into_iter().min_by_key(|(number, _)| *number).map_or(Ok(()), |(_, error)| Err(error))
    }
}

impl Job<'_> {
    fn resolve(&self, piece: Piece, interner: &Interner<'_>) -> Result<Vec<[TermId; 4]>> {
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
        Ok(quads)
    }
}
