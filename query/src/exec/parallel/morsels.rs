//! Shares the work on a sequence of rows among the cores, and keeps its results in order.
//!
//! Batches are gathered into morsels. The calling thread works on the first ones itself, so a small query starts no thread.
//! Then it only makes the morsels and takes the results, and helpers do the work between.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, Sender, SyncSender};
use std::thread::{self, Scope, ScopedJoinHandle};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::context::Context;
use crate::error::{Error, Result};
use crate::rows::batch::{Batch, Sink};
use crate::rows::flow::{Flow, Halt, into_result};

/// Helpers start once the work has taken this long.
const ALONE: Duration = Duration::from_millis(2);
/// A morsel should take far longer than waking a thread does.
const MORSEL: Duration = Duration::from_micros(500);

const MOST_ROWS: u64 = 1 << 15;
/// A helper hands over this many results at once, and waits when it is this many times ahead.
const LUMP: usize = 16;
const LUMPS_AHEAD: usize = 4;
const MORSELS_PER_HELPER: usize = 3;
/// Enough for a query's two crews. When many queries run, each has a core to use anyway.
const HELPERS_PER_CORE: usize = 2;
const LEAST_STACK: usize = 2 << 20;

static HELPERS: AtomicUsize = AtomicUsize::new(0);

/// One thread's part of the work.
pub(crate) trait MorselWorker {
    type Output: Send;
    /// What it has left at the end.
    type Leftover: Send;

    /// `morsel` numbers the part of the sequence that `batch` is from.
    fn work(&mut self, morsel: usize, batch: Batch, out: &mut dyn FnMut(Self::Output) -> Flow) -> Flow;

    fn into_leftover(self) -> Self::Leftover;
}

/// Some results of a morsel, and whether they are its last.
type Lump<O> = Result<(Vec<O>, bool), Halt>;
type Job<O> = (usize, Vec<Batch>, SyncSender<Lump<O>>);

/// The rows that have been worked on, and the nanoseconds that they took.
#[derive(Default)]
struct Pace(AtomicU64, AtomicU64);

impl Pace {
    fn time(&self, rows: usize, work: impl FnOnce() -> Flow) -> Flow {
        let started = Instant::now();
        let outcome = work();
        self.0.fetch_add(rows as u64, Relaxed);
        self.1.fetch_add(started.elapsed().as_nanos() as u64, Relaxed);
        outcome
    }

    fn morsel_rows(&self) -> usize {
        let fitting = (self.0.load(Relaxed) * MORSEL.as_nanos() as u64).checked_div(self.1.load(Relaxed));
        fitting.map_or(1, |rows| rows.min(MOST_ROWS)) as usize
    }
}

/// Counts some threads among the process's helpers.
struct Seats(usize);

impl Seats {
    fn take() -> Option<Self> {
        let cores = rayon::current_num_threads();
        let more = |taken| Some(taken + cores).filter(|all| cores > 1 && *all <= HELPERS_PER_CORE * cores);
        HELPERS.fetch_update(Relaxed, Relaxed, more).ok().map(|_| Self(cores))
    }
}

impl Drop for Seats {
    fn drop(&mut self) {
        HELPERS.fetch_sub(self.0, Relaxed);
    }
}

/// What the helpers share.
struct Post<'a, W: MorselWorker> {
    new_worker: &'a (dyn Fn() -> W + Sync),
    jobs: Mutex<Receiver<Job<W::Output>>>,
    pace: Pace,
}

impl<W: MorselWorker> Post<'_, W> {
    fn help(&self) -> W::Leftover {
        // On Linux this lowers just the calling thread, so that short queries do not wait behind a long one.
        #[cfg(target_os = "linux")]
        let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), 5);
        let mut worker = (self.new_worker)();
        let next = || self.jobs.lock().recv();
        while let Ok((number, batches, results)) = next() {
            let mut lump = Vec::new();
            let mut out = |output| {
                lump.push(output);
                if lump.len() < LUMP {
                    Ok(())
                } else {
                    results.send(Ok((std::mem::take(&mut lump), false))).map_err(|_| Halt::Enough)
                }
            };
            let outcome = batches
                .into_iter()
                .try_for_each(|batch| self.pace.time(batch.len(), || worker.work(number, batch, &mut out)));
            let _ = results.send(outcome.map(|()| (lump, true)));
        }
        worker.into_leftover()
    }
}

