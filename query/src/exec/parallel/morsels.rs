//! Morsel-driven parallelism: shares the work on a sequence of rows among threads, and keeps its results in order.
//!
//! The calling thread is the *dispatcher*. It works on the first batches itself, so a small query starts no thread.
//! Once the work has proved long, it starts a worker thread for each core. From then on it only collects batches into
//! *morsels*, queues those for whichever worker is free, and takes the results. Each morsel has a bounded channel of
//! its own for them, and the dispatcher reads those channels in the morsels' order.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, Sender, SyncSender};
use std::thread::{self, ScopedJoinHandle};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::context::Context;
use crate::error::{Error, Result};
use crate::rows::batch::{Batch, Sink};
use crate::rows::flow::{Flow, Halt, into_result};

/// Worker threads start once the work has taken this long.
const SERIAL_TIME: Duration = Duration::from_millis(2);
/// A morsel should take far longer than waking a thread does.
const MORSEL_TIME: Duration = Duration::from_micros(500);
const MAX_MORSEL_ROWS: u64 = 1 << 15;
/// A worker thread sends this many outputs in one message, and waits when it is this many messages ahead.
const OUTPUTS_PER_MESSAGE: usize = 16;
const MESSAGES_AHEAD: usize = 4;
/// How many morsels may be queued or under way for each thread.
const MORSELS_PER_THREAD: usize = 3;
/// Enough for one query to run its plan and encode its result. When many queries run, each has a core to use anyway.
const THREADS_PER_CORE: usize = 2;
const LEAST_STACK: usize = 2 << 20;

/// The worker threads of all queries in the process.
static RUNNING_THREADS: AtomicUsize = AtomicUsize::new(0);

/// The state with which one thread works on its morsels.
pub(crate) trait MorselWorker {
    type Output: Send;
    /// What it has left at the end, such as partial aggregates.
    type Leftover: Send;

    /// `morsel` numbers the part of the sequence that `batch` is from. Number 0 is all that the dispatcher does itself.
    fn work(&mut self, morsel: usize, batch: Batch, out: &mut dyn FnMut(Self::Output) -> Flow) -> Flow;

    fn into_leftover(self) -> Self::Leftover;
}

/// Consecutive batches, which one thread works on.
#[derive(Default)]
struct Morsel {
    number: usize,
    batches: Vec<Batch>,
    rows: usize,
}

struct QueuedMorsel<O> {
    morsel: Morsel,
    results: SyncSender<Result<MorselOutputs<O>, Halt>>,
}

/// Some of a morsel's outputs, on their way to the dispatcher.
struct MorselOutputs<O> {
    outputs: Vec<O>,
    is_last: bool,
}

/// The rows that have been worked on, and the time that they took.
#[derive(Default)]
struct Throughput {
    rows: AtomicU64,
    nanos: AtomicU64,
}

impl Throughput {
    fn measure(&self, rows: usize, work: impl FnOnce() -> Flow) -> Flow {
        let started = Instant::now();
        let outcome = work();
        self.rows.fetch_add(rows as u64, Relaxed);
        self.nanos.fetch_add(started.elapsed().as_nanos() as u64, Relaxed);
        outcome
    }

    fn is_worth_threads(&self) -> bool {
        self.nanos.load(Relaxed) > SERIAL_TIME.as_nanos() as u64
    }

    /// How many rows take about [`MORSEL_TIME`].
    fn morsel_rows(&self) -> usize {
        let fitting = (self.rows.load(Relaxed) * MORSEL_TIME.as_nanos() as u64).checked_div(self.nanos.load(Relaxed));
        fitting.map_or(1, |rows| rows.min(MAX_MORSEL_ROWS)) as usize
    }
}

/// Counts some threads among [`RUNNING_THREADS`] until it is dropped.
struct ThreadPermit {
    threads: usize,
}

impl ThreadPermit {
    /// For a thread on each core, unless there is just one core or the process has more than `most_per_core` then.
    fn acquire(most_per_core: usize) -> Option<Self> {
        let cores = rayon::current_num_threads();
        let fits = |running: usize| cores > 1 && running + cores <= most_per_core.saturating_mul(cores);
        RUNNING_THREADS.fetch_update(Relaxed, Relaxed, |running| fits(running).then_some(running + cores)).ok()?;
        Some(Self { threads: cores })
    }
}

impl Drop for ThreadPermit {
    fn drop(&mut self) {
        RUNNING_THREADS.fetch_sub(self.threads, Relaxed);
    }
}

/// What the worker threads share.
struct MorselQueue<'a, W: MorselWorker> {
    new_worker: &'a (dyn Fn() -> W + Sync),
    morsels: Mutex<Receiver<QueuedMorsel<W::Output>>>,
    throughput: Throughput,
}

