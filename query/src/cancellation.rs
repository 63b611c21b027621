//! How a request is stopped: by its deadline, or by its caller.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use tropism_storage::CancelToken;

use crate::error::{Error, Result};

/// A deadline, and a switch that all clones share.
#[derive(Clone, Debug, Default)]
pub struct Cancellation {
    deadline: Option<TimeLimit>,
    cancelled: Arc<AtomicBool>,
}

#[derive(Clone, Copy, Debug)]
struct TimeLimit {
    at: Instant,
    /// How long the request was given, for the error's message.
    timeout: Duration,
}

impl Cancellation {
    /// Ends the request `timeout` from now.
    pub fn after(timeout: Duration) -> Self {
        // A timeout too long for the clock is none.
        let deadline = Instant::now().checked_add(timeout).map(|at| TimeLimit { at, timeout });
        Self { deadline, cancelled: Arc::default() }
    }

    /// Ends the request now.
    pub fn cancel(&self) {
        self.cancelled.store(true, Ordering::Relaxed);
    }

    /// The same switch, with a deadline `timeout` from now unless this one's is earlier.
    pub fn within(&self, timeout: Duration) -> Self {
        let deadline =
            [self.deadline, Self::after(timeout).deadline].into_iter().flatten().min_by_key(|limit| limit.at);
        Self { deadline, cancelled: Arc::clone(&self.cancelled) }
    }

    /// The same deadline with a switch of its own, for another try.
    pub fn renewed(&self) -> Self {
        Self { deadline: self.deadline, cancelled: Arc::default() }
    }

    /// Ends the request when the result is dropped.
    pub fn on_drop(&self) -> CancelOnDrop {
        CancelOnDrop(self.clone())
    }

    /// The same, for a write's long steps.
    pub fn as_token(&self) -> CancelToken {
        let own = self.clone();
        CancelToken::when(move || own.check().is_err())
    }

    /// The time until the deadline, if there is one.
    pub fn remaining(&self) -> Option<Duration> {
        self.deadline.map(|deadline| deadline.at.saturating_duration_since(Instant::now()))
    }

    /// Fails once the request should end.
    pub fn check(&self) -> Result<()> {
        match self.deadline {
            _ if self.cancelled.load(Ordering::Relaxed) => Err(Error::Cancelled),
            Some(TimeLimit { at, timeout }) if Instant::now() >= at => Err(Error::Timeout(timeout)),
            _ => Ok(()),
        }
    }
}

/// See [`Cancellation::on_drop`].
pub struct CancelOnDrop(pub Cancellation);

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.0.cancel();
    }
}
