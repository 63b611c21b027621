//! How much something has been asked for lately.

use std::time::Duration;

/// A moment, by the two clocks that adaptation goes by.
#[derive(Clone, Copy, Debug, Default, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Now {
    /// How long the store has adapted. It stands still while the node is down.
    pub time: Duration,
    /// How many queries it has seen.
    pub queries: u64,
}

/// How much of the average gap the newest one makes up.
const NEWEST_GAP: f64 = 0.25;

#[derive(Clone, Copy, Debug, Default, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Heat {
    /// Sums in which each query's part halves with every half-life.
    pub queries: f64,
    pub seconds: f64,
    /// The average number of queries from one use to the next.
    gap: f64,
    pub last: Now,
}

impl Heat {
    /// As if it had been seen on the clock of `now`, which is another node's.
    pub(crate) fn as_of(self, now: Now) -> Self {
        Self { last: now, ..self }
    }

    /// What is left of it by `now`.
    pub(crate) fn at(self, now: Now, half_life: Duration) -> Self {
        let left = 0.5_f64.powf(now.time.saturating_sub(self.last.time).div_duration_f64(half_life));
        Self { queries: self.queries * left, seconds: self.seconds * left, ..self }
    }

    pub(crate) fn add(&mut self, seconds: f64, now: Now, half_life: Duration) {
        let left = self.at(now, half_life);
        let since = now.queries.saturating_sub(self.last.queries) as f64;
        let gap = match self.gap {
            _ if self.queries == 0.0 => 0.0,
            0.0 => since,
            gap => gap + NEWEST_GAP * (since - gap),
        };
        *self = Self { queries: left.queries + 1.0, seconds: left.seconds + seconds, gap, last: now };
    }

    /// The share of present queries that it is wanted for. Unlike the sums, this follows a change of workload within a
    /// few of its own gaps, whether those take milliseconds or hours.
    pub(crate) fn share(&self, now: Now) -> f64 {
        1.0 / self.gap.max(now.queries.saturating_sub(self.last.queries) as f64).max(1.0)
    }

    pub(crate) fn mean_seconds(&self) -> f64 {
        self.seconds / self.queries.max(f64::MIN_POSITIVE)
    }
}
