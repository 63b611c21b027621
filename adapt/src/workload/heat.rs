//! How much something has been asked for lately.

use std::time::Duration;

/// A moment, by the two clocks that adaptation goes by. Its layout is saved, and must stay.
#[derive(Clone, Copy, Debug, Default, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Moment {
    /// How long the store has adapted. It stands still while the node is down.
    pub time: Duration,
    /// How many queries it has seen.
    pub queries: u64,
}

/// Something is hot from its third recent query on. The first two have decayed a little by then.
pub(crate) const HOT_QUERIES: f64 = 2.5;
/// How much of the average gap the newest one makes up.
const NEWEST_GAP: f64 = 0.25;

/// Exponentially decaying sums of queries and their time. Its layout is saved and sent, and must stay.
#[derive(Clone, Copy, Debug, Default, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Heat {
    /// Sums in which each query's part halves with every half-life.
    pub queries: f64,
    pub seconds: f64,
    /// The average number of queries from one use to the next.
    gap: f64,
    pub last: Moment,
}

impl Heat {
    /// As if it had been seen on the clock of `now`, for heat that was counted on another clock.
    pub(crate) fn as_of(self, now: Moment) -> Self {
        Self { last: now, ..self }
    }

    pub(crate) fn with_seconds(self, seconds: f64) -> Self {
        Self { seconds, ..self }
    }

    pub(crate) fn is_hot(&self) -> bool {
        self.queries >= HOT_QUERIES
    }

    /// The share of its sums that is left by `now`.
    pub(crate) fn decay(&self, now: Moment, half_life: Duration) -> f64 {
        0.5_f64.powf(now.time.saturating_sub(self.last.time).div_duration_f64(half_life))
    }

    /// What is left of it by `now`.
    pub(crate) fn at(self, now: Moment, half_life: Duration) -> Self {
        let left = self.decay(now, half_life);
        Self { queries: self.queries * left, seconds: self.seconds * left, ..self }
    }

    /// Counts one query.
    pub(crate) fn add(&mut self, seconds: f64, now: Moment, half_life: Duration) {
        let left = self.at(now, half_life);
        let since = now.queries.saturating_sub(self.last.queries) as f64;
        // The first query has no gap, the second sets the average, and later ones move it.
        let gap = match self.gap {
            _ if self.queries == 0.0 => 0.0,
            0.0 => since,
            gap => gap + NEWEST_GAP * (since - gap),
        };
        *self = Self { queries: left.queries + 1.0, seconds: left.seconds + seconds, gap, last: now };
    }

    /// The share of present queries that it is wanted for. Unlike the sums, this follows a change of workload within a
    /// few of its own gaps, whether those take milliseconds or hours.
    pub(crate) fn share(&self, now: Moment) -> f64 {
        1.0 / self.gap.max(now.queries.saturating_sub(self.last.queries) as f64).max(1.0)
    }

    /// Whether it should have come ten times over since it last did.
    pub(crate) fn has_stopped(&self, now: Moment) -> bool {
        self.share(now) < 0.1 * self.share(self.last)
    }

    pub(crate) fn mean_seconds(&self) -> f64 {
        self.seconds / self.queries.max(f64::MIN_POSITIVE)
    }
}