struct Crew<'s, 'e, W: MorselWorker> {
    scope: &'s Scope<'s, 'e>,
    post: &'e Post<'e, W>,
    consume: &'e mut dyn FnMut(W::Output) -> Flow,
    own: W,
    helpers: Vec<ScopedJoinHandle<'s, W::Leftover>>,
    seats: Option<Seats>,
    jobs: Sender<Job<W::Output>>,
    /// The next morsel's number, its batches so far, and their rows.
    morsel: (usize, Vec<Batch>, usize),
    /// The results of the morsels that are under way.
    results: VecDeque<Receiver<Lump<W::Output>>>,
}

impl<W: MorselWorker> Crew<'_, '_, W> {
    fn push(&mut self, batch: Batch) -> Flow {
        let post = self.post;
        if self.seats.is_none() && post.pace.1.load(Relaxed) > ALONE.as_nanos() as u64 {
            self.seats = Seats::take();
            let stack = stacker::remaining_stack().unwrap_or(0).max(LEAST_STACK);
            let start = |_| {
                thread::Builder::new()
                    .name("helper".into())
                    .stack_size(stack)
                    .spawn_scoped(self.scope, || post.help())
                    .ok()
            };
            self.helpers.extend(self.seats.iter().flat_map(|seats| 0..seats.0).filter_map(start));
            self.morsel.0 = 1;
        }
        if self.helpers.is_empty() {
            return post.pace.time(batch.len(), || self.own.work(0, batch, self.consume));
        }
        self.morsel.2 += batch.len();
        self.morsel.1.push(batch);
        if self.morsel.2 < post.pace.morsel_rows() {
            Ok(())
        } else {
            self.hand_out(MORSELS_PER_HELPER * self.helpers.len())
        }
    }

    /// Hands the morsel out, and takes results until at most `ahead` morsels are under way.
    fn hand_out(&mut self, ahead: usize) -> Flow {
        if !self.morsel.1.is_empty() {
            let next = (self.morsel.0 + 1, Vec::new(), 0);
            let (sender, receiver) = mpsc::sync_channel(LUMPS_AHEAD);
            let (number, batches, _) = std::mem::replace(&mut self.morsel, next);
            let _ = self.jobs.send((number, batches, sender));
            self.results.push_back(receiver);
        }
        while let Some(results) = self.results.front().filter(|_| self.results.len() > ahead) {
            // Only a panic cuts them short, and joining the helper passes that on.
            let (outputs, is_last) = results.recv().map_err(|_| Error::Cancelled)??;
            outputs.into_iter().try_for_each(&mut *self.consume)?;
            self.results.pop_front_if(|_| is_last);
        }
        Ok(())
    }
}

/// Has workers from `new_worker` work on all that `produce` makes, and hands `consume` their outputs as one worker would.
///
/// `consume` must want all of them.
pub(crate) fn map_in_order<W: MorselWorker>(
    context: &Context<'_>,
    new_worker: &(dyn Fn() -> W + Sync),
    produce: impl FnOnce(Sink<'_>) -> Result<()>,
    consume: &mut dyn FnMut(W::Output) -> Flow,
) -> Result<Vec<W::Leftover>> {
    let (jobs, queue) = mpsc::channel();
    let post = &Post { new_worker, jobs: Mutex::new(queue), pace: Pace::default() };
    thread::scope(|scope| {
        let (helpers, seats, morsel, results) = Default::default();
        let mut crew = Crew { scope, post, consume, own: new_worker(), helpers, seats, jobs, morsel, results };
        let outcome = produce(&mut |batch| crew.push(batch)).and_then(|()| into_result(crew.hand_out(0)));
        // Work that ran out of memory may be tried again on one thread, so that must not stop the query's other crews.
        context.has_failed.fetch_or(!matches!(outcome, Ok(()) | Err(Error::OutOfMemory(_))), Relaxed);
        let Crew { own, helpers, jobs, results, seats: _seats, .. } = crew;
        drop((jobs, results));
        let joined =
            helpers.into_iter().map(|helper| helper.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
        let rests = [own.into_leftover()].into_iter().chain(joined).collect();
        outcome.map(|()| rests)
    })
}