impl<W: MorselWorker> MorselQueue<'_, W> {
    /// The life of a worker thread, which ends when the dispatcher closes the queue.
    fn work_until_closed(&self) -> W::Leftover {
        // On Linux this lowers just the calling thread, so that short queries do not wait behind a long one.
        #[cfg(target_os = "linux")]
        let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), 5);
        let mut worker = (self.new_worker)();
        // In a closure, so that the lock is released before the loop's body runs.
        let next = || self.morsels.lock().recv();
        while let Ok(QueuedMorsel { morsel, results }) = next() {
            let mut outputs = Vec::new();
            let mut out = |output| {
                outputs.push(output);
                if outputs.len() < OUTPUTS_PER_MESSAGE {
                    return Ok(());
                }
                // A closed channel means that the dispatcher has given up.
                let message = MorselOutputs { outputs: std::mem::take(&mut outputs), is_last: false };
                results.send(Ok(message)).map_err(|_| Halt::Enough)
            };
            let work =
                |batch: Batch| self.throughput.measure(batch.len(), || worker.work(morsel.number, batch, &mut out));
            let outcome = morsel.batches.into_iter().try_for_each(work);
            let _ = results.send(outcome.map(|()| MorselOutputs { outputs, is_last: true }));
        }
        worker.into_leftover()
    }
}

struct Dispatcher<'s, 'e, W: MorselWorker> {
    scope: &'s thread::Scope<'s, 'e>,
    queue: &'e MorselQueue<'e, W>,
    sender: Sender<QueuedMorsel<W::Output>>,
    consume: &'e mut dyn FnMut(W::Output) -> Flow,
    /// Does the work until there are threads.
    own_worker: W,
    threads: Vec<ScopedJoinHandle<'s, W::Leftover>>,
    permit: Option<ThreadPermit>,
    /// See [`crate::Options::worker_probe`].
    is_forced: bool,
    /// The morsel that is being collected.
    next: Morsel,
    /// The results of the morsels that are queued or under way, the oldest first.
    in_flight: VecDeque<Receiver<Result<MorselOutputs<W::Output>, Halt>>>,
}

impl<W: MorselWorker> Dispatcher<'_, '_, W> {
    fn push(&mut self, batch: Batch) -> Flow {
        let throughput = &self.queue.throughput;
        if self.permit.is_none() {
            if self.is_forced && throughput.rows.load(Relaxed) > 0 {
                self.start_threads(usize::MAX);
            } else if throughput.is_worth_threads() {
                self.start_threads(THREADS_PER_CORE);
            }
        }
        if self.threads.is_empty() {
            return throughput.measure(batch.len(), || self.own_worker.work(0, batch, self.consume));
        }
        self.next.rows += batch.len();
        self.next.batches.push(batch);
        if self.next.rows < throughput.morsel_rows() {
            return Ok(());
        }
        self.dispatch(MORSELS_PER_THREAD * self.threads.len())
    }

    /// Without a permit, or if the system refuses a thread, the work goes on with the threads that there are.
    fn start_threads(&mut self, most_per_core: usize) {
        let Some(permit) = ThreadPermit::acquire(most_per_core) else { return };
        let queue = self.queue;
        // A worker recurses over the same plan as this thread, and so may need as much stack.
        let stack = stacker::remaining_stack().unwrap_or(0).max(LEAST_STACK);
        for _ in 0..permit.threads {
            let builder = thread::Builder::new().name("query-worker".into()).stack_size(stack);
            if let Ok(thread) = builder.spawn_scoped(self.scope, || queue.work_until_closed()) {
                self.threads.push(thread);
            }
        }
        self.permit = Some(permit);
        self.next.number = 1;
    }

    /// Queues the morsel that has been collected, and takes results until at most `most_in_flight` morsels are left.
    fn dispatch(&mut self, most_in_flight: usize) -> Flow {
        if !self.next.batches.is_empty() {
            let following = Morsel { number: self.next.number + 1, ..Morsel::default() };
            let morsel = std::mem::replace(&mut self.next, following);
            let (results, receiver) = mpsc::sync_channel(MESSAGES_AHEAD);
            // The queue outlives the dispatcher, so this cannot fail.
            let _ = self.sender.send(QueuedMorsel { morsel, results });
            self.in_flight.push_back(receiver);
        }
        while self.in_flight.len() > most_in_flight
            && let Some(oldest) = self.in_flight.front()
        {
            // Only a panic cuts the results short, and joining the thread passes that on.
            let MorselOutputs { outputs, is_last } = oldest.recv().map_err(|_| Error::Cancelled)??;
            outputs.into_iter().try_for_each(&mut *self.consume)?;
            if is_last {
                self.in_flight.pop_front();
            }
        }
        Ok(())
    }

