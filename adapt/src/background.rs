//! The thread that runs the advisor's rounds.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use crate::advisor::{Advisor, ClusterPolicy, Environment};

/// The pause between rounds while queries arrive, and once none has for `BUSY_ROUNDS` rounds.
const BUSY_PAUSE: Duration = Duration::from_millis(20);
const IDLE_PAUSE: Duration = Duration::from_millis(250);
const BUSY_ROUNDS: u32 = 25;

pub(crate) struct AdvisorLoop {
    pub environment: Arc<Environment>,
    pub advisor: Arc<Mutex<Advisor>>,
    pub policies: Arc<[Box<dyn ClusterPolicy>]>,
    /// Set while it takes a long pause, from which the next query wakes it.
    pub is_idle: Arc<AtomicBool>,
}

impl AdvisorLoop {
    /// Returns when the node stops.
    pub(crate) fn run(self) {
        // It has the priority of queries. At a lower one, the very scans that an index is to end would starve its build.
        let mut quiet_rounds = BUSY_ROUNDS;
        let mut has_work = false;
        loop {
            let is_idle = quiet_rounds >= BUSY_ROUNDS;
            self.is_idle.store(is_idle, Relaxed);
            if !has_work && !self.policies.iter().any(|policy| policy.has_work()) {
                std::thread::park_timeout(if is_idle { IDLE_PAUSE } else { BUSY_PAUSE });
            }
            if self.environment.stopping.check().is_err() {
                return;
            }
            let mut advisor = self.advisor.lock();
            let outcome = advisor.round();
            has_work = outcome.is_ok() && advisor.has_work();
            // An operator who waits goes before the next round.
            MutexGuard::unlock_fair(advisor);
            quiet_rounds = match outcome {
                Ok(true) => 0,
                Ok(false) => quiet_rounds.saturating_add(1),
                // The long pause keeps a lasting failure from filling the log.
                Err(error) => {
                    tracing::warn!("the advisor could not finish a round: {error}");
                    self.policies.iter().for_each(|policy| policy.abandon_work());
                    BUSY_ROUNDS
                }
            };
        }
    }
}
