//! Request coalescing: of equal queries that arrive together, one runs and the others wait for its answer.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::{Condvar, Mutex};

use crate::cancellation::Cancellation;
use crate::derived::{ResultKey, Stamp};
use crate::error::Result;

/// How often a query that waits looks whether it should go on waiting.
const CHECK_EVERY: Duration = Duration::from_millis(50);

/// Queries with the same stamp see the same data, so one's answer is as fresh as the other's would be.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct RunKey {
    pub request: ResultKey,
    pub stamp: Stamp,
}

#[derive(Clone, Default)]
enum RunState {
    #[default]
    Running,
    Answered(Arc<[u8]>),
    /// Its answer is too large to hold.
    Unshared,
    /// It failed, perhaps for a reason of its own such as its deadline.
    Failed,
}

#[derive(Default)]
struct SharedRun {
    state: Mutex<RunState>,
    ended: Condvar,
    /// Set while it hands bytes to its own client.
    is_sending: AtomicBool,
}

/// The queries that are running now.
#[derive(Default)]
pub struct SharedRuns(Mutex<HashMap<RunKey, Arc<SharedRun>>>);

/// What a query is to do.
pub(crate) enum Turn<'a> {
    /// Run, and share its answer.
    Lead(Leadership<'a>),
    /// Pass another's answer on.
    Follow(Arc<[u8]>),
    /// Run by itself.
    Alone,
}

impl SharedRuns {
    /// Waits for an equal query, if one is running.
    pub(crate) fn join(&self, key: RunKey, cancellation: &Cancellation) -> Result<Turn<'_>> {
        loop {
            let mut running = self.0.lock();
            let Some(run) = running.get(&key).cloned() else {
                let run = Arc::<SharedRun>::default();
                running.insert(key.clone(), Arc::clone(&run));
                return Ok(Turn::Lead(Leadership { runs: self, key, run, outcome: RunState::Failed }));
            };
            drop(running);
            match run.wait(cancellation)? {
                RunState::Answered(answer) => {
                    metrics::counter!("tropism_queries_shared_total").increment(1);
                    return Ok(Turn::Follow(answer));
                }
                // One of those that have waited takes over.
                RunState::Failed => {}
                RunState::Running | RunState::Unshared => return Ok(Turn::Alone),
            }
        }
    }
}

impl SharedRun {
    /// Returns [`RunState::Running`] if the run is held up by its client, who must hold up nobody else.
    fn wait(&self, cancellation: &Cancellation) -> Result<RunState> {
        let mut state = self.state.lock();
        let mut was_sending = false;
        while matches!(*state, RunState::Running) {
            cancellation.check()?;
            let is_sending = self.is_sending.load(Relaxed);
            if is_sending && was_sending {
                break;
            }
            was_sending = is_sending;
            self.ended.wait_for(&mut state, cancellation.remaining().map_or(CHECK_EVERY, |left| left.min(CHECK_EVERY)));
        }
        Ok(state.clone())
    }
}

/// The duty to tell those who wait how a run has ended. Dropping it tells them that it failed.
pub(crate) struct Leadership<'a> {
    runs: &'a SharedRuns,
    key: RunKey,
    run: Arc<SharedRun>,
    outcome: RunState,
}

impl Leadership<'_> {
    /// `None` for an answer that is too large to hold.
    pub(crate) fn finish(mut self, answer: Option<Arc<[u8]>>) {
        self.outcome = answer.map_or(RunState::Unshared, RunState::Answered);
    }

    pub(crate) fn set_sending(&self, is_sending: bool) {
        self.run.is_sending.store(is_sending, Relaxed);
    }
}

impl Drop for Leadership<'_> {
    fn drop(&mut self) {
        self.runs.0.lock().remove(&self.key);
        *self.run.state.lock() = std::mem::take(&mut self.outcome);
        self.run.ended.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::derived::QuerySource;

    fn key(is_cluster_wide: bool) -> RunKey {
        let source = QuerySource { text: "ASK {}".into(), base: None, dataset: None, union_default_graph: false };
        RunKey { request: ResultKey { source, media_type: "" }, stamp: Stamp { is_cluster_wide, ..Stamp::default() } }
    }

    /// What a second query is told to do, if the first is ended by `end` while it waits.
    fn second_turn(end: impl FnOnce(Leadership<'_>)) -> &'static str {
        let runs = SharedRuns::default();
        let Ok(Turn::Lead(first)) = runs.join(key(false), &Cancellation::default()) else { panic!() };
        std::thread::scope(|scope| {
            let second = scope.spawn(|| match runs.join(key(false), &Cancellation::default()).unwrap() {
                Turn::Lead(_) => "lead",
                Turn::Follow(answer) if *answer == *b"yes" => "follow",
                _ => "alone",
            });
            // The map, the first query and the second each hold the run.
            while Arc::strong_count(&first.run) < 3 {
                std::thread::yield_now();
            }
            end(first);
            second.join().unwrap()
        })
    }

    #[test]
    fn a_query_that_waits_gets_the_answer_or_else_runs_itself() {
        assert_eq!(second_turn(|first| first.finish(Some(b"yes".to_vec().into()))), "follow");
        assert_eq!(second_turn(|first| first.finish(None)), "alone");
        assert_eq!(second_turn(|first| drop(first)), "lead");
    }

    #[test]
    fn nobody_waits_past_a_deadline_for_a_slow_client_or_for_other_data() {
        let runs = SharedRuns::default();
        let Ok(Turn::Lead(first)) = runs.join(key(false), &Cancellation::default()) else { panic!() };
        assert!(runs.join(key(false), &Cancellation::after(Duration::from_millis(1))).is_err());
        assert!(matches!(runs.join(key(true), &Cancellation::default()), Ok(Turn::Lead(_))));
        first.set_sending(true);
        assert!(matches!(runs.join(key(false), &Cancellation::default()), Ok(Turn::Alone)));
    }
}