    /// Ends the threads. The dispatcher's own leftover comes first.
    fn join(self) -> Vec<W::Leftover> {
        let Self { own_worker, threads, sender, in_flight, permit: _permit, .. } = self;
        // Closing the channels wakes a thread that waits for a morsel, or for room for its results.
        drop(sender);
        drop(in_flight);
        let mut leftovers = vec![own_worker.into_leftover()];
        for thread in threads {
            leftovers.push(thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
        }
        leftovers
    }
}

/// Has workers work on all that `produce` makes, and hands `consume` their outputs in the order that one worker would.
///
/// `consume` must want all of them. The result has each worker's leftover, and first that of the one with morsel 0.
pub(crate) fn map_in_order<W: MorselWorker>(
    context: &Context<'_>,
    new_worker: &(dyn Fn() -> W + Sync),
    produce: impl FnOnce(Sink<'_>) -> Result<()>,
    consume: &mut dyn FnMut(W::Output) -> Flow,
) -> Result<Vec<W::Leftover>> {
    let (sender, receiver) = mpsc::channel();
    let queue = &MorselQueue { new_worker, morsels: Mutex::new(receiver), throughput: Throughput::default() };
    thread::scope(|scope| {
        let mut dispatcher = Dispatcher {
            scope,
            queue,
            sender,
            consume,
            own_worker: new_worker(),
            threads: Vec::new(),
            permit: None,
            is_forced: context.options.worker_probe.is_some(),
            next: Morsel::default(),
            in_flight: VecDeque::new(),
        };
        let outcome = produce(&mut |batch| dispatcher.push(batch)).and_then(|()| into_result(dispatcher.dispatch(0)));
        // Work that ran out of memory may be tried again on one thread, so that must not stop the query's other
        // threads.
        if !matches!(outcome, Ok(()) | Err(Error::OutOfMemory(_))) {
            context.has_failed.store(true, Relaxed);
        }
        let leftovers = dispatcher.join();
        outcome.map(|()| leftovers)
    })
}

#[cfg(test)]
mod tests {

    use std::sync::Arc;

    use tropism_storage::TermId;

    use super::*;
    use crate::algebra::Var;
    use crate::testing::TestStore;

    /// Outputs the integer in each row, fails at a negative one, and has the numbers of its morsels left over.
    #[derive(Default)]
    struct Echo {
        morsels: Vec<usize>,
    }

    impl MorselWorker for Echo {
        type Output = i64;
        type Leftover = Vec<usize>;

        fn work(&mut self, morsel: usize, batch: Batch, out: &mut dyn FnMut(i64) -> Flow) -> Flow {
            self.morsels.push(morsel);
            batch.column(Var(0)).iter().filter_map(|term| term.as_integer()).try_for_each(|number| match number {
                ..0 => Err(Error::Invalid("negative".into()).into()),
                _ => out(number),
            })
        }

        fn into_leftover(self) -> Vec<usize> {
            self.morsels
        }
    }

    fn echo_on_three_threads(numbers: &[i64], outputs: &mut Vec<i64>) -> Result<Vec<Vec<usize>>> {
        let mut store = TestStore::new();
        store.options.worker_probe = Some(Arc::default());
        let context = store.context();
        let produce = |out: Sink<'_>| {
            // More outputs than a morsel's channel holds, so that the workers must wait for the dispatcher.
            into_result(numbers.chunks(2 * OUTPUTS_PER_MESSAGE * MESSAGES_AHEAD).try_for_each(|numbers| {
                let mut batch = Batch::with_len(numbers.len());
                batch.set(Var(0), numbers.iter().copied().filter_map(TermId::integer).collect());
                out(batch)
            }))
        };
        rayon::ThreadPoolBuilder::new().num_threads(3).build().unwrap().install(|| {
            map_in_order(&context, &Echo::default, produce, &mut |number| {
                outputs.push(number);
                Ok(())
            })
        })
    }

    #[test]
    fn outputs_come_in_the_order_of_the_input_whichever_thread_made_them() {
        let numbers = Vec::from_iter(0..20_000);
        let mut outputs = Vec::new();
        let morsels = echo_on_three_threads(&numbers, &mut outputs).unwrap();
        assert!(outputs == numbers);
        // The dispatcher had just the first batch, so the threads had all the others.
        assert_eq!(morsels[0], [0]);
        assert!(morsels[1..].iter().any(|own| own.contains(&1)));
    }

    #[test]
    fn a_failure_on_a_worker_thread_ends_the_work_and_nothing_after_it_comes_out() {
        let numbers = Vec::from_iter((0..5000).chain([-1]).chain(5000..20_000));
        let mut outputs = Vec::new();
        assert!(matches!(echo_on_three_threads(&numbers, &mut outputs), Err(Error::Invalid(_))));
        assert!(numbers[..5000].starts_with(&outputs));
    }
}
